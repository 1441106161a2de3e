"""Assembles the reduced KKT system of an active set, and maps its solutions back to (z, y).

The polish, the Newton steps of smoothing and the backward pass all solve, in scaled units,

    Pz + G'y = top,
    (Gz)ᵢ - softnessᵢ · yᵢ = targetᵢ    for each active group i,
    yᵢ = 0                              for each inactive one.

The softness is zero without smoothing. The bounds are eliminated first. A hard active bound *fixes*
its variable, which moves to the right-hand side, and a soft one adds 1/softness to P's diagonal.
The *live* unknowns that remain are the other variables and the multipliers of M's active rows:

    K = [[P + diag(1/softness of the bounds), M'], [M, -diag(softness of the rows)]].

`saddle.py` solves with K, after it is equilibrated here once more. Its vectors always have a second
axis, of right-hand sides for one example and of examples for a bundle.
"""

from collections.abc import Callable, Hashable
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from jax_dqp._core.problem import FILLED, Array, Operator, Shape
from jax_dqp._core.runtime import cache
from jax_dqp._core.runtime.lazy import cached_property
from jax_dqp._core.tolerances import EVEN, TINY
from jax_dqp._general.linalg.factor import (
    Factoriser,
    Levels,
    iterating_first,
    iterative_steps,
    levels_for,
)
from jax_dqp._general.linalg.fill import THIN, Fill, fill_of
from jax_dqp._general.linalg.saddle import RightHandSide, Saddle
from jax_dqp._general.operators import (
    absolute,
    as_columns,
    csr_from_entries,
    entry_rows,
    is_dense,
    row_maxima,
    scaled,
    with_values,
)
from jax_dqp._general.prepare.curvature import Convexity
from jax_dqp._general.prepare.scaled_qp import Point
from jax_dqp._general.prepare.scaling import nearest_power_of_two
from jax_dqp._general.prepare.structure import Structure

# The most by which a row and column of K are scaled up. It lifts a diagonal entry of 1e-12 to 1,
# and leaves one that is only rounding small.
_MAX_RESCALE = 2.0**20
# The most passes of that equilibration. Each takes the square root of the imbalance, so these leave
# a factor of about 2 of the one above.
_RESCALE_PASSES = 4
# K keeps the full pattern if more than this share of the unknowns is live, for a factor with little
# fill and with much. Below it the dead rows' fill costs more, and above it a new ordering does.
_LIVE_IF_THIN, _LIVE_IF_THICK = 0.2, 0.8
# It also does if the whole factorisation takes fewer operations, which is about a millisecond.
_CHEAP_OPERATIONS = 1e6
# The least factor by which `_balance` may multiply P. It keeps P three digits above the first δ.
_MIN_CENTRE = 1e-6
# Steps of inverse iteration, for a curvature that is needed only to an order of magnitude.
_INVERSE_STEPS = 3
# Once iterating has proved itself, a solve may take this many times the steps that the probe had.
_LATER_STEPS = 4
# Up to this many rows, a dense LU takes no longer than analysing a sparse pattern does.
_SMALL_SYSTEM = 1000


class ReducedSolution(NamedTuple):
    """What `ReducedSystem.solve` finds."""

    point: Point
    # Only if the equations conflict: the direction in which the point would move
    # without end. Its z is flat and downhill, and its y shows which constraints conflict.
    drift: Point | None


