"""Prepares the matrices of one example or a bundle: all the work that depends on their values.

It checks P (`curvature.py`), merges the constraints into groups (`merging.py`), and equilibrates
what is left (`scaling.py`). The resulting `Structure` does not depend on q or on the limits. So the
cache gives it to the backward pass, and to every later call with the same matrices.
"""

from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from jax_dqp._core.plan import Options
from jax_dqp._core.problem import FILLED, Array, Layout, Matrices, Operator, is_small, to_dense
from jax_dqp._core.rounding import (
    FLOAT32_ROUNDING,
    FLOAT64_ROUNDING,
    is_unrounded,
    resolution,
    rounding_in,
)
from jax_dqp._core.runaway import QP, Runaway, find_runaway
from jax_dqp._core.runtime import cache
from jax_dqp._core.runtime.lazy import cached_property
from jax_dqp._core.tolerances import DEFINITE
from jax_dqp._general.linalg.fill import Fill, dense_fill
from jax_dqp._general.linalg.krylov import has_easy_rows
from jax_dqp._general.operators import (
    Blocks,
    absolute,
    flat_index,
    is_dense,
    joined,
    scaled,
)
from jax_dqp._general.prepare.balancing import better_units
from jax_dqp._general.prepare.curvature import (
    Convexity,
    Flats,
    examine,
    is_definite,
    is_easy_to_iterate,
)
from jax_dqp._general.prepare.merging import keep_rows, merge_rows
from jax_dqp._general.prepare.pattern import GivenPattern, MergedPattern, merged_pattern, pattern_of
from jax_dqp._general.prepare.scaling import Scaling, equilibrate
from jax_dqp._general.prepare.sizes import quantile
from jax_dqp._general.result import SolveError
from jax_dqp._status import Status

# Up to this many rows for each variable hardly slow an iterative method.
_FEW_ROWS = 0.05


class Units(NamedTuple):
    """A size for z, and one for the gradient Pz + q, in the scaled problem of each example."""

    primal: Array
    dual: Array


