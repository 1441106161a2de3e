"""What the host keeps from one callback to another: one cache, with one budget of memory."""

import contextlib
import itertools
import os
import sys
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass, is_dataclass
from types import FunctionType
from typing import Any, TypeVar

import numpy as np
import scipy.sparse as sp

from jax_dqp._core.problem import Array
from jax_dqp._core.runtime import heap

Value = TypeVar("Value")

_SETTING = "JAX_DQP_CACHE_MB"
_DEFAULT_MB = 512
# An entry that this many solves in a row did without belongs to a finished training step.
_MAX_AGE = 64
_SAMPLES = 64
_HASHED_BYTES = 8192
_SHARED_OR_TINY = (type, FunctionType, str, int, float, type(None))
_UNCHANGING = (np.ndarray, sp.coo_matrix)
_SEQUENCES = (tuple, list)
_OBJECT_BYTES = 200  # A Python object's header and dictionary, about.


@dataclass(eq=False)
class _Entry:
    key: tuple[Any, ...]  # The tag comes first.
    arrays: tuple[Array, ...]  # Those that the key only samples.
    value: Any
    size: int = 0
    attributes: int | None = None  # How many the value had when it was measured.
    used: int = 0
    spent: bool | None = None  # True after a backward pass; False for good once a solve follows.
    parts: tuple["_Entry", ...] = ()  # The entries whose values this one refers to.


class _Cache:
    """Least recently used first. An entry's parts come after it, so it is evicted before them."""

    def __init__(self) -> None:
        self.lock = threading.RLock()
        self.entries: OrderedDict[Hashable, _Entry] = OrderedDict()
        self.by_value: dict[int, _Entry] = {}
        self.unmeasured: dict[_Entry, None] = {}  # A value grows as it computes things on demand.
        self.total = self.solves = 0
        self.spent_tags: set[Hashable] = set()
        self.lanes: set[int] = set()

    def touch(self, entry: _Entry) -> None:
        if self.entries.get(entry.key) is entry:
            self.entries.move_to_end(entry.key)
            entry.used, self.unmeasured[entry] = self.solves, None
            for part in entry.parts:
                self.touch(part)

    def remove(self, entry: _Entry) -> None:
        del self.entries[entry.key]
        self.by_value.pop(id(entry.value), None)
        self.unmeasured.pop(entry, None)
        if entry.spent:
            self.spent_tags.discard(entry.key[0])
        self.total -= entry.size


_CACHE = _Cache()
_SERIALS = itertools.count()


def budget() -> int:
    """In bytes."""
    setting = os.environ.get(_SETTING) or str(_DEFAULT_MB)
    if not setting.isdecimal():
        raise ValueError(f"{_SETTING} must be a whole number of megabytes, not {setting!r}.")
    return int(setting) * 10**6


def clear_caches() -> None:
    """Frees the analyses and factorisations that `solve_qp` keeps between calls.

    They only save time, and never take more than `JAX_DQP_CACHE_MB` megabytes (512 by default).

    >>> clear_caches()
    """
    with _CACHE.lock:
        for entry in list(_CACHE.entries.values()):
            _CACHE.remove(entry)
    heap.release()


def serial() -> int:
    """A number that keys what is derived from an object, without keeping the object alive."""
    return next(_SERIALS)


def find(tag: Hashable, arrays: Sequence[Array]) -> Any:
    """The value kept for the contents of these arrays, or None."""
    return _find(_key(tag, arrays), arrays)


def keep(tag: Hashable, arrays: Sequence[Array], value: Any) -> None:
    with _CACHE.lock:
        if id(value) in _CACHE.by_value:
            _CACHE.touch(_CACHE.by_value[id(value)])
            return
    _keep(_key(tag, arrays), arrays, value)


def shared(value: Value) -> Value:
    """Makes an entry of a value that several others will refer to, so that it is counted once."""
    keep((shared, serial()), [], value)
    return value


def cached(tag: Hashable, arrays: Sequence[Array], build: Callable[[], Value]) -> Value:
    key = _key(tag, arrays)
    value = _find(key, arrays)
    if value is None:
        value = build()
        _keep(key, arrays, value)
    return value


def note_use(value: Any, backward: bool) -> None:
    with _CACHE.lock:
        entry = _CACHE.by_value.get(id(value))
        if entry is not None and backward and entry.spent is None:
            entry.spent = True
            _CACHE.spent_tags.add(entry.key[0])
        elif entry is not None and entry.spent and not backward:
            entry.spent = False


def drop_spent(tag: Hashable) -> None:
    """Evicts the values with this tag that served one training step, and what derives from them.

    Call it when new values take their place. Memory that was just in use is quicker than fresh.
    What derives from a value has that value's `serial` second in its tag.
    """
    with _CACHE.lock:
        if tag not in _CACHE.spent_tags:
            return
        _CACHE.spent_tags.remove(tag)
        entries = list(_CACHE.entries.values())
        spent = {entry for entry in entries if entry.spent and entry.key[0] == tag}
        serials = {(entry.value.serial,) for entry in spent}
        for entry in entries:
            if entry in spent or (isinstance(entry.key[0], tuple) and entry.key[0][1:2] in serials):
                _CACHE.remove(entry)


