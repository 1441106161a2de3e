"""Solves Kx = b for the symmetric saddle-point matrix K of `kkt.py`, even if K is singular.

What is factorised is K_δ = K + diag(δ₁I, -δ₂I), which is never singular. Iterative refinement,

    x ← x + K_δ⁻¹(b - Kx),

then removes δ. Along an eigenvalue λ of K, a step multiplies the error by about δ / (δ + |λ|). So
it converges fast where |λ| ≫ δ, and leaves the null space alone, as a least-squares solution must.

That fails for an eigenvalue that is near δ or below it, but not zero. A *level* is one choice of
factorisation and δ, and `rank.py` tells whether it *resolves* K, which then has no such eigenvalue.
The first level is cheap and resolves most systems. The others are made only if it does not.

Vectors have shape (size, columns). For one example the columns are right-hand sides. For several
they are the examples, each with its own K, and only the first level is used. An *error* is a
backward error: the largest entry of |b - Kx| / (|K||x| + the scale of b + a floor).
"""

import threading
from typing import NamedTuple

import numpy as np

from jax_dqp._core.problem import Array, Operator, largest, peak
from jax_dqp._core.runtime import cache
from jax_dqp._core.runtime.lazy import cached_property
from jax_dqp._core.tolerances import (
    FLOOR,
    LEAST_SQUARES_CONVERGED,
    LINEAR_ACCEPTED,
    LINEAR_CONVERGED,
    NEAR,
    TINY,
)
from jax_dqp._general.linalg import rank
from jax_dqp._general.linalg.factor import Inverse, Level, Levels, factorised
from jax_dqp._general.linalg.krylov import Krylov
from jax_dqp._general.linalg.ldl import Slots
from jax_dqp._general.linalg.residual import PreciseResidual
from jax_dqp._general.operators import absolute

# The most steps of a refinement. They gain six digits along an eigenvalue as small as δ.
_STEPS = 20
# How often a least-squares solve starts again from its result, to remove the first run's rounding.
_RESTARTS = 3
# Refinement stops once a step leaves more than this fraction of the error. An eigenvalue of δ
# leaves a half.
_SLOW = 0.7
# The same for the steps with a precise residual, which have no next level to turn to.
_STALLED = 0.9
# Conflicting equations make x about 1/δ along the null space, which leaves an error of only δ. So
# an error proves that there is a solution only if it is well below δ, by this fraction.
_BLOWN_UP = 0.02
# Iterations lower a norm, and the error is the largest entry. So they aim this much further.
_OVERSHOOT = 4
# The least fraction of the equations that counts as a part, where it is far smaller than the rest.
_SMALL_PARTS = 0.02
# From the error at which refinement ends, this factor leads to float64's epsilon.
_LAST_DIGITS = 1e-2


class RightHandSide(NamedTuple):
    """b, and for each entry the sum of the magnitudes of what was added up to get it."""

    b: Array
    scale: Array


class SaddleSolution(NamedTuple):
    """An x, and how it was reached."""

    x: Array
    leftover: Array | None  # From a least-squares solve: the part of b that no x can meet.
    errors: Array  # Of each column, for b less the leftover.
    level: Level

    @property
    def error(self) -> float:
        return float(self.errors.max())