class ReducedSystem:
    """The system of the module's docstring. It is factorised when it is first solved.

    `active`, `softness` and `target` are vectors over the groups, and `top` is one over the
    variables. Only one example can have a softness.
    """

    def __init__(
        self, structure: Structure, active: Array, softness: Array | None, factoriser: Factoriser
    ) -> None:
        n = structure.n
        self._structure, self.active, self._softness = structure, active, softness
        self._name = factoriser.name
        self._fixed, diagonal = active[:n], None  # The second is what the softness adds to K.
        if softness is not None:
            self._fixed, diagonal = active[:n] & (softness[:n] == 0), -softness
            diagonal[:n] = np.where(active[:n] & ~self._fixed, 1 / softness[:n], 0.0)
        self._bound_stiffness = None if diagonal is None else diagonal[:n, None]
        live = np.concatenate([~self._fixed, active[n:]])

        # `_rows` selects the unknowns that have a row in K, of which the first `primal` are of z.
        fill = None if structure.dense else structure.pattern.fill
        if fill is not None and _keeps_pattern(live, fill, factoriser.name):
            self._rows: Array | slice = slice(None)
            K, primal = _blanked(structure, live, diagonal), n
        else:
            self._rows = np.flatnonzero(live)
            added = np.zeros(len(self._rows)) if diagonal is None else diagonal[self._rows]
            K, primal = _compact(structure, self._rows, added), int(live[:n].sum())
            fill = fill_of(K) if fill is None and not is_dense(K) else fill

        is_live = live[self._rows]
        scaling = np.ones(is_live.shape)
        if softness is not None and diagonal is not None:
            balance = _balance(softness)
            scaling[:primal], scaling[primal:] = balance, 1 / balance
            # Ruiz's iteration would find this too, but a pass later.
            added = np.abs(diagonal[self._rows]) * scaling**2
            scaling /= nearest_power_of_two(np.sqrt(np.maximum(added, 1.0)))
            K = scaled(K, scaling, scaling)
        if softness is not None or _has_small_rows(structure, live):
            K, further = _rescaled(K, scaling.shape)
            scaling *= further
        # Both are zero for a dead unknown, which thereby stays out of every solve.
        self._scaling = as_columns(scaling * is_live)
        self._inverse_scaling = as_columns(is_live / scaling)

        rounding = structure.rank_rounding
        dominant = structure.convexity is Convexity.DOMINANT
        levels = levels_for(factoriser.name, K.shape[0], primal, fill, rounding, dominant)
        saddle = partial(Saddle, K, primal, rounding, slots=factoriser.slots)
        steps = iterative_steps(factoriser.name, K.shape[0], fill)
        if steps and factoriser.name == "auto" and not structure.worth_iterating:
            steps = 0
        self._saddle = _iterated(saddle, levels, K, primal, steps) or saddle(levels)

    @property
    def nbytes(self) -> int:
        """Counts K and its factors, the two scalings, and about two more vectors."""
        return self._saddle.nbytes + 4 * self._scaling.nbytes

    def keep(self) -> None:
        """Caches it for the backward pass, and for later solves with this matrix and active set."""
        key = _cache_key(self._structure, self.active, self._softness, self._name)
        cache.cached(*key, lambda: self, of_values=True)

    def with_active(self, active: Array, factoriser: Factoriser) -> "ReducedSystem":
        """The system of a larger active set, whose added constraints are hard."""
        softness = None if self._softness is None else self._softness * self.active
        return reduced_system(self._structure, active, factoriser, softness)

    def solve(
        self, top: Array, target: Array, start: Point | None = None, hasty: bool = False
    ) -> ReducedSolution:
        """The least-squares solution nearest to `start`. `Saddle.solve` explains `hasty`."""
        rhs, drift = self._right_hand_side(top, target), None
        solution = self._saddle.solve(rhs, self._unknowns(start), hasty)
        if solution.leftover is not None:
            # Solving with the regularisation ±δ would add this leftover, over ±δ, to (z, y).
            direction = self._direction(solution.leftover)
            drift = Point(direction.z, -direction.y)
        return ReducedSolution(self._solution(solution.x, top, target), drift)

    def solve_cheaply(
        self, top: Array, target: Array, start: Point | None, least_norm: Array | bool = True
    ) -> tuple[Point, Array]:
        """For a bundle, as `Saddle.solve_cheaply`."""
        rhs = self._right_hand_side(top, target)
        x, solved = self._saddle.solve_cheaply(rhs, self._unknowns(start), least_norm)
        return self._solution(x, top, target), solved.reshape(self.active.shape[1:])

    def confirm(self, top: Array, target: Array, start: Point, point: Point) -> Point | None:
        """The `point` that `solve` found from `start`, or a better one. None if it is in doubt."""
        if self.well_conditioned:
            return point
        given = self._unknowns(point)
        rhs = self._right_hand_side(top, target)
        x, confirmed = self._saddle.confirm(rhs, self._unknowns(start), given)
        if not confirmed:
            return None
        return point if x is given else self._solution(x, top, target)

    def solve_roughly(
        self, top: Array, target: Array, goal: float, skipped: int
    ) -> tuple[Point, int]:
        """For a step of Newton's method, as `Saddle.solve_roughly`."""
        x, level = self._saddle.solve_roughly(self._b(top, target), goal, skipped)
        return self._solution(x, top, target), level

    @property
    def well_conditioned(self) -> bool:
        """Whether the system of one example is regular, with no small eigenvalue."""
        return self._saddle.well_conditioned

    @property
    def resolved_cheaply(self) -> Array:
        """The same for each example, but its system may have a null space."""
        return self._saddle.first_spectrum.resolved.reshape(self.active.shape[1:])

    @property
    def singular(self) -> Array:
        """Marks the examples in which the cheap factors find a null space."""
        return self._saddle.singular.reshape(self.active.shape[1:])

    @property
    def regular(self) -> bool:
        """Whether it surely has one solution, however ill-conditioned it is."""
        return self._saddle.spectrum.regular

    def estimate(
        self, top: Array, target: Array, start: Point | None, wanted: Array | bool = True
    ) -> Point:
        """One unchecked step from `start`: about eight digits on a well-conditioned system."""
        x = self._saddle.estimate(self._b(top, target), self._unknowns(start), wanted)
        return self._solution(x, top, target)

    def solve_least_norm(self, top: Array, target: Array) -> Point:
        """The least-squares solution of least norm, for vectors or for each of their columns."""
        x = self._saddle.solve_least_norm(self._right_hand_side(top, target))
        return self._solution(x, top, target)

    def refine_fully(self, top: Array, target: Array, point: Point) -> Point:
        """A nearly exact solution, made as accurate as float64 allows."""
        x = self._saddle.refine_fully(self._right_hand_side(top, target), self._unknowns(point))
        return self._solution(x, top, target)

    def null_direction(self, cheaply: bool = False) -> Point | None:
        """A random direction in which the solution is not determined, or None if it is unique.

        `cheaply` makes do with the first factors, and gives zero for an example that has none.
        """
        vector = (self._saddle.first_spectrum if cheaply else self._saddle.spectrum).null_vector
        return None if vector is None else self._direction(vector)

    def loose_direction(self) -> Point | None:
        """Cheaper than `null_direction`, but it may be one that is determined, only faintly."""
        return None if self.well_conditioned else self._direction(self._saddle.near_null_part)

    @cached_property
    def softest_direction(self) -> Array:
        """The direction of z that K resists least, by inverse iteration."""
        return self._direction(self._saddle.inverse_iteration(_INVERSE_STEPS)).z

    @cached_property
    def least_curvature(self) -> Array:
        """For each example, the least |v'Pv| / v'diag(P)v over the v that keep the active groups.

        With R = √diag(P), it is 1 over the largest eigenvalue of R K⁻¹ R, by power iteration. It
        is zero if a free variable has a negative curvature of its own, which can only be rounding.
        """
        structure = self._structure
        root, no_target = np.sqrt(np.abs(structure.P_diagonal)), np.zeros(structure.shape)
        # Every example starts from the same random vector, with zeros where it has no curvature.
        vector = (np.random.default_rng(0).standard_normal(structure.n) * np.sign(root).T).T
        for _ in range(_INVERSE_STEPS):
            vector /= np.linalg.norm(vector, axis=0) + TINY
            vector = root * self.estimate(root * vector, no_target, None).z
        curves_down = ((structure.P_diagonal < 0) & ~self._fixed).any(axis=0)
        return ~curves_down / (np.linalg.norm(vector, axis=0) + TINY)

    def _b(self, top: Array, target: Array, magnitudes: bool = False) -> Array:
        """K's right-hand side, once the bounds are eliminated and the rows are scaled.

        With `magnitudes`, each entry is instead the sum of the magnitudes of its terms.
        """
        structure, n = self._structure, self._structure.n
        target = as_columns(target)
        b = np.concatenate([as_columns(top), target[n:]])
        if self._bound_stiffness is not None:
            b[:n] += self._bound_stiffness * target[:n]
        fixed = np.zeros(b.shape)
        np.multiply(target[:n], as_columns(self._fixed), out=fixed[:n])
        b = np.abs(b) if magnitudes else b
        if np.count_nonzero(fixed):
            b += structure.abs_K @ np.abs(fixed) if magnitudes else -(structure.K @ fixed)
        return b[self._rows] * self._scaling

    def _right_hand_side(self, top: Array, target: Array) -> RightHandSide:
        return RightHandSide(self._b(top, target), self._b(top, target, magnitudes=True))

    def _unknowns(self, point: Point | None) -> Array:
        """A point as a vector x of K's unknowns. None stands for zero."""
        if point is None:
            return np.zeros_like(self._scaling)
        return as_columns(point.unknowns[self._rows]) * self._inverse_scaling

    def _solution(self, x: Array, top: Array, target: Array) -> Point:
        """The point for a solution x of K, with the shapes of `top` and `target`."""
        fixed_z = as_columns(target)[: self._structure.n] * as_columns(self._fixed)
        z, y = self._point(x, fixed_z, as_columns(top))
        return Point(z.reshape(top.shape), y.reshape(target.shape))

    def _direction(self, x: Array) -> Point:
        """The direction for a null vector x of K."""
        z, y = self._point(x, 0.0, 0.0)
        return Point(z.reshape(self._fixed.shape), y.reshape(self.active.shape))

    def _point(self, x: Array, fixed_z: Array | float, top: Array | float) -> Point:
        """Undoes the scaling, and restores the fixed variables and the bounds' multipliers."""
        structure, n = self._structure, self._structure.n
        y = np.zeros((structure.shape[0], x.shape[1]))
        y[self._rows] = x * self._scaling
        y[:n] += fixed_z
        # The rows' multipliers are already in place. A bound's is what stationarity still lacks.
        z, at_bound = y[:n].copy(), as_columns(self.active[:n])
        y[:n] = (top - (structure.K @ y)[:n]) * at_bound if np.count_nonzero(at_bound) else 0.0
        return Point(z, y)


