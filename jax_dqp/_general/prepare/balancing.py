"""Finds units for the variables where Ruiz's iteration has left the equalities nearly dependent.

That iteration stops once each row and column has one large entry, and which of many such scalings
it finds depends on the caller's units. For a spline over short segments, five rows then have their
large entries in the same four columns, and the solution hinges on entries of 1e-12.

A matching of rows to columns shows that. Sinkhorn's iteration then makes the *sums* of the rows and
columns equal, which fixes the scaling whatever the units were. It takes hundreds of passes, so
other problems do without it.
"""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import structural_rank

from jax_dqp._core.problem import Array
from jax_dqp._core.tolerances import TINY
from jax_dqp._general.operators import as_columns, csr_from_entries
from jax_dqp._general.prepare.pattern import GivenPattern
from jax_dqp._general.prepare.scaling import Scaling, nearest_power_of_two

# An entry below this fraction of its row's largest is small. A singular value of that size is where
# the reduced system begins to need a second factorisation.
_SMALL = 1e-4
# One below this fraction in the caller's units too may be a rounded zero, such as cos(π/2).
_ROUNDED_ZERO = 1e-15
# The iteration ends once the sums are within this of 1, or after this many passes. With one row in
# five unmatched a pass gains a factor of 1.1, so they cover twenty decades.
_EVEN_SUMS, _PASSES = 0.02, 500


def better_units(
    P_diagonal: Array, pattern: GivenPattern, values: Array, scaling: Scaling
) -> Array | None:
    """A factor for each variable to start Ruiz's iteration from, or None if `scaling` will do.

    The values are those of the caller's M. An example that needs no better units gets ones.
    """
    M, shape = pattern.M, (pattern.equalities, pattern.M.shape[1])
    stop = M.indptr[pattern.equalities]
    if not stop:
        return None
    rows, columns = M.rows[:stop], M.columns[:stop]
    given, column = as_columns(np.abs(values[:stop])), as_columns(scaling.column)
    entries = given * column.take(columns, axis=0)
    least = _SMALL * entries.max(axis=0)
    if (entries.min(axis=0) >= least).all():
        return None
    # Where the entries of one full matching are all large, the small ones do not matter.
    candidates = (entries[pattern.matched_entries] < least).any(axis=0)
    units, curvature = np.ones(column.shape), as_columns(np.abs(P_diagonal * scaling.cost))
    for example in np.flatnonzero(candidates):
        own, as_given = (_by_row(x[:, example], rows) for x in (entries, given))
        large, real = own >= _SMALL, np.maximum(own, as_given) >= _ROUNDED_ZERO
        if (large == real).all():
            continue
        A, large_part = (
            csr_from_entries(own[x], rows[x], columns[x], shape) for x in (real, large)
        )
        if structural_rank(large_part) < structural_rank(A):
            start = column[:, example]
            factors = _sinkhorn(
                curvature[:, example] * start**2, csr_from_entries(own, rows, columns, shape)
            )
            units[:, example] = 1.0 if factors is None else start * factors
    return None if (units == 1).all() else nearest_power_of_two(units).reshape(P_diagonal.shape)


def _by_row(entries: Array, rows: Array) -> Array:
    """Each entry over the largest in its row."""
    largest = np.full(rows[-1] + 1, TINY)
    np.maximum.at(largest, rows, entries)
    return entries / largest[rows]


def _sinkhorn(curvature: Array, A: sp.csr_array) -> Array | None:
    """The columns' factors that give K = [[diag(curvature), A'], [A, 0]] sums of 1, for A ≥ 0.

    There are none if K's pattern alone makes it singular, as in a linear program.
    """
    K = sp.block_array([[sp.diags_array(curvature), A.T], [A, None]], format="csr")
    K.eliminate_zeros()
    if structural_rank(K) < np.count_nonzero(np.diff(K.indptr)):
        return None
    factors = np.ones(K.shape[0])
    for _ in range(_PASSES):
        sums = factors * (K @ factors)
        sums[sums == 0] = 1.0
        if np.abs(sums - 1).max() < _EVEN_SUMS:
            break
        factors /= np.sqrt(sums)
    return factors[: len(curvature)]
