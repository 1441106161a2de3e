"""The one cache for what a host callback keeps for later ones: analyses, scalings and factors.

JAX passes only arrays from the forward pass to the backward pass, and nothing from one call to the
next. So a value is found again by a tag, which names its kind, and by the contents of the arrays
that it was computed from. A value that is gone is computed again, which changes only the time.

The entries of the latest problem are always kept, for its backward pass. The others share a budget
of memory, and the least recently used go first. A value states its size in `nbytes`, or is a tuple
of values that do.

A *step* is some solves and their backward passes. What depends on the values of a problem, and not
only on its pattern, is *spent* once a whole step has not used it. It then gives way to new entries,
one for one, so that they reuse its memory. Fresh pages would take a third of a step's time.
"""

import contextlib
import itertools
import threading
from collections import OrderedDict
from collections.abc import Callable, Collection, Hashable, Iterator, Sequence
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

from jax_dqp._core.problem import Array
from jax_dqp._core.runtime import heap
from jax_dqp._core.runtime.settings import cache_budget

Value = TypeVar("Value")

# An entry that this many calls in a row have not used is dropped, even within the budget. It covers
# a model with that many layers.
_MAX_AGE = 64
# About what the Python objects around an entry's arrays take. If they counted for nothing, many
# tiny entries could take far more memory than the budget.
_ENTRY_BYTES = 2000
# The largest array whose every byte goes into the key. Hashing is quicker up to this size, and
# sampling and then comparing is quicker above it.
_HASHED_BYTES = 8192
# About how many elements of a larger array go into the key, beside its checksum.
_SAMPLES = 64


@dataclass(eq=False)
class _Entry:
    """One cached value."""

    key: Hashable
    arrays: tuple[Array, ...]  # Copies of the arrays that the key only samples, to confirm a match.
    value: Any
    overhead_bytes: int  # What the entry takes besides its value.
    of_values: bool  # It serves only a problem with the same values.
    charged_bytes: int = 0  # What it now counts against the budget.
    last_call: int = 0  # The count of calls when it was last used.


class _Cache:
    """The entries by their keys. `latest` is outside the budget. Hold `lock` to use either."""

    def __init__(self) -> None:
        self.lock = threading.RLock()
        self.latest: dict[Hashable, _Entry] = {}
        self.others: OrderedDict[Hashable, _Entry] = OrderedDict()  # Least recently used first.
        self.spent: list[Hashable] = []  # The keys of entries that give way to new ones.
        self.charged_bytes = self.calls = self.last_step_ended = self.step_before_ended = 0

    def is_spent(self, key: Hashable) -> bool:
        entry = self.others.get(key)
        return entry is not None and entry.of_values and entry.last_call <= self.step_before_ended

    def remove(self, key: Hashable) -> None:
        """Drops an entry of `others`, if there is one with this key."""
        if entry := self.others.pop(key, None):
            self.charged_bytes -= entry.charged_bytes

    def account_for(self, used: Collection[_Entry], displaced: Collection[_Entry] = ()) -> None:
        """Charges these entries, and then evicts what is too old or over the budget.

        Each is asked for its size again, since a value may grow in use, as when it is factorised.
        """
        before = self.charged_bytes
        for entry in used:
            entry.last_call = self.calls
        for entry in (*displaced, *used):
            self.remove(entry.key)
            if entry.key not in self.latest:
                parts = entry.value if isinstance(entry.value, tuple) else [entry.value]
                entry.charged_bytes = entry.overhead_bytes + sum(part.nbytes for part in parts)
                self.others[entry.key] = entry
                self.charged_bytes += entry.charged_bytes
        while self.spent and self.charged_bytes > before:
            if self.is_spent(key := self.spent.pop()):
                self.remove(key)
        limit = cache_budget()
        while oldest := next(iter(self.others.values()), None):
            if self.charged_bytes <= limit and self.calls - oldest.last_call < _MAX_AGE:
                break
            self.remove(oldest.key)


_CACHE = _Cache()
# Within `in_use`, the entries that the current problem has used so far.
_IN_USE: ContextVar[dict[Hashable, _Entry] | None] = ContextVar("in_use", default=None)
_SERIALS = itertools.count()
_WORKSPACE_OWNERS: dict[int, object] = {}  # The workspace numbers that are taken.


def clear_caches() -> None:
    """Frees the analyses and factorisations that `solve_qp` keeps between calls.

    They only save time. Besides those of the latest problem, they take at most `JAX_DQP_CACHE_MB`
    megabytes (512 by default).

    Examples:
        >>> clear_caches()
    """
    with _CACHE.lock:
        _CACHE.latest, _CACHE.others, _CACHE.charged_bytes = {}, OrderedDict(), 0
        _CACHE.spent = []
    heap.release()


