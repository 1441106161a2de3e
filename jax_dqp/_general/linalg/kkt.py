"""The reduced KKT system of an active set, with the variables at a bound removed."""

from collections.abc import Hashable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from jax_dqp._core.problem import Array, Operator
from jax_dqp._core.rounding import FLOAT32_ROUNDING, resolution
from jax_dqp._core.runtime import cache
from jax_dqp._core.tolerances import EVEN, NOISE, TINY
from jax_dqp._general.linalg.factor import Factoriser, levels_for
from jax_dqp._general.linalg.fill import THICK, THIN, Fill
from jax_dqp._general.linalg.saddle import Saddle
from jax_dqp._general.operators import absolute, add_to_entries, entry_rows, row_maxima, scaled
from jax_dqp._general.prepare.reduction import Point
from jax_dqp._general.prepare.scaling import nearest_power_of_two
from jax_dqp._general.prepare.structure import Structure

_MAX_RESCALE = 2.0**20  # A row that needs more holds only rounding.
_RESCALE_PASSES = 4  # Each takes the root of the imbalance.
# The share of live rows above which blanking pays, with little fill and with much.
_LIVE_IF_THIN, _LIVE_IF_THICK = 0.2, 0.8
_MIN_CENTRE = 1e-6  # Keeps P itself well above the regularisation.
_INVERSE_STEPS = 3  # Enough for the order of magnitude of the least curvature.


class Step(NamedTuple):
    point: Point
    drift: Point | None  # If the equations conflict: the direction in which they push the point.