class Saddle:
    """An equilibrated K with its factorisations, each made when it is first needed.

    The first arguments are those of `rank.Blocks`. Threads may share one `Saddle`.
    """

    def __init__(
        self, K: Operator, primal: int, row_rounding: Array | float, levels: Levels, slots: Slots
    ) -> None:
        self._K, self._primal, self._row_rounding = K, primal, row_rounding
        self._levels, self._slots = levels, slots
        self._inverses: dict[Level, Inverse] = {}
        self._spectra: dict[Level, rank.Spectrum] = {}
        self._lock = threading.RLock()

    @property
    def nbytes(self) -> int:
        """Counts K, its indices and |K|, and the factors made so far."""
        factors = sum(getattr(inverse, "nbytes", 0) for inverse in list(self._inverses.values()))
        return 3 * self._K.data.nbytes + factors

    def solve(self, rhs: RightHandSide, start: Array, hasty: bool = False) -> SaddleSolution:
        """For one example, the least-squares solution that has the null-space part of `start`.

        Its residual is small, but unless K is `well_conditioned` that says little of its error. A
        `hasty` solve makes do with the first level, since the next can cost a hundred times more.
        """
        first = self._levels.first
        refined = self._refine(first, rhs, start)
        proved = _proves_solution(refined).all()
        if proved and not hasty and self.singular.all():
            # Each step moved x along the null space by its rounding over δ, which is enough to give
            # a small multiplier the wrong sign.
            return refined._replace(x=self._with_null_part_of(start, first, refined.x))
        if proved or (hasty and not self.first_spectrum.resolved):
            return refined
        found = self._finished(refined if self._level is first else None, self._level, rhs, start)
        if found.error <= LINEAR_ACCEPTED or hasty or self._level is not first:
            return found
        # The first level resolves K, but it does not pivot, and its factors may be inaccurate.
        stable = self._finished(None, self._levels.stable, rhs, start)
        return min(found, stable, key=lambda solution: solution.error)

    def confirm(self, rhs: RightHandSide, start: Array, x: Array) -> tuple[Array, bool]:
        """The result x of `solve`, corrected if its residual hid an error, and whether it is right.

        That takes a level that resolves K. If K is regular, the next correction must be small too.
        """
        if self.well_conditioned:
            return x, True
        level = self._level
        spectrum = self._spectrum(level)
        resolved = bool(spectrum.resolved)
        if spectrum.regular:
            x, correction = self._refine_precisely(level, rhs.b, x)
            return x, correction <= NEAR
        if level is self._levels.first:
            return x, resolved
        found = self._finished(None, level, rhs, start)
        return found.x, resolved and found.error <= LINEAR_ACCEPTED

    def solve_cheaply(
        self, rhs: RightHandSide, start: Array, least_norm: Array | bool
    ) -> tuple[Array, Array]:
        """`solve`, or K⁺b if `least_norm`, by the first level, and a mask of where it is right."""
        first, resolved, singular = self._levels.first, self.first_spectrum.resolved, self.singular
        x, _, errors, _ = self._finished(None, first, rhs, start)
        # A small eigenvalue that is not zero would hide an error from the residual.
        clear = self.well_conditioned or singular | ~self.near_null_part.any(axis=0)
        if np.count_nonzero(singular & least_norm):
            x = x - self._null_part(first, x * (singular & least_norm))
        return x, resolved & clear & (errors <= LINEAR_ACCEPTED)

    def estimate(self, b: Array, start: Array, wanted: Array | bool) -> Array:
        """One unchecked step of refinement from `start`, in the `wanted` columns."""
        inverse = self._inverse(self._levels.first) if b.size else np.copy
        return start + inverse(np.where(wanted, b - self._K @ start, 0.0))

    def solve_roughly(self, b: Array, goal: float, skipped: int) -> tuple[Array, int]:
        """An x whose residual is `goal` times b, or else the best one, and the number of its level.

        It tries the levels for Newton's steps in turn, after those that are `skipped`.
        """
        allowed, tried = goal * self._block_peaks(b) + LINEAR_CONVERGED * largest(b) + TINY, []
        for number, level in list(enumerate(self._levels.for_steps))[skipped:]:
            inverse, x, residual, size = self._inverse(level), 0 * b, b, np.inf
            while True:
                x = x + inverse(residual)
                residual, previous = b - self._K @ x, size
                size = largest(self._block_peaks(residual) / allowed)
                if size <= 1:
                    return x, number
                if not size < previous / 10:
                    break
            rounding = LINEAR_CONVERGED * self._block_peaks(self._abs_K @ np.abs(x))
            if (self._block_peaks(residual) <= allowed + rounding).all():  # No level does better.
                return x, number
            tried.append((np.nan_to_num(size, nan=np.inf), number, x))
        _, number, x = min(tried)
        return x, number

    def solve_least_norm(self, rhs: RightHandSide) -> Array:
        """K⁺b, for the pseudoinverse K⁺ of one example."""
        zero = np.zeros_like(rhs.b)
        if self.first_spectrum.resolved:
            found = self.solve(rhs, zero)
        else:
            found = self._finished(None, self._level, rhs, zero)
        if self.well_conditioned:
            return found.x
        null_vector, resolved = self.spectrum
        if not resolved:  # A small eigenvalue may be a true one, and then its part of x matters.
            return found.x
        if null_vector is None:
            return self._refine_precisely(self._level, rhs.b, found.x)[0]
        # A level that could not converge to x cannot converge to its projection either.
        return found.x - self._null_part(found.level, found.x)

    def refine_fully(self, rhs: RightHandSide, x: Array) -> Array:
        """Drives the error of a nearly exact x down to rounding."""
        if not rhs.b.size:
            return x
        if isinstance(inverse := self._inverse(self._level), Krylov):
            return x + inverse(rhs.b - self._K @ x, _LAST_DIGITS)
        return self._refine_precisely(self._level, rhs.b, x)[0]

    @cached_property
    def near_null_part(self) -> Array:
        """For each example, `rank.first_look` at the first level."""
        probe = self._random_vectors()
        if not probe.size:  # LAPACK prints an error for an empty matrix.
            return probe
        return rank.first_look(self._step(self._levels.first), probe)

    @cached_property
    def well_conditioned(self) -> bool:
        """Whether every eigenvalue of every example's K is well above the first level's δ."""
        return not self.near_null_part.any()

    @cached_property
    def first_spectrum(self) -> rank.Spectrum:
        """An example is resolved if each of its eigenvalues is zero, or not below the first δ."""
        return self._spectrum(self._levels.first)

    @cached_property
    def singular(self) -> Array:
        null_vector, resolved = self.first_spectrum
        return resolved & (null_vector is not None and null_vector.any(axis=0))

    @property
    def spectrum(self) -> rank.Spectrum:
        """That of one example's K, at the first level that resolves it."""
        return self._spectrum(self._level)

    def inverse_iteration(self, steps: int) -> Array:
        """A random vector, turned towards the direction of z that K resists least."""
        level = self._levels.first if self.first_spectrum.resolved.any() else self._level
        x = self._random_vectors()
        for _ in range(steps if x.size else 0):
            x[self._primal :] = 0.0
            x = self._inverse(level)(x / (peak(x) + TINY))
        return x

    def _random_vectors(self) -> Array:
        """A new array that has the same fixed, normally distributed column for each example."""
        size = self._K.shape[0]
        column = cache.cached(
            (Saddle, size), [], lambda: np.random.default_rng(0).standard_normal((size, 1))
        )
        return column.repeat(len(self._slots), axis=1)

    @cached_property
    def _abs_K(self) -> Operator:
        return absolute(self._K)

    @cached_property
    def _level(self) -> Level:
        """The first level that resolves K. If none does, the stable one."""
        first, stable, others, _ = self._levels
        chosen = next((x for x in (first, *others) if self._spectrum(x).resolved), stable)
        with self._lock:  # The levels that failed are not used again, and their factors are large.
            self._inverses = {x: f for x, f in self._inverses.items() if x in (first, chosen)}
        return chosen

    def _inverse(self, level: Level) -> Inverse:
        with self._lock:
            if level not in self._inverses:
                self._inverses[level] = factorised(self._K, self._primal, level, self._slots)
            return self._inverses[level]

    def _spectrum(self, level: Level) -> rank.Spectrum:
        is_first = level is self._levels.first
        if is_first and self.well_conditioned:
            return rank.Spectrum(None, np.ones(len(self._slots), dtype=bool))
        with self._lock:
            if level not in self._spectra:
                inverse, near_null = self._inverse(level), self.near_null_part
                if not is_first:
                    near_null = rank.first_look(self._step(level), self._random_vectors())
                blocks = rank.Blocks(self._K, self._abs_K, self._primal, self._row_rounding)
                self._spectra[level] = rank.spectrum(blocks, level, inverse, near_null)
            return self._spectra[level]

    def _step(self, level: Level) -> rank.Step:
        return rank.step_for(self._K, self._primal, level, self._inverse(level))

    def _null_part(self, level: Level, vectors: Array) -> Array:
        return rank.null_part(self._step(level), vectors)

    def _with_null_part_of(self, start: Array, level: Level, x: Array) -> Array:
        """x, moved along K's null space until it agrees with `start` there."""
        return x - self._null_part(level, x - start)

    def _block_peaks(self, vectors: Array) -> Array:
        """The largest entry among z's rows, and that among y's. They may differ by many orders."""
        return np.array([peak(vectors[: self._primal]), peak(vectors[self._primal :])])

    def _residual_scale(self, x: Array, rhs: RightHandSide, iterates: bool = False) -> Array:
        """|K||x| + the scale of b + a floor: what each entry of the residual is divided by.

        z and y may differ in size by many orders, so each block of equations has its own floor.
        Factors give the small parts of a block their own digits anyway. Iterations must be asked
        for those, so their floor follows the small parts.
        """
        scale = self._abs_K @ np.abs(x) + rhs.scale
        common_floor = LINEAR_ACCEPTED * scale.max(axis=0) + TINY
        for block in (scale[: self._primal], scale[self._primal :]):
            size = block.max(axis=0, initial=0.0)
            if iterates and block.size:
                size = np.minimum(size, np.quantile(block, _SMALL_PARTS, axis=0) / FLOOR)
            block += FLOOR * size + common_floor
        return scale

    def _finished(
        self, refined: SaddleSolution | None, level: Level, rhs: RightHandSide, start: Array
    ) -> SaddleSolution:
        """The best solution at one level. `refined` is that of `_refine`, if the caller has it."""
        if level is not self._levels.first and self._spectrum(level).regular:
            x, _ = self._refine_precisely(level, rhs.b, start)
            errors = peak((rhs.b - self._K @ x) / self._residual_scale(x, rhs))
            return SaddleSolution(x, None, errors, level)
        found, spectrum = refined or self._refine(level, rhs, start), self._spectrum(level)
        if spectrum.null_vector is None:
            return found
        if not _proves_solution(found).all():
            found = self._least_squares(level, rhs, start)
        if level is self._levels.first or not spectrum.resolved:
            return found
        # Beside the null space is a small eigenvalue, along which the residual hides an error.
        in_range = rhs.b if found.leftover is None else rhs.b - found.leftover
        x, _ = self._refine_precisely(level, in_range, found.x)
        return found._replace(x=self._with_null_part_of(found.x, level, x))

    def _refine(self, level: Level, rhs: RightHandSide, start: Array) -> SaddleSolution:
        """Refines each column until it converges or slows down. Gives its best x.

        A column stops on its own, so its result does not depend on the columns beside it.
        """
        if not rhs.b.size:
            return SaddleSolution(rhs.b, None, np.zeros(rhs.b.shape[1]), level)
        inverse, b, goal = self._inverse(level), rhs.b, LINEAR_CONVERGED
        iterates, has_start = isinstance(inverse, Krylov), np.count_nonzero(start)
        residual = b - self._K @ start if has_start else b
        if iterates and has_start:
            scale = self._residual_scale(start, rhs, iterates)
            x = start + _correction(inverse, residual, scale, goal)
        else:
            x = start + inverse(residual)
        scale = self._residual_scale(x, rhs, iterates)
        best_x, best_errors, running = start, np.array(np.inf), np.array(True)
        for _ in range(_STEPS):
            residual = b - self._K @ x
            errors = peak(residual / scale)
            improved = running & (errors < best_errors)
            running = running & (errors < _SLOW * best_errors) & (errors > goal)
            if not improved.all():
                x, errors = np.where(improved, x, best_x), np.where(improved, errors, best_errors)
            best_x, best_errors = x, errors
            if not np.count_nonzero(running):
                break
            x = x + _correction(inverse, residual * running, scale, goal)
        return SaddleSolution(x, None, errors, level)

    def _refine_precisely(self, level: Level, b: Array, x: Array) -> tuple[Array, float]:
        """Refines with residuals in extended precision. Gives x, and its last step over its size.

        A small eigenvalue hides x's error from the residual, and magnifies the residual's rounding.
        So the size of a step is the measure here, for z and for y apart.
        """
        residual, previous = PreciseResidual(self._K), np.inf
        for _ in range(2 * _STEPS):
            step = self._inverse(level)(residual(b, x))
            x = x + step
            floor = LINEAR_ACCEPTED * peak(x) + TINY
            change = largest(self._block_peaks(step) / (self._block_peaks(x) + floor))
            if not np.finfo(float).eps < change < _STALLED * previous:
                break
            previous = change
        return x, change

    def _least_squares(self, level: Level, rhs: RightHandSide, start: Array) -> SaddleSolution:
        """Solves Kx = b - leftover, where the leftover is b's projection onto the null space.

        K is symmetric, so the rest of b is in its range. What a solve leaves unmet then corrects
        the leftover. At the end, x gets back the null-space part of `start`.
        """
        leftover = self._null_part(level, rhs.b - self._K @ start)
        scale = rhs.scale + np.abs(leftover).max(axis=0)  # Its rounding reaches every equation.
        x, unmet, errors = start, leftover, np.full(start.shape[1], np.inf)
        running = np.ones(len(errors), dtype=bool)
        for _ in range(_RESTARTS + 1):
            in_range = rhs.b - leftover
            refined = self._refine(level, RightHandSide(in_range, scale), start)
            running &= refined.errors < errors
            x, unmet = np.where(running, refined.x, x), np.where(running, leftover, unmet)
            errors = np.where(running, refined.errors, errors)
            running &= errors > LEAST_SQUARES_CONVERGED
            if not running.any():
                break
            leftover = leftover + self._null_part(level, (in_range - self._K @ x) * running)
        return SaddleSolution(self._with_null_part_of(start, level, x), unmet, errors, level)


def _correction(inverse: Inverse, residual: Array, scale: Array, goal: float) -> Array:
    """K_δ⁻¹ times the residual. Iterations pay for each digit, so they gain only what it lacks."""
    if not isinstance(inverse, Krylov):
        return inverse(residual)
    # The rounding in the large equations must not draw them away from the small ones.
    lacking = residual * (np.abs(residual) > goal / _OVERSHOOT**2 * scale)
    return inverse(lacking, goal / (_OVERSHOOT * largest(residual / scale) + TINY))


def _proves_solution(refined: SaddleSolution) -> Array:
    """For each column, whether the error is so small that the equations cannot be in conflict."""
    return refined.errors <= min(LINEAR_ACCEPTED, _BLOWN_UP * refined.level.dual_delta)