def cached(
    tag: Hashable, arrays: Sequence[Array], build: Callable[[], Value], of_values: bool = False
) -> Value:
    """The value kept for this tag and the contents of these arrays, or else `build()`, now kept."""
    key = _key(tag, arrays)
    return _mark_used(_find(key, arrays) or _insert(key, arrays, build(), of_values))


def find(tag: Hashable, arrays: Sequence[Array]) -> Any:
    """The value kept for this tag and the contents of these arrays, or None."""
    entry = _find(_key(tag, arrays), arrays)
    return entry and _mark_used(entry)


@contextlib.contextmanager
def in_use(as_latest: bool = False) -> Iterator[None]:
    """Surrounds the work on one problem or bundle, during which its entries stay available.

    They are measured, and may be evicted, only afterwards. With `as_latest` they become the latest
    problem's instead, and so are kept for the backward pass whatever the budget.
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
            _CACHE.account_for(used.values(), displaced.values())


def count_call() -> None:
    """Counts one solve, which makes every entry one call older."""
    _CACHE.calls += 1


def end_step() -> None:
    """Called by a backward pass. The first one after a solve notes what this step has not used."""
    with _CACHE.lock:
        if _CACHE.last_step_ended < _CACHE.calls:
            _CACHE.step_before_ended, _CACHE.last_step_ended = _CACHE.last_step_ended, _CACHE.calls
            _CACHE.spent = [key for key in _CACHE.others if _CACHE.is_spent(key)]


def serial() -> int:
    """A number that was never given before, to serve as an object's identity in a tag.

    A tag that held the object itself would keep it alive, and its `id` could be reused.
    """
    return next(_SERIALS)


@contextlib.contextmanager
def workspace_number() -> Iterator[int]:
    """Reserves the least number that no other running callback has.

    A callback puts it in the tag of a value that it overwrites, such as a factorisation's
    workspace. Concurrent callbacks then never share one, and consecutive callbacks reuse it.
    """
    owner = object()
    # `setdefault` is atomic, so it claims a free number without a lock.
    number = next(i for i in itertools.count() if _WORKSPACE_OWNERS.setdefault(i, owner) is owner)
    try:
        yield number
    finally:
        del _WORKSPACE_OWNERS[number]


def _find(key: Hashable, arrays: Sequence[Array]) -> _Entry | None:
    """The entry with this key, if its large arrays also equal these in full."""
    with _CACHE.lock:
        entry = (_IN_USE.get() or {}).get(key) or _CACHE.latest.get(key) or _CACHE.others.get(key)
    if entry is None or not entry.arrays:
        return entry
    return entry if all(map(np.array_equal, entry.arrays, _large_arrays(arrays))) else None


def _insert(key: Hashable, arrays: Sequence[Array], value: Any, of_values: bool) -> _Entry:
    """Adds an entry in place of any with the same key. It is charged once it has been used."""
    # The arrays may be views of buffers that XLA reuses, so they must be copied.
    copies = tuple(array.copy(order="K") for array in _large_arrays(arrays))
    overhead = _ENTRY_BYTES + sum(array.nbytes for array in arrays)
    entry = _Entry(key, copies, value, overhead, of_values)
    with _CACHE.lock:
        _CACHE.latest.pop(key, None)
        _CACHE.remove(key)
        _CACHE.others[key], entry.last_call = entry, _CACHE.calls
    return entry


def _mark_used(entry: _Entry) -> Any:
    """Returns the entry's value. It is accounted for when `in_use` ends, or now if outside one."""
    used = _IN_USE.get()
    if used is not None:
        used[entry.key] = entry
    else:
        with _CACHE.lock:
            _CACHE.account_for([entry])
    return entry.value


def _key(tag: Hashable, arrays: Sequence[Array]) -> Hashable:
    """The tag, with each array's shape, type and fingerprint.

    A large array's fingerprint only finds the entry, and `_find` confirms it by a full comparison.
    That is several times faster than hashing the array, and cannot give a wrong value.
    """
    return tag, *[(array.shape, array.dtype.char, _fingerprint(array)) for array in arrays]


def _large_arrays(arrays: Sequence[Array]) -> list[Array]:
    """The arrays whose fingerprints do not hold their whole contents."""
    return [array for array in arrays if array.nbytes > _HASHED_BYTES and array.dtype != bool]


def _fingerprint(array: Array) -> Hashable:
    """All the bits of a mask or a small array. Of a large one, a sample and a checksum."""
    if array.dtype == bool:
        return np.packbits(array).tobytes()
    if array.nbytes <= _HASHED_BYTES:
        return array.tobytes()
    words = array.ravel(order="K").view(f"u{array.itemsize}")
    stride = words.size // _SAMPLES | 1  # Odd, so that it seldom stays in one column of a matrix.
    return words[::stride].tobytes(), int(words.sum(dtype=words.dtype))