class ReducedSystem:
    """Pz + force(y) = top; activity(z) - softness·y = target where `held`, and elsewhere y = 0."""

    def __init__(
        self, structure: Structure, held: Array, softness: Array | None, factoriser: Factoriser
    ) -> None:
        n = structure.n
        self._structure, self.held, self._softness = structure, held, softness
        self._name = factoriser.name
        diagonal = np.zeros(structure.shape)
        self._fixed = held[:n]
        if softness is not None:
            # A soft bound is a spring on its variable; a soft row keeps its multiplier.
            self._fixed = held[:n] & (softness[:n] == 0)
            springs = np.flatnonzero(held[:n] & ~self._fixed)
            diagonal[springs], diagonal[n:] = 1 / softness[springs], -softness[n:]
        self._stiffness = diagonal[:n, None] if softness is not None else None
        live = np.concatenate([~self._fixed, held[n:]])

        fill = None if structure.dense else structure.pattern.fill
        if fill is not None and _keeps_pattern(live, fill, factoriser.name):
            self._rows: Array | slice = slice(None)
            K, primal = _blanked(structure, live, diagonal), n
        else:
            self._rows = np.flatnonzero(live)
            K, primal = _compact(structure, self._rows, diagonal), int(live[:n].sum())
        even = structure.evenly_curved and softness is None and not self._fixed.any()
        scale = np.ones(live[self._rows].shape)
        if softness is not None:
            balance = _balance(softness)
            scale[:primal], scale[primal:] = balance, 1 / balance
            K = scaled(K, scale, scale)
        magnitudes = None
        if not even:
            K, magnitudes, further = _rescaled(K, np.ones(scale.shape))
            scale *= further
        self._scale = _columns(scale * live[self._rows])
        self._inverse_scale = _columns(live[self._rows] / scale)
        # Rows that are dependent but for an angle θ leave K an eigenvalue of about θ².
        noise = max(NOISE, resolution(min(structure.rounding, FLOAT32_ROUNDING)) ** 2)
        levels = levels_for(factoriser.name, K, fill)
        self._saddle = Saddle(K, magnitudes, primal, levels, factoriser.slots, noise)

    @property
    def nbytes(self) -> int:
        return self._saddle.nbytes + 4 * self._scale.nbytes  # The scales, and about two more.

    def keep(self) -> None:
        """For the backward pass, and for a later solve with the same matrices and active set."""
        cache.cached(*_key(self._structure, self.held, self._softness, self._name), lambda: self)

    def holding(self, held: Array, factoriser: Factoriser) -> "ReducedSystem":
        """The system of another active set, whose added constraints are hard."""
        softness = None if self._softness is None else self._softness * self.held
        return reduced_system(self._structure, held, factoriser, softness)

    def solve_plainly(
        self, top: Array, target: Array, start: Point | None = None
    ) -> tuple[Point, Array]:
        """For a stack: the solutions, and which systems are regular enough for that."""
        x, solved = self._saddle.solve_plainly(*self._equations(top, target), self._unknowns(start))
        return self._solution(x, top, target), solved

    def solve(
        self, top: Array, target: Array, start: Point | None = None, hasty: bool = False
    ) -> Step:
        """The least-squares solution nearest `start`."""
        rhs, terms = self._equations(top, target)
        x, leftover, *_ = self._saddle.solve(rhs, terms, self._unknowns(start), hasty)
        drift = None
        if leftover is not None:
            dz, dy = self._direction(leftover)
            drift = Point(dz, -dy)
        return Step(self._solution(x, top, target), drift)

    def estimate(self, top: Array, target: Array, start: Point | None) -> Point:
        """One unchecked step from `start`: about eight digits on a well-conditioned system."""
        x = self._saddle.estimate(self._equations(top, target)[0], self._unknowns(start))
        return self._solution(x, top, target)

    def solve_least_norm(self, top: Array, target: Array) -> Point:
        """The least-squares solution of least norm, for one right-hand side or a column each."""
        x = self._saddle.solve_least_norm(*self._equations(top, target))
        return self._solution(x, top, target)

    def polish(self, top: Array, target: Array, point: Point) -> Point:
        x = self._saddle.polish(*self._equations(top, target), self._unknowns(point))
        return self._solution(x, top, target)

    def null_direction(self) -> Point | None:
        """A random direction in which the solution is not determined, if there is one."""
        vector = self._saddle.null_vector()
        return None if vector is None else self._direction(vector)

    def loose_direction(self) -> Point | None:
        """The same, but cheaper: one in which it is not determined, or only faintly."""
        return self._direction(self._saddle.remnant) if self._saddle.remnant.any() else None

    @cached_property
    def softest_direction(self) -> Array:
        """The direction of z that K resists least, by inverse iteration."""
        z = self._point(self._saddle.inverse_iteration(_INVERSE_STEPS), 0.0, 0.0).z
        return z.reshape(self._structure.curvature.shape)

    @cached_property
    def least_curvature(self) -> Array:
        """The least |v'Pv| / v'diag(P)v along the held constraints, by inverse iteration."""
        structure = self._structure
        root, nothing = np.sqrt(np.abs(structure.curvature)), np.zeros(structure.shape)
        vector = (np.random.default_rng(0).standard_normal(structure.n) * np.sign(root).T).T
        for _ in range(_INVERSE_STEPS):
            vector /= np.linalg.norm(vector, axis=0) + TINY
            vector = root * self.estimate(root * vector, nothing, None).z
        return 1 / (np.linalg.norm(vector, axis=0) + TINY)

    def _equations(self, top: Array, target: Array) -> tuple[Array, Array]:
        """The right-hand sides once the fixed variables are moved over, and their terms' size."""
        structure, n = self._structure, self._structure.n
        top, target = _columns(top), _columns(target)
        rhs = np.concatenate([top, target[n:]])
        if self._stiffness is not None:
            rhs[:n] += self._stiffness * target[:n]
        terms = np.abs(rhs)
        fixed_z = target[:n] * _columns(self._fixed)
        if fixed_z.any():
            rhs -= np.concatenate([structure.P @ fixed_z, structure.M @ fixed_z])
            terms += np.concatenate([part @ np.abs(fixed_z) for part in structure.magnitudes[:2]])
        return rhs[self._rows] * self._scale, terms[self._rows] * self._scale

    def _unknowns(self, point: Point | None) -> Array:
        if point is None:
            return np.zeros_like(self._scale)
        x = np.concatenate([point.z, point.y[self._structure.n :]])
        return _columns(x[self._rows]) * self._inverse_scale

    def _solution(self, x: Array, top: Array, target: Array) -> Point:
        fixed_z = _columns(target)[: self._structure.n] * _columns(self._fixed)
        z, y = self._point(x, fixed_z, _columns(top))
        return Point(z.reshape(top.shape), y.reshape(target.shape))

    def _point(self, x: Array, fixed_z: Array | float, top: Array | float) -> Point:
        structure, n = self._structure, self._structure.n
        y = np.zeros((structure.shape[0], x.shape[1]))
        y[self._rows] = x * self._scale
        z = y[:n] + fixed_z
        # A bound's multiplier is whatever stationarity still lacks.
        if self.held[:n].any():
            y[:n] = (top - structure.P @ z - structure.Mt @ y[n:]) * _columns(self.held[:n])
        else:
            y[:n] = 0.0
        return Point(z, y)

    def _direction(self, x: Array) -> Point:
        z, y = self._point(x, 0.0, 0.0)
        return Point(z[:, 0], y[:, 0])