def reduced_system(
    structure: Structure, active: Array, factoriser: Factoriser, softness: Array | None = None
) -> ReducedSystem:
    """The system that an earlier call kept, with its factors, or else a new one."""
    kept = cache.find(*_cache_key(structure, active, softness, factoriser.name))
    return kept or ReducedSystem(structure, active, softness, factoriser)


def _cache_key(
    structure: Structure, active: Array, softness: Array | None, name: str
) -> tuple[Hashable, list[Array]]:
    return (ReducedSystem, structure.serial, name), [x for x in (active, softness) if x is not None]


def _iterated(
    saddle: Callable[[Levels], Saddle], levels: Levels, K: Operator, primal: int, steps: int
) -> Saddle | None:
    """One that iterates in place of its first factorisation, if the probe of K's rank converges.

    So the choice depends on K alone, and the backward pass makes it alike without the cache.
    """
    for preconditioned in (True, False) if steps else ():
        own_levels, inverse = iterating_first(levels, K, primal, steps, preconditioned)
        trial = saddle(own_levels)
        if not np.isfinite(trial.near_null_part).all():
            break
        # A preconditioner would tilt the projection onto a null space.
        if trial.well_conditioned or not preconditioned:
            inverse.steps *= _LATER_STEPS
            return trial
    return None