@contextlib.contextmanager
def lane() -> Iterator[int]:
    """The least number that no other running callback has, to key the workspaces that it writes."""
    with _CACHE.lock:
        free = next(number for number in itertools.count() if number not in _CACHE.lanes)
        _CACHE.lanes.add(free)
    try:
        yield free
    finally:
        _CACHE.lanes.discard(free)


def count_solve() -> None:
    with _CACHE.lock:
        _CACHE.solves += 1


def trim() -> None:
    """Measures what was used since the last call, and evicts down to the budget."""
    limit = budget()
    with _CACHE.lock:
        used = list(_CACHE.unmeasured)
        for entry in used:
            _CACHE.total -= entry.size
            _measure(entry)
            _CACHE.total += entry.size
        for entry in used:
            _CACHE.touch(entry)
        _CACHE.unmeasured.clear()
        while _CACHE.entries:
            oldest = next(iter(_CACHE.entries.values()))
            if _CACHE.total <= limit and oldest.used > _CACHE.solves - _MAX_AGE:
                break
            _CACHE.remove(oldest)


def _find(key: Hashable, arrays: Sequence[Array]) -> Any:
    with _CACHE.lock:
        entry = _CACHE.entries.get(key)
        if entry is None:
            return None
        _CACHE.touch(entry)
    sampled = [array for array in arrays if not _is_own_sample(array)]
    return entry.value if all(map(np.array_equal, entry.arrays, sampled)) else None


def _keep(key: tuple[Any, ...], arrays: Sequence[Array], value: Any) -> None:
    # The arrays may be views of buffers that XLA reuses.
    entry = _Entry(key, tuple(x.copy(order="K") for x in arrays if not _is_own_sample(x)), value)
    with _CACHE.lock:
        if key in _CACHE.entries:
            replaced = _CACHE.entries[key]
            # What refers to the old value keeps it alive, and must now count it.
            users = [other for other in _CACHE.entries.values() if replaced in other.parts]
            _CACHE.remove(replaced)
            for user in users:
                user.attributes = None
            _CACHE.unmeasured |= dict.fromkeys(users)
        _CACHE.entries[key] = _CACHE.by_value[id(value)] = entry
        _CACHE.touch(entry)


def _measure(entry: _Entry) -> None:
    """Adds up all that the entry keeps alive, as far as other entries.

    An object that holds memory outside Python knows its own size, and says so in `kept_bytes`.
    """
    if hasattr(entry.value, "kept_bytes"):
        entry.size = entry.value.kept_bytes + _OBJECT_BYTES
        return
    if is_dataclass(entry.value) or isinstance(entry.value, _UNCHANGING):
        # Ours are frozen, and grow only by cached properties.
        attributes = len(getattr(entry.value, "__dict__", ()))
        if attributes == entry.attributes:
            return
        entry.attributes = attributes
    size, parts, seen, waiting = 0, [], set(), [entry.key, entry.arrays, entry.value]
    while waiting:
        item = waiting.pop()
        identity = id(item)
        if identity in seen or isinstance(item, _SHARED_OR_TINY):
            continue
        seen.add(identity)
        if identity in _CACHE.by_value and item is not entry.value:
            parts.append(_CACHE.by_value[identity])
        elif isinstance(item, np.ndarray):
            size += _OBJECT_BYTES
            if isinstance(item.base, np.ndarray):
                waiting.append(item.base)
            else:
                size += item.nbytes
        elif isinstance(item, _SEQUENCES):
            waiting += item
        elif isinstance(item, dict):
            waiting += list(item.values())
        elif hasattr(item, "kept_bytes"):
            size += item.kept_bytes
        elif hasattr(item, "__dict__"):
            size += _OBJECT_BYTES
            waiting += list(vars(item).values())
        else:
            size += sys.getsizeof(item)
    entry.size, entry.parts = size, tuple(parts)


def _is_own_sample(array: Array) -> bool:
    return array.nbytes <= _HASHED_BYTES or array.dtype == bool


def _key(tag: Hashable, arrays: Sequence[Array]) -> tuple[Any, ...]:
    """A sample and a sum of each large array find the entry, and a full comparison confirms it.

    That is several times faster than hashing, and cannot give a wrong value.
    """
    return tag, *((array.shape, array.dtype.char, _sample(array)) for array in arrays)


def _sample(array: Array) -> Hashable:
    if array.dtype == bool:
        return np.packbits(array).tobytes()
    if array.nbytes <= _HASHED_BYTES:
        return array.tobytes()
    words = array.ravel(order="K").view(f"u{array.itemsize}")
    return words[:: words.size // _SAMPLES | 1].tobytes(), int(words.sum(dtype=words.dtype))