def reduced_system(
    structure: Structure, held: Array, factoriser: Factoriser, softness: Array | None = None
) -> ReducedSystem:
    """The system that an earlier call kept, or a new one."""
    kept = cache.find(*_key(structure, held, softness, factoriser.name))
    return kept or ReducedSystem(structure, held, softness, factoriser)


def _key(
    structure: Structure, held: Array, softness: Array | None, name: str
) -> tuple[Hashable, list[Array]]:
    return (ReducedSystem, structure.serial, name), [held] if softness is None else [held, softness]


def _columns(vectors: Array) -> Array:
    return vectors[:, None] if vectors.ndim == 1 else vectors


def _keeps_pattern(live: Array, fill: Fill, name: str) -> bool:
    """Whether blanking rows beats removing them: one ordering then serves every active set.

    It pays for the fill of all the rows, so the more there is, the more of them must be live.
    """
    if live.ndim > 1:
        return True
    length = fill.column_length
    if name != "qdldl" and (name != "auto" or length >= THICK):
        return False
    return bool(live.mean() > (_LIVE_IF_THIN if length < 2 * THIN else _LIVE_IF_THICK))


def _blanked(structure: Structure, live: Array, diagonal: Array) -> Operator:
    """The full pattern, with the identity in place of the rows and columns that are not live."""
    sparsity, _ = structure.pattern.kkt
    values = structure.kkt * (
        live.take(sparsity.rows, axis=0) & live.take(sparsity.columns, axis=0)
    )
    diagonal = diagonal * live
    diagonal[: structure.n] += ~live[: structure.n]
    diagonal[structure.n :] -= ~live[structure.n :]
    add_to_entries(values, sparsity.diagonal, diagonal)
    return sparsity.matrix(values)


def _compact(structure: Structure, rows: Array, diagonal: Array) -> Operator:
    if structure.dense:
        P, M, n = structure.P, structure.M, structure.n
        free, held = rows[rows < n], rows[rows >= n] - n
        K, k = np.diag(diagonal[rows]), len(free)
        K[:k, :k] += P[free][:, free]
        K[k:, :k] = M[held][:, free]
        K[:k, k:] = K[k:, :k].T
        return K
    sparsity, source = structure.pattern.kkt
    K = sparsity.matrix(source)[rows][:, rows]
    K.sort_indices()
    K.data = structure.values_at(K.data)
    K.data[entry_rows(K) == K.indices] += diagonal[rows]
    return K


def _balance(softness: Array) -> float:
    """A unit for z, and its inverse for y, that centres the softnesses on 1.

    Otherwise large multipliers push the smallest ones below the regularisation.
    """
    soft = softness[softness > 0]
    centre = np.sqrt(soft.min() * soft.max()) if soft.size else 1.0
    return float(nearest_power_of_two(np.sqrt(np.clip(centre, _MIN_CENTRE, 1.0))))


def _rescaled(K: Operator, ones: Array) -> tuple[Operator, Operator, Array]:
    """Equilibrates again: removing variables can leave a row with only its small entries."""
    scale, magnitudes = ones, absolute(K)
    for _ in range(_RESCALE_PASSES):
        sums = magnitudes @ ones
        faint = (sums < 1 / EVEN) & (sums > 0)
        if not (faint | (sums > EVEN)).any():  # The sums bound the maxima, and cost less.
            break
        norms = row_maxima(magnitudes)
        doubtful = (faint | (norms > EVEN)).any(axis=0)
        if not doubtful.any():
            break
        uneven = (((norms < 1 / EVEN) & (norms > 0)) | (norms > EVEN)) & doubtful
        step = nearest_power_of_two(np.where(uneven, norms, 1.0) ** -0.5)
        step = np.minimum(step, _MAX_RESCALE / scale)
        K, scale = scaled(K, step, step), scale * step
        magnitudes = absolute(K)
    return K, magnitudes, scale