def _keeps_pattern(live: Array, fill: Fill, name: str) -> bool:
    """Whether a sparse K should be `_blanked` and not `_compact`.

    QDLDL can then reuse one ordering for every active set, but pays for the fill of the dead rows.
    Several examples have no choice, since their active sets differ.
    """
    length = fill.column_length
    uses_qdldl = name == "qdldl" or (name == "auto" and fill.suits_qdldl)
    least_share = _LIVE_IF_THIN if length < 2 * THIN else _LIVE_IF_THICK
    pays = fill.operations < _CHEAP_OPERATIONS or np.count_nonzero(live) > least_share * len(live)
    return live.ndim > 1 or (uses_qdldl and bool(pays))


def _blanked(structure: Structure, live: Array, diagonal: Array | None) -> Operator:
    """K on the full pattern. A dead unknown's row is zero but for a diagonal entry of ±1."""
    sparsity, added = structure.pattern.kkt.sparsity, 1.0 - live
    added[structure.n :] *= -1
    if diagonal is not None:
        added += diagonal * live
    both_live = live.take(sparsity.rows, axis=0) & live.take(sparsity.columns, axis=0)
    values = structure.K.data * both_live
    values[sparsity.diagonal] += added
    return with_values(structure.K, values)


def _compact(structure: Structure, rows: Array, diagonal: Array) -> Operator:
    """K of one example, with only the live unknowns, the `rows`, to which `diagonal` is added."""
    if structure.dense:
        return _from_dense(structure, rows, diagonal)
    # Slicing a matrix of the entries' sources keeps the zeros that complete the diagonal.
    full = structure.pattern.kkt
    K = full.sparsity.matrix(full.source)[rows][:, rows]
    K.sort_indices()
    K.data = structure.entries_at(K.data)
    K.data[entry_rows(K, np.int32) == K.indices] += diagonal
    return K


