"""What the host keeps from one callback to another, keyed by the contents of arrays.

The latest problem's entries are always kept. The others share a budget of memory, and the least
recently used go first. A value states its size in `nbytes`, or is a tuple of values that do.
"""

import contextlib
import itertools
import os
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

from jax_dqp._core.problem import Array
from jax_dqp._core.runtime import heap

Value = TypeVar("Value")

_SETTING = "JAX_DQP_CACHE_MB"
_DEFAULT_MB = 512
_MAX_AGE = 64  # An entry that this many calls in a row did without belongs to a finished step.
_ENTRY_BYTES = 2000  # The Python objects around an entry's arrays, about.
_HASHED_BYTES = 8192  # Up to this size, hashing an array is quicker than sampling and comparing.
_SAMPLES = 64  # Enough that different arrays seldom take each other's place.


@dataclass(eq=False)
class _Entry:
    key: Hashable
    arrays: tuple[Array, ...]  # Those that the key only samples.
    value: Any
    overhead: int  # The bytes besides the value's own.
    charged: int = 0  # The bytes counted against the budget.
    last_call: int = 0


class _Cache:
    def __init__(self) -> None:
        self.lock = threading.RLock()
        self.latest: dict[Hashable, _Entry] = {}
        self.others: OrderedDict[Hashable, _Entry] = OrderedDict()  # Least recently used first.
        self.charged = self.calls = 0

    def remove(self, key: Hashable) -> None:
        if entry := self.others.pop(key, None):
            self.charged -= entry.charged

    def put_back(self, entries: Iterable[_Entry]) -> None:
        """Asks each for its size again, since values grow in use, and evicts down to the budget."""
        for entry in entries:
            self.remove(entry.key)
            entry.last_call = self.calls
            if entry.key not in self.latest:
                parts = entry.value if isinstance(entry.value, tuple) else [entry.value]
                entry.charged = entry.overhead + sum(part.nbytes for part in parts)
                self.others[entry.key] = entry
                self.charged += entry.charged
        limit = budget()
        while oldest := next(iter(self.others.values()), None):
            if self.charged <= limit and self.calls - oldest.last_call < _MAX_AGE:
                break
            self.remove(oldest.key)


_CACHE = _Cache()
_IN_USE: ContextVar[dict[Hashable, _Entry] | None] = ContextVar("in_use", default=None)
_SERIALS = itertools.count()
_WORKSPACE_OWNERS: dict[int, object] = {}


def budget() -> int:
    """In bytes."""
    setting = os.environ.get(_SETTING) or str(_DEFAULT_MB)
    if not setting.isdecimal():
        raise ValueError(f"{_SETTING} must be a whole number of megabytes, not {setting!r}.")
    return int(setting) * 10**6


def clear_caches() -> None:
    """Frees the analyses and factorisations that `solve_qp` keeps between calls.

    They only save time. Besides those of the latest problem, they take at most `JAX_DQP_CACHE_MB`
    megabytes (512 by default).

    >>> clear_caches()
    """
    with _CACHE.lock:
        _CACHE.latest, _CACHE.others, _CACHE.charged = {}, OrderedDict(), 0
    heap.release()


def cached(tag: Hashable, arrays: Sequence[Array], build: Callable[[], Value]) -> Value:
    key = _key(tag, arrays)
    return _use(_find(key, arrays) or _new(key, arrays, build()))


def find(tag: Hashable, arrays: Sequence[Array]) -> Any:
    """The value kept for the contents of these arrays, or None."""
    entry = _find(_key(tag, arrays), arrays)
    return entry and _use(entry)


@contextlib.contextmanager
def in_use(as_latest: bool = False) -> Iterator[None]:
    """Around the work on one problem or stack. Its entries are sized and evicted only afterwards.

    With `as_latest`, they are kept for the backward pass whatever the budget.
    """
    used: dict[Hashable, _Entry] = {}
    token = _IN_USE.set(used)
    try:
        yield
    finally:
        _IN_USE.reset(token)
        with _CACHE.lock:
            displaced = {}
            if as_latest:
                displaced, _CACHE.latest = _CACHE.latest, used
            _CACHE.put_back((displaced | used).values())


def count_call() -> None:
    """Ages every entry."""
    _CACHE.calls += 1


def serial() -> int:
    """A number that keys what is derived from an object, without keeping the object alive."""
    return next(_SERIALS)


@contextlib.contextmanager
def workspace_number() -> Iterator[int]:
    """The least number that no other running callback has, to key the workspaces that it writes."""
    owner = object()
    number = next(i for i in itertools.count() if _WORKSPACE_OWNERS.setdefault(i, owner) is owner)
    try:
        yield number
    finally:
        del _WORKSPACE_OWNERS[number]


def _find(key: Hashable, arrays: Sequence[Array]) -> _Entry | None:
    with _CACHE.lock:
        entry = (_IN_USE.get() or {}).get(key) or _CACHE.latest.get(key) or _CACHE.others.get(key)
    return entry if entry and all(map(np.array_equal, entry.arrays, _sampled(arrays))) else None


def _new(key: Hashable, arrays: Sequence[Array], value: Any) -> _Entry:
    # The arrays may be views of buffers that XLA reuses.
    copies = tuple(array.copy(order="K") for array in _sampled(arrays))
    entry = _Entry(key, copies, value, _ENTRY_BYTES + sum(array.nbytes for array in arrays))
    with _CACHE.lock:
        _CACHE.latest.pop(key, None)
        _CACHE.remove(key)
        _CACHE.others[key], entry.last_call = entry, _CACHE.calls
    return entry


def _use(entry: _Entry) -> Any:
    used = _IN_USE.get()
    if used is not None:
        used[entry.key] = entry
    else:
        with _CACHE.lock:
            _CACHE.put_back([entry])
    return entry.value


def _key(tag: Hashable, arrays: Sequence[Array]) -> Hashable:
    """A sample and a sum of each large array find the entry, and a full comparison confirms it.

    That is several times faster than hashing, and cannot give a wrong value.
    """
    return tag, *((array.shape, array.dtype.char, _sample(array)) for array in arrays)


def _sampled(arrays: Sequence[Array]) -> list[Array]:
    return [array for array in arrays if array.nbytes > _HASHED_BYTES and array.dtype != bool]


def _sample(array: Array) -> Hashable:
    if array.dtype == bool:
        return np.packbits(array).tobytes()
    if array.nbytes <= _HASHED_BYTES:
        return array.tobytes()
    words = array.ravel(order="K").view(f"u{array.itemsize}")
    return words[:: words.size // _SAMPLES | 1].tobytes(), int(words.sum(dtype=words.dtype))
