"""Solves Kx = b for the symmetric saddle-point matrix K of `kkt.py`, even if K is singular.

What is factorised is K_δ = K + δ·diag(I, -I), which is never singular. Iterative refinement,

    x ← x + K_δ⁻¹(b - Kx),

then removes δ. Along an eigenvalue λ of K, a step multiplies the error by about δ / (δ + |λ|). So
it converges fast where |λ| ≫ δ, and leaves the null space alone. With b = 0 the same iteration
therefore projects onto the null space, which is all that a least-squares solution needs.

What remains hard is an eigenvalue that is near δ or below it, but not zero. A *level* is one choice
of factorisation and δ, and it *resolves* K if K has no such eigenvalue. A solve moves on to the
next level, with a smaller δ, only if its residual says that it must. At the last it tries GMRES.

Vectors have shape (size, columns). For one example the columns are right-hand sides. For a bundle
they are its examples, each with its own K, and only the first level is used. An *error* is a
backward error: the largest entry of |b - Kx| / (|K||x| + the scale of b + a floor).
"""

import threading
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.sparse.linalg import LinearOperator, gmres

from jax_dqp._core.problem import Array, Operator, largest, peak
from jax_dqp._core.runtime import cache
from jax_dqp._core.tolerances import (
    FLOOR,
    LEAST_SQUARES_CONVERGED,
    LINEAR_ACCEPTED,
    LINEAR_CONVERGED,
    NOISE,
    NULL_PART,
    ROUGH,
    TINY,
)
from jax_dqp._general.linalg.factor import Inverse, Level
from jax_dqp._general.linalg.ldl import Slots
from jax_dqp._general.operators import absolute

# The most steps of a refinement, of a projection or of one run of GMRES. They gain six digits along
# an eigenvalue as small as δ. With fewer, more solves would need the next level's factorisation.
_STEPS = 20
# How often GMRES or a least-squares solve starts again from its result. The first run gains most,
# so more would only take longer, and with none its rounding would stay in the result.
_RESTARTS = 3
# Refinement stops once a step leaves more than this fraction of the error. A smaller value would
# give up on eigenvalues near δ, and a larger one spends steps on rounding.
_SLOW = 0.7
# The same for a projection and for the steps in long double, which have no next level to turn to.
_STALLED = 0.9
# Conflicting equations make x about 1/δ along the null space, which leaves an error of only δ. So
# an error proves a solution if it is below this fraction of δ. With more, a conflict could pass.
# With less, regular systems would be examined for a null space too.
_BLOWN_UP = 0.02
# A projection that turns a random vector, with entries of about 1, into one this large came from
# unstable factors. With less, true null vectors would be refused. With more, garbage could pass.
_UNSTABLE = 1e3
# A projection ends once its step, or its result, is this fraction of its input. Less is below
# rounding, and more would leave an error in least-squares solutions.
_PROJECTED = 1e-15
# The same for a first look at whether there is a null space, which needs only to pass NULL_PART.
_PROBED = NULL_PART / 10
# A run of GMRES ends once its residual has fallen to this fraction, so that two runs reach
# rounding. One run cannot gain much more in float64, and with less gain the restarts would not
# suffice.
_GMRES_GAIN = 1e-8
# It also ends at this error in each entry, which is the residual's own rounding. Below that it
# would wander in the null space, and above that it would leave digits behind.
_RESIDUAL_ROUNDING = 3e-17


class RightHandSide(NamedTuple):
    """b, and for each entry the sum of the magnitudes of what was added up to get it."""

    b: Array
    scale: Array


class SaddleSolution(NamedTuple):
    """The x of one example, and how it was reached."""

    x: Array
    leftover: Array | None  # From a least-squares solve: the part of b that no x can meet.
    error: float  # The largest over the columns, for b less the leftover.
    level: int = 0


class _Spectrum(NamedTuple):
    """What one level can tell about the small eigenvalues of K."""

    null_vector: Array | None  # A random vector that the level cannot tell from K's null space.
    resolved: bool  # There is no such vector, or it truly is a null vector.


