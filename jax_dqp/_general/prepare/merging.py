"""Sorts the rows of M, which is A above C, into groups of constraints that are parallel.

A row with one entry is a bound on its variable, and a row that is a multiple of another limits the
same quantity. Left apart, two such constraints would make the reduced KKT matrix singular whenever
both were active. `structure.py` therefore keeps one constraint for each group.

Only rows with the same columns can be parallel. `find_lookalikes` lists them once for a pattern,
and `merge_rows` compares their values at each call.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jax_dqp._core.problem import Array
from jax_dqp._core.runtime.lazy import cached_property
from jax_dqp._general.operators import Sparsity

# Two rows are compared entry by entry if their sort keys differ by at most this times the rounding.
# A key is a sum with weights up to 2, so those of parallel rows differ by half of that at most.
_KEY_SPREAD = 8


class Grouping(NamedTuple):
    """Row i of M is `ratio[i]` times its group g: variable g if g < n, else kept row g - n.

    In a bundle, `ratio` has an axis of examples, and rows are merged only if they are parallel in
    every example.
    """

    group: Array
    ratio: Array  # 0 for a row that is all zero.
    kept: Array  # Marks the rows that stand for their groups.


class _OneEntryRows(NamedTuple):
    """The rows of M that have exactly one entry."""

    rows: Array
    entries: Array  # The number of that entry among M's.
    columns: Array


class _RowPairs(NamedTuple):
    """Pairs of equally long rows. The arrays run over the entries of one row of each pair."""

    pair: Array  # Which pair the entry belongs to.
    left: Array  # Its number among M's entries.
    right: Array  # The number of the matching entry in the other row.


class _Multiples(NamedTuple):
    """Row `followers[i]` is `ratios[i]` times the earlier row `leaders[i]`."""

    followers: Array
    leaders: Array
    ratios: Array


@dataclass(frozen=True, eq=False)
class Lookalikes:
    """The rows with several entries that have the same columns as some other row."""

    M: Sparsity
    rows: Array  # Sorted by `kind`.
    kind: Array  # A label that is equal for rows with the same columns.

    @cached_property
    def one_entry_rows(self) -> _OneEntryRows:
        rows = np.flatnonzero(np.diff(self.M.indptr) == 1)
        entries = self.M.indptr[rows].astype(np.intp)
        return _OneEntryRows(rows, entries, self.M.columns[entries])

    @cached_property
    def first_entries(self) -> Array:
        """The number of the first entry of each of `rows`."""
        return self.M.indptr[self.rows].astype(np.intp)

    @cached_property
    def has_several_entries(self) -> Array:
        """A mask over all the rows of M."""
        return np.diff(self.M.indptr) > 1

    @cached_property
    def only_pairs(self) -> _RowPairs | None:
        """The rows to compare if each kind has just two, whatever their values. Otherwise None."""
        if (self.kind[2:] == self.kind[:-2]).any():
            return None
        return _pair_up(self.M, self.rows[::2], self.rows[1::2])


def find_lookalikes(M: Sparsity) -> Lookalikes:
    """Finds the rows that share their columns, by hashing each row's set of columns."""
    # The hash is a sum of random integers, which wraps around. Two sets collide once in 2⁶⁴.
    weights = np.random.default_rng(0).integers(2**64, size=M.shape[1], dtype=np.uint64)
    hashes = np.zeros(M.shape[0], dtype=np.uint64)
    np.add.at(hashes, M.rows, weights[M.indices])
    long_rows = np.flatnonzero(np.diff(M.indptr) > 1)
    _, first, label, counts = np.unique(
        hashes[long_rows], return_index=True, return_inverse=True, return_counts=True
    )
    repeated = counts[label] > 1
    rows, kind = long_rows[repeated], first[label[repeated]]
    order = np.argsort(kind, kind="stable")
    return Lookalikes(M, rows[order], kind[order])


def keep_rows(M: Sparsity, values: Array) -> Grouping:
    """Merges nothing: each row that has entries is a group of its own."""
    kept = np.diff(M.indptr) > 0
    group = np.where(kept, M.shape[1] + np.cumsum(kept) - 1, 0)
    return Grouping(group, np.sign(_one_norms(M, values)), kept)


