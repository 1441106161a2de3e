"""Finds the rows that are bounds in disguise, or multiples of one another."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from jax_dqp._core.problem import Array
from jax_dqp._general.operators import Sparsity

_KEY_SPREAD = 8  # Times the rounding: the most that the sort keys of parallel rows differ by.


class Merged(NamedTuple):
    """Row i is `factor[i]` times its group: variable g if g < n, else kept row g - n.

    An all-zero row has factor 0. In a stack, rows are merged only if they are in every example.
    """

    group: Array
    factor: Array
    kept: Array  # A mask.


class _Pairs(NamedTuple):
    """Pairs of equally long rows, with their entries side by side."""

    starts: Array
    pair: Array
    left: Array
    right: Array


@dataclass(frozen=True, eq=False)
class Lookalikes:
    """The rows that have the same columns as another, sorted by those. Only they can merge."""

    M: Sparsity
    rows: Array
    kind: Array  # Equal for rows with the same columns.

    @cached_property
    def singles(self) -> tuple[Array, Array, Array]:
        """The rows with one entry, that entry, and its column."""
        rows = np.flatnonzero(np.diff(self.M.indptr) == 1)
        entries = self.M.indptr[rows].astype(np.intp)
        return rows, entries, self.M.columns[entries]

    @cached_property
    def first_entries(self) -> Array:
        return self.M.indptr[self.rows].astype(np.intp)

    @cached_property
    def long(self) -> Array:
        return np.diff(self.M.indptr) > 1

    @cached_property
    def only_pairs(self) -> _Pairs | None:
        """If no kind has a third row, the values need not be sorted to find what to compare."""
        if (self.kind[2:] == self.kind[:-2]).any():
            return None
        return _pairs(self.M, self.rows[::2], self.rows[1::2])


def lookalikes(M: Sparsity) -> Lookalikes:
    # Sums of random integers, which wrap around: different columns collide once in 2⁶⁴.
    weights = np.random.default_rng(0).integers(2**64, size=M.shape[1], dtype=np.uint64)
    sums = np.zeros(M.shape[0], dtype=np.uint64)
    np.add.at(sums, M.rows, weights[M.indices])
    long = np.flatnonzero(np.diff(M.indptr) > 1)
    _, first, kind, counts = np.unique(sums[long], True, True, True)
    rows, kind = long[counts[kind] > 1], first[kind[counts[kind] > 1]]
    order = np.argsort(kind, kind="stable")
    return Lookalikes(M, rows[order], kind[order])


def keep_rows(M: Sparsity, values: Array) -> Merged:
    """Every row that has entries, as a group of its own."""
    kept = np.diff(M.indptr) > 0
    group = np.where(kept, M.shape[1] + np.cumsum(kept) - 1, 0)
    return Merged(group, np.sign(_row_sums(M, np.abs(values))), kept)


def merge_rows(alike: Lookalikes, values: Array, rounding: float) -> Merged:
    """Groups the rows that are parallel up to `rounding`."""
    M, (single, entries, columns) = alike.M, alike.singles
    size = _row_sums(M, np.abs(values))
    factor, kept = (size > 0) * 1.0, alike.long.copy()
    followers, leaders, ratios = _parallel_rows(alike, values, size, rounding)
    factor[followers], kept[followers] = ratios, False
    group = np.zeros(len(kept), dtype=np.intp)
    group[kept] = np.arange(M.shape[1], M.shape[1] + np.count_nonzero(kept))
    group[followers] = group[leaders]
    group[single], factor[single] = columns, values.take(entries, axis=0)
    return Merged(group, factor, kept)


def _row_sums(M: Sparsity, values: Array) -> Array:
    return M.matrix(values) @ np.ones((M.shape[1], *values.shape[1:]))


def _parallel_rows(
    alike: Lookalikes, values: Array, size: Array, rounding: float
) -> tuple[Array, Array, Array]:
    """Each row that is a multiple of an earlier one, the first such, and the multiple."""
    M, rows, pairs = alike.M, alike.rows, alike.only_pairs
    # The sign makes a row equal to its negative.
    size = size.take(rows, axis=0) * np.sign(values.take(alike.first_entries, axis=0))
    if pairs is not None:
        ratios = size[1::2] / size[::2]
        same = np.flatnonzero(_are_multiples(pairs, values, ratios, rounding))
        return rows[1::2][same], rows[::2][same], ratios[same]

    # A random projection sorts equal rows next to each other; comparing entries confirms them.
    weights = np.random.default_rng(0).uniform(1, 2, (M.shape[1], *values.shape[1:]))
    key = ((M.matrix(values) @ weights)[rows] / size).reshape(len(rows), -1).mean(axis=1)
    order = np.lexsort((key, alike.kind))
    rows, size = rows[order], size[order]
    near = np.flatnonzero(
        (np.diff(key[order]) <= _KEY_SPREAD * rounding) & (np.diff(alike.kind) == 0)
    )
    pairs = _pairs(M, rows[near], rows[near + 1])
    begins_run = np.ones(len(rows), dtype=bool)
    begins_run[near + 1] = ~_are_multiples(pairs, values, size[near + 1] / size[near], rounding)
    run = begins_run.cumsum() - 1
    leader = np.lexsort((rows, run))[np.flatnonzero(begins_run)][run]
    follows = np.flatnonzero(leader != np.arange(len(rows)))
    ratios = size[follows] / size[leader[follows]]
    # A run of near neighbours can end far from where it began.
    pairs = _pairs(M, rows[leader[follows]], rows[follows])
    same = _are_multiples(pairs, values, ratios, 2 * rounding)
    return rows[follows][same], rows[leader[follows]][same], ratios[same]


def _pairs(M: Sparsity, left: Array, right: Array) -> _Pairs:
    lengths = np.diff(M.indptr)[left]
    starts, pair = lengths.cumsum() - lengths, np.repeat(np.arange(len(left)), lengths)
    offset = np.arange(len(pair)) - starts[pair]
    return _Pairs(starts, pair, M.indptr[left][pair] + offset, M.indptr[right][pair] + offset)


def _are_multiples(pairs: _Pairs, values: Array, ratios: Array, rounding: float) -> Array:
    left, right = (values.take(entries, axis=0) for entries in (pairs.left, pairs.right))
    agree = np.abs(left * ratios.take(pairs.pair, axis=0) - right) <= rounding * np.abs(right)
    same = np.ones(len(pairs.starts), dtype=bool)
    same[pairs.pair[~agree.all(axis=tuple(range(1, agree.ndim)))]] = False
    return same
