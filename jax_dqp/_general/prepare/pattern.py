"""The first layer of preparation: the work that depends only on where the entries are.

A training loop changes the values of the matrices at each step, but seldom their patterns. So the
sorting of entries, the search for rows that might merge, and the layout of the KKT matrix are done
once and cached. Dense matrices come this way too, with the pattern of their nonzero entries.
"""

from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import maximum_bipartite_matching

from jax_dqp._core.problem import Array, Layout, Matrices, Operator, entries_within
from jax_dqp._core.runtime import cache
from jax_dqp._core.runtime.lazy import cached_property
from jax_dqp._core.runtime.settings import factor_limit
from jax_dqp._general.linalg.fill import Fill, predict_fill
from jax_dqp._general.operators import (
    Sparsity,
    csr_from_entries,
    entry_rows,
    is_dense,
    sparsity_of,
    sparsity_of_mask,
)
from jax_dqp._general.prepare.merging import Lookalikes, find_lookalikes


@dataclass(frozen=True, eq=False)
class GivenPattern:
    """The patterns of (P + P')/2 and of M, which is A above C, before any rows are merged."""

    P: Sparsity
    M: Sparsity
    # Times the caller's stored values, these matrices give the entries of the two patterns. They
    # sort the values, add up repeated entries, and leave out padding and zeros.
    to_P: Operator  # If P is dense, a mask of the entries takes its place.
    to_M: Operator  # It takes the values of A, followed by those of C.
    equalities: int  # The rows of A.
    serial: int = field(default_factory=cache.serial)  # Its identity in the cache's tags.

    @property
    def nbytes(self) -> int:
        """The indices of `to_P` and `to_M` take about as much as their values."""
        return self.P.nbytes + self.M.nbytes + 2 * (self.to_P.data.nbytes + self.to_M.data.nbytes)

    def P_values(self, stored: Array) -> Array:
        """The entries of (P + P')/2 in float64, from the caller's values."""
        if not is_dense(self.to_P):
            return self.to_P @ stored
        square = stored.reshape(*self.to_P.shape, *stored.shape[1:])
        values = square[self.to_P] / np.float64(2)
        values += square.swapaxes(0, 1)[self.to_P] / np.float64(2)
        return values

    @cached_property
    def lookalikes(self) -> Lookalikes:
        """The rows that could be parallel, for some values."""
        return find_lookalikes(self.M)

    @cached_property
    def matched_entries(self) -> Array:
        """As many entries of A as can be chosen with no two in one row or column."""
        A = self.M.template[: self.equalities]
        column_of_row = maximum_bipartite_matching(A, perm_type="column")
        return np.flatnonzero(A.indices == column_of_row[entry_rows(A)])


class KKTPattern(NamedTuple):
    """The pattern of [[P, M'], [M, 0]], with every entry of its diagonal stored."""

    sparsity: Sparsity
    source: Array  # Where each entry is in the list of P's entries, then M's, and then one zero.


@dataclass(frozen=True, eq=False)
class MergedPattern:
    """The patterns once M has only one row for each group."""

    P: Sparsity
    M: Sparsity
    entries: Array  # For each entry of this M, its number in the given M.
    serial: int = field(default_factory=cache.serial)

    @property
    def nbytes(self) -> int:
        """Counts `kkt` too, which has P's entries and twice M's, and a source for each."""
        return 2 * self.P.nbytes + 4 * self.M.nbytes

    @cached_property
    def lone(self) -> Array:
        """The indices of the variables that are in no row of M, and only on P's diagonal.

        Each is a problem of its own, which may be in quite other units than the rest. If all the
        variables are such there is no rest, and none counts as lone.
        """
        off_diagonal = np.diff(self.P.indptr)
        off_diagonal[self.P.indices[self.P.diagonal]] -= 1
        lone = off_diagonal == 0
        lone[self.M.indices] = False
        return np.flatnonzero(lone & ~lone.all())

    @cached_property
    def fill(self) -> Fill:
        """The cost of factorising the KKT matrix with every row in it, as a solver does."""
        return predict_fill(self.kkt.sparsity)

    @cached_property
    def kkt(self) -> KKTPattern:
        P, M = self.P, self.M
        n, size = P.shape[0], sum(M.shape)
        in_P, zero = len(P.indices), len(P.indices) + len(M.indices)
        # The four parts are P, M', M, and the zeros that complete the diagonal.
        missing = np.setdiff1d(np.arange(size), P.indices[P.diagonal], assume_unique=True)
        join, M_rows = partial(np.concatenate, dtype=np.int32), entry_rows(M, np.int32) + n
        rows = join([entry_rows(P, np.int32), M.indices, M_rows, missing])
        columns = join([P.indices, M_rows, M.indices, missing])
        source = join([np.arange(zero), np.arange(in_P, zero), np.full(len(missing), zero)])
        K = csr_from_entries(source, rows, columns, (size, size))
        return KKTPattern(Sparsity(K.shape, K.indptr, K.indices), K.data)


