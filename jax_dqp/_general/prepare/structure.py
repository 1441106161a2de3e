"""The work that depends on the values of the matrices, for one example or a stack."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from jax_dqp._core import runaway
from jax_dqp._core.plan import Options
from jax_dqp._core.problem import FILLED, Array, Layout, Matrices, Operator, is_small, to_dense
from jax_dqp._core.rounding import resolution
from jax_dqp._core.runtime import cache
from jax_dqp._core.tolerances import DEFINITE, EVEN
from jax_dqp._general.operators import Stacked, absolute, is_dense, scaled, some_examples, spread
from jax_dqp._general.prepare.convexity import is_definite
from jax_dqp._general.prepare.curvature import Flats, examine
from jax_dqp._general.prepare.merging import keep_rows, merge_rows
from jax_dqp._general.prepare.pattern import MergedPattern, Pattern, merged_pattern, pattern_of
from jax_dqp._general.prepare.scaling import Scaling, equilibrate
from jax_dqp._general.prepare.sizes import quantile
from jax_dqp._general.result import SolveError
from jax_dqp._status import Status


@dataclass(frozen=True, eq=False)
class Structure:
    """The matrices as given, and in the merged, equilibrated form that we work in.

    That form has one constraint per *group*: first the n variables, then the rows of `M`. The
    caller's constraint i is `factor[i]` times group `group[i]`.
    """

    layout: Layout
    pattern: MergedPattern
    rounding: float  # Of the constraints.
    curvature_rounding: float  # Of P, if rounding may hide a flat direction; else 0.
    convex: bool
    repaired: bool  # The curvature that is only rounding has been removed from P.
    flats: Flats | None
    given_P: Operator  # The symmetric part.
    given_M: Operator  # A above C.
    P: Operator
    M: Operator
    scaling: Scaling
    group: Array  # In a stack, it indexes the flattened vectors.
    factor: Array
    empty: Array  # Marks the all-zero rows, which put no limit on their group.
    serial: int = field(default_factory=cache.serial)

    @property
    def nbytes(self) -> int:
        """P and M as given, scaled, in `magnitudes` and in `kkt`, and the vectors."""
        flats = 0 if self.flats is None else 2 * self.flats.directions.data.nbytes
        matrices = 4 * self.P.data.nbytes + 5 * self.given_M.data.nbytes + flats
        return matrices + 3 * self.factor.nbytes + 4 * self.scaling.column.nbytes

    @property
    def n(self) -> int:
        return self.layout.n

    @property
    def shape(self) -> tuple[int, ...]:
        """Of a vector with one entry for each group."""
        return self.n + self.M.shape[0], *self.factor.shape[1:]

    @property
    def dense(self) -> bool:
        return is_dense(self.P)

    @property
    def lone(self) -> Array:
        return self.pattern.lone

    @cached_property
    def curvature(self) -> Array:
        """The diagonal of P."""
        return self.P.diagonal() if self.dense else self.pattern.P.diagonal_of(self.P.data)

    @cached_property
    def callers_units(self) -> tuple[Array, Array]:
        """What the caller's 1 typically is to us, in z and in the gradient."""
        column = quantile(self.coupled(self.scaling.column))
        return 1 / column, self.scaling.cost * column

    @cached_property
    def curved(self) -> Array:
        return np.asarray(self.coupled(self.curvature).any(axis=0))

    @cached_property
    def evenly_curved(self) -> bool:
        """Whether each variable's row of the KKT matrix stays well scaled without M."""
        return bool(self.curvature.min() >= 1 / EVEN)

    @property
    def surely_definite(self) -> bool:
        """For a coarse type: whether every direction has more curvature than rounding gives."""
        return not self.curvature_rounding and bool(self.curvature.all())

    @cached_property
    def definite(self) -> bool:
        """Whether P is safely positive definite."""
        return is_definite(self.P, np.full(self.n, -DEFINITE))

    @cached_property
    def Mt(self) -> Operator:
        return self.M.T

    @property
    def all_rows(self) -> Operator:
        """The matrix of `activity`."""
        return sp.vstack([sp.identity(self.n), sp.csr_matrix(self.M)], format="csr")

    @cached_property
    def magnitudes(self) -> tuple[Operator, Operator, Operator]:
        """|P|, |M| and |M'|."""
        M = absolute(self.M)
        return absolute(self.P), M, M.T

    @cached_property
    def flipped(self) -> Array:
        """The constraints whose upper limit is their group's lower one."""
        return self.factor < 0

    @cached_property
    def row_sums(self) -> Array:
        """The ℓ1 norm of each group; 1 for a row that is all zero in this example."""
        ones = np.ones(self.scaling.column.shape)
        sums = self.magnitudes[1] @ ones
        return np.concatenate([ones, sums + (sums == 0)])

    @cached_property
    def kkt(self) -> Array:
        """The values of a sparse structure's `pattern.kkt`."""
        return self.values_at(self.pattern.kkt[1])

    def values_at(self, source: Array) -> Array:
        """`source` counts through the entries of P, those of M, and a zero."""
        values = np.concatenate([self.P.data, self.M.data, np.zeros((1, *self.shape[1:]))])
        return values.take(source, axis=0)

    def of(self, examples: Array) -> "Structure":
        """The part of a stack."""
        own = ("given_P", "given_M", "P", "M", "scaling", "factor", "empty")
        parts = {name: some_examples(getattr(self, name), examples) for name in own}
        group = spread(self.group[:, 0] // self.shape[1], examples.shape)
        return replace(self, **parts, group=group, serial=cache.serial())

    def coupled(self, values: Array) -> Array:
        """Without the entries of the lone variables."""
        return np.delete(values, self.lone, axis=0) if self.lone.size else values

    def activity(self, z: Array) -> Array:
        """The value of each group at z."""
        return np.concatenate([z, self.M @ z])

    def force(self, y: Array) -> Array:
        """The transpose of `activity`."""
        return y[: self.n] + self.Mt @ y[self.n :]

    def find_runaway(
        self, q: Array, lower: Array, upper: Array, z: Array
    ) -> runaway.Runaway | None:
        """For limits on the groups. A stack is examined as one problem, with flattened vectors."""
        P, M = (x.joined if isinstance(x, Stacked) else x for x in (self.P, self.M))
        rows_first = (np.roll(limit, -self.n, axis=0).ravel() for limit in (lower, upper))
        return runaway.find_runaway(
            runaway.QP(P, q.ravel(), M, *rows_first), z.ravel(), self.rounding
        )

    def given_activity(self, z: Array) -> Array:
        """The value of each of the caller's constraints, in the caller's units."""
        rows = self.given_M @ z
        return np.concatenate([rows, z]) if self.layout.boxed else rows

    def group_sums(self, values: Array, groups: Array | None = None) -> Array:
        """`values` are one for each of the caller's constraints, or for each of `groups`."""
        sums = np.zeros(self.shape)
        groups = self.group if groups is None else groups
        np.add.at(sums.ravel(), groups.ravel(), values.ravel())
        return sums


def structure_of(
    matrices: Matrices, options: Options, merge: bool = True, repair: bool = False
) -> Structure:
    """The values are flattened, with a column for each example in a stack.

    Without `merge`, each row keeps its own group, as smoothing needs. With `repair`, which is for
    one example only, P loses the curvature that is only rounding.
    """
    pattern = pattern_of(matrices, options.layout)
    roundings = options.rounding, options.curvature_rounding
    tag = Structure, pattern.serial, roundings, options.all_dense, merge, repair
    values = [matrix.values for matrix in matrices]
    return cache.cached(tag, values, lambda: _analyse(pattern, matrices, options, merge, repair))


def _analyse(
    pattern: Pattern, matrices: Matrices, options: Options, merge: bool, repair: bool
) -> Structure:
    layout = options.layout
    P_values = pattern.to_P @ matrices.P.values
    M_values = pattern.to_M @ np.concatenate([matrices.A.values, matrices.C.values])
    blocks = P_values, *np.split(M_values, [pattern.M.indptr[layout.p]])
    for name, values in zip("PAC", blocks, strict=True):
        if not np.isfinite(values).all():
            raise SolveError(Status.INVALID_INPUT, f"{name} contains NaN or infinity")
    given_P, given_M = pattern.P.matrix(P_values), pattern.M.matrix(M_values)
    curvature = examine(pattern.P, P_values, options.curvature_rounding, repair)
    if merge:
        group, factor, kept = merge_rows(pattern.lookalikes, M_values, resolution(options.rounding))
    else:
        group, factor, kept = keep_rows(pattern.M, M_values)
    merged = merged_pattern(pattern, curvature.sparsity, kept)
    P, M = merged.P.matrix(curvature.values), merged.M.matrix(M_values.take(merged.entries, axis=0))
    scaling = equilibrate(merged.P.diagonal_of(curvature.values), merged.M, M.data)

    if layout.boxed:
        group = np.concatenate([group, np.arange(layout.n)])
        factor = np.concatenate([factor, np.ones(scaling.column.shape)])
    empty = factor == 0
    factor *= np.concatenate([scaling.column, 1 / scaling.row]).take(group, axis=0)
    factor += empty

    P = scaled(P, scaling.cost * scaling.column, scaling.column, merged.P)
    M = scaled(M, scaling.row, scaling.column, merged.M)
    filled = len(P.data) + len(M.data) > FILLED * layout.n * sum(M.shape)
    if P_values.ndim == 1 and (is_small(layout) or (options.all_dense and filled)):
        given_P, given_M, P, M = map(to_dense, (given_P, given_M, P, M))
    return Structure(
        layout=layout,
        pattern=merged,
        rounding=options.rounding,
        curvature_rounding=curvature.rounding,
        convex=curvature.convex,
        repaired=repair,
        flats=curvature.flats,
        given_P=given_P,
        given_M=given_M,
        P=P,
        M=M,
        scaling=scaling,
        group=spread(group, factor.shape[1:]),
        factor=factor,
        empty=empty,
    )