class Saddle:
    """An equilibrated K with its factorisations, each made when it is first needed.

    The first `primal` rows are the semidefinite block. An eigenvalue below `noise` is known to be a
    zero. `abs_K` is |K|, if the caller has it already. Threads may share one `Saddle`.
    """

    def __init__(
        self,
        K: Operator,
        abs_K: Operator | None,
        primal: int,
        levels: list[Level],
        slots: Slots,
        noise: float = NOISE,
    ) -> None:
        self._K, self._abs_K, self._primal = K, abs_K, primal
        self._levels, self._slots, self._noise = levels, slots, noise
        self._inverses: dict[int, Inverse] = {}
        self._spectra: dict[int, _Spectrum] = {}
        self._lock = threading.RLock()

    @property
    def nbytes(self) -> int:
        """Counts K, its indices and |K|, and the factors made so far."""
        factors = sum(getattr(inverse, "nbytes", 0) for inverse in list(self._inverses.values()))
        return 3 * self._K.data.nbytes + factors

    def solve(self, rhs: RightHandSide, start: Array, hasty: bool = False) -> SaddleSolution:
        """For one example, the least-squares solution that has the null-space part of `start`.

        A `hasty` solve makes do with the first level, since the next can cost a hundred times more.
        """
        if not rhs.b.size:
            return SaddleSolution(rhs.b, None, 0.0)
        best = SaddleSolution(start, None, np.inf)
        for level, (_, delta) in enumerate(self._levels):
            is_last = level == len(self._levels) - 1
            refined = self._refine(level, rhs, start)
            if refined.error <= min(LINEAR_ACCEPTED, _BLOWN_UP * delta):
                return refined

            spectrum = self._spectrum(level)
            if spectrum.null_vector is None:  # K is regular, so only accuracy can be lacking.
                if refined.error <= LINEAR_ACCEPTED or is_last or hasty:
                    return refined
                continue
            if not spectrum.resolved:  # K may be regular, with eigenvalues too small for this δ.
                if hasty:
                    return refined
                if not is_last:
                    continue
                accelerated = self._refine_by_gmres(level, rhs, start)
                if self._truly_solves(accelerated, rhs):
                    return accelerated

            least_squares = self._least_squares(level, rhs, start)
            best = min(best, least_squares, key=lambda solution: solution.error)
            if least_squares.error <= LINEAR_ACCEPTED or hasty:
                break
        return best

    def solve_if_regular(self, rhs: RightHandSide, start: Array) -> tuple[Array, Array]:
        """For a bundle: x, and a mask of the examples that are regular and solved accurately.

        Only the first level is used. Another would factorise all again for the sake of a few.
        """
        x, errors = self._refine_columns(0, rhs, start, LINEAR_ACCEPTED)
        return x, (errors <= LINEAR_ACCEPTED) & ~self.near_null_part.any(axis=0)

    def estimate(self, rhs: RightHandSide, start: Array) -> Array:
        """One step of refinement from `start`, with no look at its error."""
        return start + self._inverse(0)(rhs.b - self._K @ start) if rhs.b.size else start

    def solve_least_norm(self, rhs: RightHandSide) -> Array:
        """K⁺b, for the pseudoinverse K⁺ of one example."""
        solution = self.solve(rhs, np.zeros_like(rhs.b))
        if not self.near_null_part.any():
            return solution.x
        if self.null_vector() is None:
            return self._refine_in_long_double(self._resolving_level, rhs.b, solution.x)
        # A level that could not converge to x cannot converge to its projection either.
        level = max(solution.level, self._resolving_level)
        # An unresolved small eigenvalue may be a true one, and then its part of x matters.
        if not self._spectrum(level).resolved:
            return solution.x
        return solution.x - self._null_part(level, solution.x)

    def refine_fully(self, rhs: RightHandSide, x: Array) -> Array:
        """Drives the error of a nearly exact x down to rounding, with every means there is."""
        if not rhs.b.size:
            return x
        level = self._resolving_level
        return self._refine_in_long_double(level, rhs.b, self._refine_by_gmres(level, rhs, x).x)

    @cached_property
    def near_null_part(self) -> Array:
        """For each example, a random vector's part along eigenvalues that are not well above δ.

        It is exactly zero if there are none, which makes it a cheap proof that K is regular.
        """
        probe = self._random_vectors()
        for _ in range(_RESTARTS + 1):
            if not probe.any():
                break
            probe -= self._inverse(0)(self._K @ probe)
            probe *= peak(probe) > NULL_PART
        return probe

    def null_vector(self) -> Array | None:
        """A random vector of the numerical null space of one example's K, or else None."""
        if not self.near_null_part.any():
            return None
        return self._spectrum(self._resolving_level).null_vector

    def inverse_iteration(self, steps: int) -> Array:
        """A random vector, turned towards the direction of z that K resists least."""
        needs_finer_level = self.near_null_part.any() and len(self._slots) == 1
        level, x = self._resolving_level if needs_finer_level else 0, self._random_vectors()
        for _ in range(steps if x.size else 0):  # LAPACK prints an error for an empty matrix.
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
    def _resolving_level(self) -> int:
        """The first level that resolves K, or else the last."""
        last = len(self._levels) - 1
        return next((level for level in range(last) if self._spectrum(level).resolved), last)

    def _inverse(self, level: int) -> Inverse:
        """The function that applies K_δ⁻¹. It gives NaN if the factorisation broke down."""
        with self._lock:
            if level not in self._inverses:
                factorise, delta = self._levels[level]
                shift = np.repeat([delta, -delta], [self._primal, self._K.shape[0] - self._primal])
                try:
                    self._inverses[level] = factorise(self._K, shift[:, None], self._slots)
                except RuntimeError:  # A zero pivot.
                    self._inverses[level] = lambda b: np.full_like(b, np.nan)
            return self._inverses[level]

    def _residual_scale(self, x: Array, rhs: RightHandSide) -> Array:
        """|K||x| + the scale of b + a floor: what each entry of the residual is divided by.

        z and y may differ in size by many orders, so each block of equations has its own floor.
        """
        if self._abs_K is None:
            self._abs_K = absolute(self._K)
        scale = self._abs_K @ np.abs(x) + rhs.scale
        common_floor = LINEAR_ACCEPTED * scale.max(axis=0) + TINY
        for block in (scale[: self._primal], scale[self._primal :]):
            block += FLOOR * block.max(axis=0, initial=0.0) + common_floor
        return scale

    def _truly_solves(self, solution: SaddleSolution, rhs: RightHandSide) -> bool:
        """Whether the error is small, and not just because a huge x has inflated its scale."""
        residual = np.abs(rhs.b - self._K @ solution.x).max(axis=0)
        small_beside_b = (residual <= ROUGH * rhs.scale.max(axis=0)).all()
        return bool(solution.error <= LINEAR_ACCEPTED and small_beside_b)

    def _refine(self, level: int, rhs: RightHandSide, start: Array) -> SaddleSolution:
        """Iterative refinement for one example, as far as it will go."""
        x, errors = self._refine_columns(level, rhs, start, LINEAR_CONVERGED)
        return SaddleSolution(x, None, float(errors.max()), level)

    def _refine_columns(
        self, level: int, rhs: RightHandSide, start: Array, goal: float
    ) -> tuple[Array, Array]:
        """Refines each column until it reaches `goal` or slows down. Gives its best x and error.

        A column stops on its own, so its result does not depend on the columns beside it.
        """
        inverse, b = self._inverse(level), rhs.b
        x = start + inverse(b - self._K @ start if start.any() else b)
        scale = self._residual_scale(x, rhs)
        best_x, best_errors = start, np.full(x.shape[1], np.inf)
        running = np.ones(x.shape[1], dtype=bool)
        for _ in range(_STEPS):
            residual = b - self._K @ x
            errors = peak(residual / scale)
            improved = running & (errors < best_errors)
            running &= (errors < _SLOW * best_errors) & (errors > goal)
            best_x = x if improved.all() else np.where(improved, x, best_x)
            best_errors = np.where(improved, errors, best_errors)
            if not running.any():
                break
            x = x + inverse(residual if running.all() else residual * running)
        return best_x, best_errors

    def _refine_in_long_double(self, level: int, b: Array, x: Array) -> Array:
        """Refines with residuals in extended precision, until the steps stop shrinking.

        A small eigenvalue hides x's error from the residual, and magnifies the residual's rounding.
        So the size of a step is the measure here, and not the residual.
        """
        long_K, previous = self._K.astype(np.longdouble), np.inf
        for _ in range(2 * _STEPS):
            step = self._inverse(level)((b - long_K @ x).astype(float))
            change = largest(step / (peak(x) + TINY))
            x = x + step
            if not LINEAR_CONVERGED < change < _STALLED * previous:
                break
            previous = change
        return x

    def _refine_by_gmres(self, level: int, rhs: RightHandSide, start: Array) -> SaddleSolution:
        """Refinement, and then GMRES, which also converges along a few eigenvalues below δ."""
        best = self._refine(level, rhs, start)
        for _ in range(_RESTARTS):
            if not np.isfinite(best.error):
                break
            residual, scale = rhs.b - self._K @ best.x, self._residual_scale(best.x, rhs)
            steps = [self._gmres(level, *pair) for pair in zip(residual.T, scale.T, strict=True)]
            x = best.x + np.array(steps).T
            error = largest((rhs.b - self._K @ x) / self._residual_scale(x, rhs))
            if not error < best.error:
                break
            best = SaddleSolution(x, None, error, level)
        return best

    def _gmres(self, level: int, residual: Array, scale: Array) -> Array:
        """The step that one run of GMRES finds for one column.

        For S = diag(scale) it solves S⁻¹ K K_δ⁻¹ S v = S⁻¹ residual, and the step is K_δ⁻¹ S v. So
        it minimises the same relative residual that the error measures.
        """

        def step_for(v: Array) -> Array:
            return self._inverse(level)((scale * v)[:, None])[:, 0]

        operator = LinearOperator(
            self._K.shape, lambda v: self._K @ step_for(v) / scale, dtype=float
        )
        noise = _RESIDUAL_ROUNDING * np.sqrt(len(scale))
        v, _ = gmres(
            operator, residual / scale, rtol=_GMRES_GAIN, atol=noise, restart=_STEPS, maxiter=1
        )
        return step_for(v)

    def _least_squares(self, level: int, rhs: RightHandSide, start: Array) -> SaddleSolution:
        """Solves Kx = b - leftover, where the leftover is b's projection onto the null space.

        K is symmetric, so the rest of b is in its range. What a solve leaves unmet then corrects
        the leftover. At the end, x gets back the null-space part of `start`.
        """
        leftover = self._null_part(level, rhs.b - self._K @ start)
        scale = rhs.scale + np.abs(leftover).max(axis=0)  # Its rounding reaches every equation.
        best = SaddleSolution(start, leftover, np.inf, level)
        for _ in range(_RESTARTS + 1):
            in_range = rhs.b - leftover
            refined = self._refine(level, RightHandSide(in_range, scale), start)
            if not refined.error < best.error:
                break
            best = refined._replace(leftover=leftover)
            if best.error <= LEAST_SQUARES_CONVERGED:
                break
            leftover = leftover + self._null_part(level, in_range - self._K @ best.x)
        return best._replace(x=best.x - self._null_part(level, best.x - start))

    def _null_part(self, level: int, vectors: Array) -> Array:
        """The projection onto the null space. One pass is off by rounding / δ, so it takes two."""
        part = self._project(level, vectors)
        return part + self._project(level, vectors - part)

    def _project(self, level: int, vectors: Array, negligible: float = _PROJECTED) -> Array:
        """Repeats v ← v - K_δ⁻¹Kv, which removes from v all but its part in the null space."""
        inverse = self._inverse(level)
        size, previous = peak(vectors) + TINY, np.inf
        for _ in range(_STEPS):
            step = inverse(self._K @ vectors)
            vectors = vectors - step
            change = largest(step / size)
            stalled = not change < _STALLED * previous
            if stalled or min(change, largest(vectors / size)) <= negligible:
                break
            previous = change
        return vectors

    def _spectrum(self, level: int) -> _Spectrum:
        """Projects a random vector at this level, and tests whether K maps the result to zero."""
        with self._lock:
            if level not in self._spectra:
                probe = self._random_vectors() if level else self.near_null_part
                probe = self._project(level, probe, _PROBED)
                if largest(probe) > NULL_PART:
                    probe = self._project(level, probe)
                size = largest(probe)
                if size <= NULL_PART:
                    self._spectra[level] = _Spectrum(None, resolved=True)
                else:
                    is_null = size < _UNSTABLE and largest(self._K @ probe) <= self._noise * size
                    self._spectra[level] = _Spectrum(probe / size, resolved=is_null)
            return self._spectra[level]