def _from_dense(structure: Structure, rows: Array, diagonal: Array) -> Operator:
    """The same for dense matrices. With far more rows than variables, K is sparse even so."""
    n, size = structure.n, len(rows)
    free, active = rows[rows < n], rows[rows >= n] - n
    P, M, primal = structure.P[np.ix_(free, free)], structure.M[np.ix_(active, free)], len(free)
    if size > _SMALL_SYSTEM and P.size + 2 * M.size < FILLED * size**2:
        K, each = sp.block_array([[sp.coo_array(P), sp.coo_array(M.T)], [M, None]]), np.arange(size)
        entries = np.append(K.data, diagonal), np.append(K.row, each), np.append(K.col, each)
        return csr_from_entries(*entries, K.shape)
    K = np.diag(diagonal)
    K[:primal, :primal] += P
    K[primal:, :primal], K[:primal, primal:] = M, M.T
    return K


def _balance(softness: Array) -> float:
    """A factor b ≤ 1 for z, and 1/b for y, that centres the softnesses on 1 if they are small.

    It turns P into b²P and each softness into softness/b², and leaves M alone. Without it, the
    small softnesses that large multipliers have would be lost below the regularisation.
    """
    soft = softness[softness > 0]
    centre = np.sqrt(soft.min() * soft.max()) if soft.size else 1.0
    return float(nearest_power_of_two(np.sqrt(np.clip(centre, _MIN_CENTRE, 1.0))))


def _has_small_rows(structure: Structure, live: Array) -> bool:
    """Whether a row has lost all its large entries with the unknowns that are dead."""
    sums = (structure.abs_K @ (1.0 * live)) * live
    return bool(np.count_nonzero((sums < 1 / EVEN) & (sums > 0)))


def _rescaled(K: Operator, shape: Shape) -> tuple[Operator, Array]:
    """Ruiz's iteration on the rows of K that are far off. Gives K, and the factors."""
    scaling = ones = np.ones(shape)
    for _ in range(_RESCALE_PASSES):
        abs_K = absolute(K)
        sums, maxima = abs_K @ ones, row_maxima(abs_K)
        too_small, too_large = (maxima < 1 / EVEN) & (maxima > 0), maxima > EVEN
        # An example of a bundle is rescaled only if it would be when alone.
        needs_pass = (((sums < 1 / EVEN) & (sums > 0)) | too_large).any(axis=0)
        if not needs_pass.any():
            break
        uneven = (too_small | too_large) & needs_pass
        wanted = nearest_power_of_two(np.where(uneven, maxima, 1.0) ** -0.5)
        step = np.minimum(wanted, _MAX_RESCALE / scaling)
        K, scaling = scaled(K, step, step), scaling * step
    return K, scaling