def merge_rows(alike: Lookalikes, values: Array, rounding: float) -> Grouping:
    """Groups the rows whose entries are proportional to within the fraction `rounding`."""
    M, bounds = alike.M, alike.one_entry_rows
    norms = _one_norms(M, values)
    ratio, kept = (norms > 0) * 1.0, alike.has_several_entries.copy()
    followers = leaders = alike.rows
    if alike.rows.size:
        followers, leaders, ratios = _find_multiples(alike, values, norms, rounding)
        ratio[followers], kept[followers] = ratios, False
    group = (M.shape[1] - 1 + kept.cumsum()) * kept
    group[followers] = group[leaders]
    group[bounds.rows], ratio[bounds.rows] = bounds.columns, values.take(bounds.entries, axis=0)
    return Grouping(group, ratio, kept)


def _one_norms(M: Sparsity, values: Array) -> Array:
    """Σⱼ |Mᵢⱼ| for each row i."""
    return M.matrix(np.abs(values)) @ np.ones((M.shape[1], *values.shape[1:]))


def _find_multiples(alike: Lookalikes, values: Array, norms: Array, rounding: float) -> _Multiples:
    """The rows that are multiples of an earlier row, each with the first such row.

    Divided by its norm, with the sign of its first entry, a row equals all its multiples. So the
    only possible ratio of two rows is that of their signed norms.
    """
    signs = np.sign(values.take(alike.first_entries, axis=0))
    signed_norms = norms.take(alike.rows, axis=0) * signs
    if alike.only_pairs is None:
        return _multiples_by_sorting(alike, values, signed_norms, rounding)
    ratios = signed_norms[1::2] / signed_norms[::2]
    same = np.flatnonzero(_are_multiples(alike.only_pairs, values, ratios, rounding))
    return _Multiples(alike.rows[1::2][same], alike.rows[::2][same], ratios[same])


def _multiples_by_sorting(
    alike: Lookalikes, values: Array, signed_norms: Array, rounding: float
) -> _Multiples:
    """Sorts parallel rows next to each other by a random projection, and compares neighbours."""
    M = alike.M
    weights = np.random.default_rng(0).uniform(1, 2, (M.shape[1], *values.shape[1:]))
    projections = (M.matrix(values) @ weights)[alike.rows] / signed_norms
    key = projections.reshape(len(alike.rows), -1).mean(axis=1)  # The mean is over the examples.
    order = np.lexsort((key, alike.kind))
    rows, norms = alike.rows[order], signed_norms[order]

    # A run is a stretch of sorted rows in which each is a multiple of the one before.
    close = (np.diff(key[order]) <= _KEY_SPREAD * rounding) & (np.diff(alike.kind) == 0)
    before = np.flatnonzero(close)
    after = before + 1
    neighbours = _pair_up(M, rows[before], rows[after])
    begins_run = np.ones(len(rows), dtype=bool)
    begins_run[after] = ~_are_multiples(neighbours, values, norms[after] / norms[before], rounding)
    run = begins_run.cumsum() - 1

    # The row that comes first in M leads its run. A run can drift, so compare each with its leader.
    leader_of_run = np.lexsort((rows, run))[np.flatnonzero(begins_run)]
    followers = np.flatnonzero(leader_of_run[run] != np.arange(len(rows)))
    leaders = leader_of_run[run[followers]]
    ratios = norms[followers] / norms[leaders]
    same = _are_multiples(_pair_up(M, rows[leaders], rows[followers]), values, ratios, 2 * rounding)
    return _Multiples(rows[followers][same], rows[leaders][same], ratios[same])


def _pair_up(M: Sparsity, left: Array, right: Array) -> _RowPairs:
    """Lines up the entries of row `left[i]` with those of row `right[i]`, for each i."""
    lengths = np.diff(M.indptr)[left]
    starts, pair = lengths.cumsum() - lengths, np.repeat(np.arange(len(left)), lengths)
    offset = np.arange(len(pair)) - starts[pair]
    return _RowPairs(pair, M.indptr[left][pair] + offset, M.indptr[right][pair] + offset)


def _are_multiples(pairs: _RowPairs, values: Array, ratios: Array, rounding: float) -> Array:
    """For each pair, whether |ratio · left - right| ≤ rounding · |right| in every entry."""
    left, right = values.take(pairs.left, axis=0), values.take(pairs.right, axis=0)
    agree = np.abs(left * ratios.take(pairs.pair, axis=0) - right) <= rounding * np.abs(right)
    in_every_example = agree.all(axis=tuple(range(1, agree.ndim)))
    same = np.ones(len(ratios), dtype=bool)
    same[pairs.pair[~in_every_example]] = False
    return same