@dataclass(frozen=True, eq=False)
class Structure:
    """The matrices as given, and in the merged, equilibrated form that the general path works in.

    That form has one constraint for each *group*, with the matrix G = [I; M]: first the n
    variables, then the rows of M. For z in scaled units, the value of the caller's constraint i, in
    the caller's units, is `ratio[i] * (Gz)[group[i]]`.
    """

    layout: Layout
    pattern: MergedPattern
    rounding: float  # The relative error in the constraints' data.
    curvature_rounding: float  # That in P, if it may hide a flat direction. Otherwise 0.
    convexity: Convexity
    repaired: bool  # The curvature that is only rounding has been removed from `P`.
    flats: Flats | None  # The directions that this left flat, if any.
    given_P: Operator  # The symmetric part of the caller's P.
    given_M: Operator  # The caller's A above C.
    given_Mt: Operator
    P: Operator
    M: Operator
    scaling: Scaling
    # These three have an entry for each of the caller's constraints.
    group: Array  # In a bundle, it indexes flattened vectors.
    ratio: Array
    empty: Array  # Marks the all-zero rows. They have the ratio 1, and put no limit on their group.
    serial: int = field(default_factory=cache.serial)  # Its identity in the cache's tags.

    @property
    def nbytes(self) -> int:
        """Counts P and M as given, scaled, in absolute value and in K, and vectors."""
        flats = 0 if self.flats is None else 2 * self.flats.directions.data.nbytes
        matrices = 5 * self.P.data.nbytes + 7 * self.given_M.data.nbytes + flats
        return matrices + 3 * self.ratio.nbytes + 4 * self.scaling.column.nbytes

    @cached_property
    def n(self) -> int:
        return self.layout.n

    @cached_property
    def shape(self) -> tuple[int, ...]:
        """The shape of a vector over the groups: (groups,), or (groups, examples) in a bundle."""
        return self.n + self.M.shape[0], *self.ratio.shape[1:]

    @cached_property
    def dense(self) -> bool:
        """Whether the matrices are stored as NumPy arrays."""
        return is_dense(self.P)

    @property
    def lone(self) -> Array:
        """The indices of the variables that neither M nor P couples to any other."""
        return self.pattern.lone

    @property
    def fill(self) -> Fill:
        """The cost of factorising the KKT matrix with every row in it."""
        return dense_fill(self.shape[0]) if self.dense else self.pattern.fill

    @property
    def has_few_rows(self) -> bool:
        return self.M.shape[0] <= _FEW_ROWS * self.n

    @cached_property
    def worth_iterating(self) -> bool:
        """Beside many rows, iterations are a last resort if P or A is ill-conditioned."""
        if self.has_few_rows or not self.fill.fits():
            return True
        groups = np.unique(self.group[: self.layout.p])
        A = self.M[groups[groups >= self.n] - self.n]
        return is_easy_to_iterate(self.P) and has_easy_rows(A)

    @cached_property
    def P_diagonal(self) -> Array:
        return self.P.diagonal() if self.dense else self.pattern.P.diagonal_of(self.P.data)

    @cached_property
    def callers_units(self) -> Units:
        """What a 1 in the caller's z, and in the caller's gradient, typically is once scaled."""
        column = quantile(self.without_lone(self.scaling.column))
        return Units(1 / column, self.scaling.cost * column)

    @cached_property
    def curved(self) -> Array:
        """For each example, whether it is more than a linear program, lone variables aside."""
        return np.asarray(self.without_lone(self.P_diagonal).any(axis=0))

    @property
    def surely_definite(self) -> bool:
        """For data coarser than float64: whether every curvature is above P's rounding."""
        return not self.curvature_rounding and bool(self.P_diagonal.all())

    @cached_property
    def definite(self) -> bool:
        """Whether the scaled P is safely positive definite. This costs a factorisation."""
        return is_definite(self.P, np.full(self.n, -DEFINITE))

    @cached_property
    def row_rounding(self) -> Array | float:
        """The relative error in M, which is float32's if that is where its values came from."""
        return rounding_in(self._row_values, self.rounding)

    @cached_property
    def rank_rounding(self) -> Array:
        """The rounding that may have parted dependent rows. Half precision counts as float32."""
        unrounded = is_unrounded(self._row_values, self.rounding)
        most = np.where(unrounded, FLOAT64_ROUNDING, FLOAT32_ROUNDING)
        return np.minimum(self.row_rounding, most)

    @property
    def _row_values(self) -> Array:
        return self.given_M.ravel() if self.dense else self.given_M.data

    @property
    def G(self) -> Operator:
        """[I; M] as a CSR array, for one example."""
        return sp.vstack([sp.eye_array(self.n), sp.csr_array(self.M)], format="csr")

    @cached_property
    def abs_P(self) -> Operator:
        return absolute(self.P)

    @cached_property
    def abs_M(self) -> Operator:
        return absolute(self.M)

    @cached_property
    def K(self) -> Operator:
        """[[P, M'], [M, 0]]. One product with it does the work of three."""
        if self.dense:
            return Blocks(self.P, self.M)
        return self.pattern.kkt.sparsity.matrix(self.entries_at(self.pattern.kkt.source))

    @cached_property
    def abs_K(self) -> Operator:
        return Blocks(self.abs_P, self.abs_M) if self.dense else absolute(self.K)

    @cached_property
    def shares_groups(self) -> bool:
        """If not, each group has at most one member, and its ratio is positive."""
        return self.M.shape[0] < self.given_M.shape[0]

    @cached_property
    def one_norms(self) -> Array:
        """The ℓ1 norm of each row of G, or 1 for a row that is all zero in this example."""
        ones = np.ones(self.scaling.column.shape)
        sums = self.abs_M @ ones
        return np.concatenate([ones, sums + (sums == 0)])

    def entries_at(self, source: Array) -> Array:
        """Picks from the list of P's entries, then M's, and then one zero."""
        entries = np.concatenate([self.P.data, self.M.data, np.zeros((1, *self.shape[1:]))])
        return entries.take(source, axis=0)

    def without_lone(self, values: Array) -> Array:
        """A vector over the variables, less the entries of the lone ones."""
        return np.delete(values, self.lone, axis=0) if self.lone.size else values

    def product(self, z: Array) -> Array:
        """Gz, the value of each group."""
        return np.concatenate([z, self.M @ z])

    def runaway(self, q: Array, lower: Array, upper: Array, z: Array) -> Runaway | None:
        """`find_runaway` for these limits on the groups, with the bundle as one flat problem."""
        rows_first = (np.roll(limit, -self.n, axis=0).ravel() for limit in (lower, upper))
        qp = QP(joined(self.P), q.ravel(), joined(self.M), *rows_first)
        return find_runaway(qp, z.ravel(), self.rounding)

    def group_sums(self, values: Array, groups: Array | None = None) -> Array:
        """Adds each value to its group: that of the caller's constraint i, or else `groups[i]`."""
        sums = np.zeros(self.shape)
        np.add.at(sums.ravel(), (self.group if groups is None else groups).ravel(), values.ravel())
        return sums