class _StoredEntries(NamedTuple):
    """The entries of one of the caller's matrices that are neither zero nor padding."""

    rows: Array
    columns: Array
    places: Array  # Where each is among the caller's stored values.


def pattern_of(matrices: Matrices, layout: Layout) -> GivenPattern:
    """The pattern of the nonzero values. In a bundle, of those that are nonzero in any example."""
    nonzero = [x.values.any(axis=tuple(range(1, x.values.ndim))) for x in matrices]
    indices = [x.indices for x in matrices]
    tag = GivenPattern, layout, factor_limit(), *(x is None for x in indices)
    arrays = [*nonzero, *(x for x in indices if x is not None)]
    return cache.cached(tag, arrays, lambda: _analyse(indices, nonzero, layout))


def merged_pattern(pattern: GivenPattern, P: Sparsity, kept: Array) -> MergedPattern:
    """The pattern with the rows of M that `kept` marks. `P` has more entries if it was repaired."""

    def select() -> MergedPattern:
        M = pattern.M
        entries = np.flatnonzero(kept[M.rows])
        if kept.all():
            return MergedPattern(P, M, entries)
        indptr = np.append(0, np.diff(M.indptr)[kept].cumsum()).astype(np.int32)
        shape = len(indptr) - 1, M.shape[1]
        return MergedPattern(P, Sparsity(shape, indptr, M.indices[entries]), entries)

    arrays = [kept] if P is pattern.P else [kept, P.indptr, P.indices]
    return cache.cached((MergedPattern, pattern.serial), arrays, select)


def _analyse(indices: list[Array | None], nonzero: list[Array], layout: Layout) -> GivenPattern:
    """Builds the pattern. Each list has an item for P, one for A and one for C."""
    n, p, m, _ = layout
    symmetric, to_P = _symmetric_part(indices[0], nonzero[0], n)
    A, C = map(_stored_entries, indices[1:], nonzero[1:], [(p, n), (m, n)])
    stored_in_A, stored_in_C = map(len, nonzero[1:])
    M, in_M = sparsity_of(
        np.append(A.rows, C.rows + p), np.append(A.columns, C.columns), (p + m, n)
    )
    places = np.append(A.places, C.places + stored_in_A)
    to_M = csr_from_entries(
        np.ones(len(in_M)), in_M, places, (len(M.indices), stored_in_A + stored_in_C)
    )
    return GivenPattern(symmetric, M, to_P, to_M, p)


def _symmetric_part(indices: Array | None, nonzero: Array, n: int) -> tuple[Sparsity, Operator]:
    """The pattern of (P + P')/2, and `to_P`."""
    if indices is None:
        mask = nonzero.reshape(n, n) | nonzero.reshape(n, n).T
        return sparsity_of_mask(mask), mask
    # Half of each value goes to its own place, and half to the mirrored one.
    rows, columns, places = _stored_entries(indices, nonzero, (n, n))
    symmetric, place = sparsity_of(np.append(rows, columns), np.append(columns, rows), (n, n))
    shape = len(symmetric.indices), len(nonzero)
    return symmetric, csr_from_entries(np.full(len(place), 0.5), place, np.tile(places, 2), shape)


def _stored_entries(
    indices: Array | None, nonzero: Array, shape: tuple[int, int]
) -> _StoredEntries:
    """A dense matrix has no `indices`, and stores its values row by row."""
    if indices is None:
        places: Array = np.flatnonzero(nonzero).astype(np.int32)
        return _StoredEntries(*np.divmod(places, shape[1]), places)
    rows, columns, inside = entries_within(indices, shape)
    places = np.flatnonzero(nonzero & inside)
    return _StoredEntries(rows[places], columns[places], places)