def structure_of(
    matrices: Matrices, options: Options, merge: bool = True, repair: bool = False
) -> Structure:
    """The structure of these matrices, from the cache if it is there. Raises for NaN or infinity.

    Each matrix's values, dense or sparse, have shape (entries,) or (entries, examples). Without
    `merge`, each row is a group of its own, as smoothing needs. With `repair`, which is for one
    example only, P loses the curvature that is only rounding.
    """
    pattern = pattern_of(matrices, options.layout)
    roundings = options.rounding, options.curvature_rounding
    tag = Structure, pattern.serial, roundings, options.all_dense, merge, repair
    analyse = partial(_analyse, pattern, matrices, options, merge, repair)
    return cache.cached(tag, [matrix.values for matrix in matrices], analyse, of_values=True)


def _analyse(
    pattern: GivenPattern, matrices: Matrices, options: Options, merge: bool, repair: bool
) -> Structure:
    """Checks, merges and equilibrates the matrices, and chooses how to store them."""
    layout = options.layout
    P_values = pattern.P_values(matrices.P.values)
    M_values = pattern.to_M @ np.concatenate([matrices.A.values, matrices.C.values])
    if not (np.isfinite(P_values).all() and np.isfinite(M_values).all()):
        parts = P_values, *np.split(M_values, [pattern.M.indptr[layout.p]])
        name = "PAC"[[np.isfinite(x).all() for x in parts].index(False)]
        raise SolveError(Status.INVALID_INPUT, f"{name} contains NaN or infinity")
    curvature = examine(pattern.P, P_values, options.curvature_rounding, repair)

    if merge:
        group, ratio, kept = merge_rows(pattern.lookalikes, M_values, resolution(options.rounding))
    else:
        group, ratio, kept = keep_rows(pattern.M, M_values)
    merged = merged_pattern(pattern, curvature.sparsity, kept)
    kept_values = M_values.take(merged.entries, axis=0)
    P_diagonal = merged.P.diagonal_of(curvature.values)
    scaling = equilibrate(P_diagonal, merged.M, kept_values)
    if (units := better_units(P_diagonal, pattern, M_values, scaling)) is not None:
        scaling = equilibrate(
            P_diagonal * units**2, merged.M, kept_values * units[merged.M.columns]
        )
        scaling = scaling._replace(column=scaling.column * units)
    column, row, cost = scaling

    if layout.boxed:  # The bounds on a variable belong to that variable's group.
        group = np.concatenate([group, np.arange(layout.n)])
        ratio = np.concatenate([ratio, np.ones(column.shape)])
    empty = ratio == 0
    ratio *= np.concatenate([column, 1 / row]).take(group, axis=0)
    ratio += empty

    given_P, given_M = pattern.P.matrix(P_values), pattern.M.matrix(M_values)
    P, M = merged.P.matrix(curvature.values), merged.M.matrix(kept_values)
    filled = len(P.data) + len(M.data) > FILLED * layout.n * sum(M.shape)
    if P_values.ndim == 1 and (is_small(layout) or (options.all_dense and filled)):
        given_P, given_M, M = map(to_dense, (given_P, given_M, M))
        P = given_P if curvature.values is P_values else to_dense(P)
    return Structure(
        layout=layout,
        pattern=merged,
        rounding=options.rounding,
        curvature_rounding=curvature.rounding,
        convexity=curvature.convexity,
        repaired=repair,
        flats=curvature.flats,
        given_P=given_P,
        given_M=given_M,
        given_Mt=given_M.T if is_dense(given_M) else pattern.M.matrix(M_values, transposed=True),
        P=scaled(P, cost * column, column),
        M=scaled(M, row, column),
        scaling=scaling,
        group=flat_index(group, ratio.shape[1:]),
        ratio=ratio,
        empty=empty,
    )
