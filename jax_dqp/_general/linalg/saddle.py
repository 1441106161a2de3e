"""Solves a symmetric saddle-point system that may be ill-conditioned or singular.

We factorise K + δ·diag(signs), which is never singular, and refine against K itself. The
refinement leaves the null space of K alone, so the same factors also project onto that space,
which gives least-squares solutions. A *level* is one choice of factorisation and δ; a solve
moves to the next level only when its residual says that it must.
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
from jax_dqp._general.linalg.factor import Factorisation, Inverse
from jax_dqp._general.linalg.ldl import Slots
from jax_dqp._general.operators import absolute

_STEPS = 20  # Of refinement: enough for an eigenvalue as small as δ.
_RESTARTS = 3  # Of a method that gains most in its first run.
# An error that shrinks by less than this in a step is rounding, or needs the next level.
_SLOW = 0.7
_STALLED = 0.9  # The same for a projection, which has no better level to turn to.
_BLOWN_UP = 0.02  # Of δ. Conflicting equations blow x up along the null space, to an error of δ.
_UNSTABLE = 1e3  # A projection that leaves a random vector this large came from bad factors.
_PROJECTED = 1e-15  # A projection that changes by less is exact.
_PROBED = NULL_PART / 10  # Enough to tell that a vector has no null part.
_GMRES_GAIN = 1e-8  # Two such gains reach rounding.
_RESIDUAL_ROUNDING = 3e-17  # In each entry. Below it, GMRES would only wander in the null space.


class Solved(NamedTuple):
    x: Array
    leftover: Array | None  # The part of the right-hand side that no x can meet.
    error: float
    level: int = 0


class _Spectrum(NamedTuple):
    null_vector: Array | None  # A random vector that the level cannot tell from K's null space.
    resolved: bool  # No eigenvalue is both nonzero and too small for the level.


def _random_column(size: int) -> Array:
    return cache.cached(
        (_random_column, size), [], lambda: np.random.default_rng(0).standard_normal((size, 1))
    )


class Saddle:
    """An equilibrated K whose first `primal` rows are the semidefinite block."""

    def __init__(
        self,
        K: Operator,
        magnitudes: Operator | None,
        primal: int,
        levels: list[tuple[Factorisation, float]],
        slots: Slots,
        noise: float = NOISE,
    ) -> None:
        """An eigenvalue below `noise` is known to be a zero."""
        self._noise = noise
        self._K, self._primal, self._levels, self._slots = K, primal, levels, slots
        self._magnitudes = magnitudes  # |K|, once it is needed: an estimate does without.
        self._inverses: dict[int, Inverse] = {}
        self._spectra: dict[int, _Spectrum] = {}
        self._lock = threading.RLock()

    @property
    def nbytes(self) -> int:
        """K, its indices and its magnitudes, and the factors made so far."""
        factors = sum(getattr(inverse, "nbytes", 0) for inverse in list(self._inverses.values()))
        return 3 * self._K.data.nbytes + factors

    def solve(self, rhs: Array, terms: Array, start: Array, hasty: bool = False) -> Solved:
        """A solution near `start` for each column; `terms` is the size of what made `rhs`.

        A `hasty` solve makes do with the first level, since the next can cost a hundred times more.
        """
        if not rhs.size:
            return Solved(rhs, None, 0.0)
        best = Solved(start, None, np.inf)
        for level, (_, delta) in enumerate(self._levels):
            last = level == len(self._levels) - 1
            solved = self._refine(level, rhs, terms, start)
            if solved.error <= min(LINEAR_ACCEPTED, _BLOWN_UP * delta):
                return solved
            null_vector, resolved = self._spectrum(level)
            if null_vector is None:
                if solved.error <= LINEAR_ACCEPTED or last or hasty:
                    return solved
                continue
            if hasty and not resolved:
                return solved
            if last and not resolved:
                solved = self._accelerate(level, rhs, terms, start)
                unmet = np.abs(rhs - self._K @ solved.x).max(axis=0)
                if solved.error <= LINEAR_ACCEPTED and (unmet <= ROUGH * terms.max(axis=0)).all():
                    return solved
            if resolved or last:
                solved = self._least_squares(level, rhs, terms, start)
                best = min(best, solved, key=lambda s: s.error)
                if solved.error <= LINEAR_ACCEPTED or hasty:
                    break
        return best

    def solve_plainly(self, rhs: Array, terms: Array, start: Array) -> tuple[Array, Array]:
        """At the first level only: the solutions, and which columns that was enough for."""
        x, errors = self._refine_each(0, rhs, terms, start, LINEAR_ACCEPTED)
        return x, (errors <= LINEAR_ACCEPTED) & ~self.remnant.any(axis=0)

    @cached_property
    def remnant(self) -> Array:
        """What a few steps leave of a random vector, for each matrix of a stack.

        That is its part along the eigenvalues that are not well above the first level's δ.
        """
        probe = _random_column(self._K.shape[0]).repeat(len(self._slots), axis=1)
        for _ in range(_RESTARTS + 1):
            if not probe.any():
                break
            probe -= self._inverse(0)(self._K @ probe)
            probe *= peak(probe) > NULL_PART
        return probe

    def estimate(self, rhs: Array, start: Array) -> Array:
        return start + self._inverse(0)(rhs - self._K @ start) if rhs.size else start

    def inverse_iteration(self, steps: int) -> Array:
        """A random vector, turned towards the primal direction that K resists least."""
        stacked = len(self._slots) > 1  # A stack has only the first level, which may break down.
        inverse = self._inverse(self._resolving_level if self.remnant.any() and not stacked else 0)
        x = _random_column(self._K.shape[0]).repeat(len(self._slots), axis=1)
        for _ in range(steps if x.size else 0):
            x[self._primal :] = 0.0
            x = inverse(x / (peak(x) + TINY))
        return x

    def polish(self, rhs: Array, terms: Array, x: Array) -> Array:
        """Drives the error of a nearly exact solution down to rounding."""
        if not rhs.size:
            return x
        level = self._resolving_level
        return self._sharpen(level, rhs, self._accelerate(level, rhs, terms, x).x)

    def _sharpen(self, level: int, rhs: Array, x: Array) -> Array:
        """Refines until the steps stop shrinking: a small eigenvalue hides x's error from the
        residual, and magnifies the rounding in the residual itself."""
        precise, previous = self._K.astype(np.longdouble), np.inf
        for _ in range(2 * _STEPS):
            step = self._inverse(level)((rhs - precise @ x).astype(float))
            x, change = x + step, largest(step / (peak(x) + TINY))
            if not LINEAR_CONVERGED < change < _STALLED * previous:
                break
            previous = change
        return x

    def null_vector(self) -> Array | None:
        """A random vector of K's numerical null space, or None if there is none."""
        return self._spectrum(self._resolving_level).null_vector if self.remnant.any() else None

    def solve_least_norm(self, rhs: Array, terms: Array) -> Array:
        solved = self.solve(rhs, terms, np.zeros_like(rhs))
        if not self.remnant.any():
            return solved.x
        if self.null_vector() is None:
            return self._sharpen(self._resolving_level, rhs, solved.x)
        # A level that could not converge to x cannot converge to its projection either.
        level = max(solved.level, self._resolving_level)
        # An unresolved small eigenvalue may be a true one, and then its part of x matters.
        if not self._spectrum(level).resolved:
            return solved.x
        return solved.x - self._null_part(level, solved.x)

    @cached_property
    def _resolving_level(self) -> int:
        last = len(self._levels) - 1
        return next((level for level in range(last) if self._spectrum(level).resolved), last)

    def _inverse(self, level: int) -> Inverse:
        with self._lock:
            if level not in self._inverses:
                factorise, delta = self._levels[level]
                shift = np.repeat([delta, -delta], [self._primal, self._K.shape[0] - self._primal])
                try:
                    self._inverses[level] = factorise(self._K, shift[:, None], self._slots)
                except RuntimeError:  # A zero pivot.
                    self._inverses[level] = lambda rhs: np.full_like(rhs, np.nan)
            return self._inverses[level]

    def _weight(self, x: Array, terms: Array) -> Array:
        """What each residual is measured against. z and y may differ in size by many orders."""
        if self._magnitudes is None:
            self._magnitudes = absolute(self._K)
        weight = self._magnitudes @ np.abs(x) + terms
        floor = LINEAR_ACCEPTED * weight.max(axis=0) + TINY
        for block in (weight[: self._primal], weight[self._primal :]):
            block += FLOOR * block.max(axis=0, initial=0.0) + floor
        return weight

    def _refine(self, level: int, rhs: Array, terms: Array, start: Array) -> Solved:
        x, errors = self._refine_each(level, rhs, terms, start, LINEAR_CONVERGED)
        return Solved(x, None, float(errors.max()), level)

    def _refine_each(
        self, level: int, rhs: Array, terms: Array, start: Array, goal: float
    ) -> tuple[Array, Array]:
        """The best x and its error, for each column whatever the others do."""
        inverse = self._inverse(level)
        x = start + inverse(rhs - self._K @ start if start.any() else rhs)
        weight = self._weight(x, terms)
        best, least, going = start, np.full(x.shape[1], np.inf), np.ones(x.shape[1], dtype=bool)
        for _ in range(_STEPS):
            residual = rhs - self._K @ x
            errors = peak(residual / weight)
            better = going & (errors < least)
            going &= (errors < _SLOW * least) & (errors > goal)
            best, least = (
                x if better.all() else np.where(better, x, best),
                np.where(better, errors, least),
            )
            if not going.any():
                break
            x = x + inverse(residual if going.all() else residual * going)
        return best, least

    def _accelerate(self, level: int, rhs: Array, terms: Array, start: Array) -> Solved:
        """Refinement by GMRES, which also reaches the few eigenvalues below δ."""
        best = self._refine(level, rhs, terms, start)
        for _ in range(_RESTARTS):
            if not np.isfinite(best.error):
                break
            weight, residual = self._weight(best.x, terms), rhs - self._K @ best.x
            steps = [self._gmres(level, *pair) for pair in zip(residual.T, weight.T, strict=True)]
            x = best.x + np.array(steps).T
            error = largest((rhs - self._K @ x) / self._weight(x, terms))
            if not error < best.error:
                break
            best = Solved(x, None, error, level)
        return best

    def _gmres(self, level: int, residual: Array, weight: Array) -> Array:
        def correction(vector: Array) -> Array:
            return self._inverse(level)((weight * vector)[:, None])[:, 0]

        operator = LinearOperator(
            self._K.shape, lambda v: self._K @ correction(v) / weight, dtype=float
        )
        noise = _RESIDUAL_ROUNDING * np.sqrt(len(weight))
        solution, _ = gmres(
            operator, residual / weight, rtol=_GMRES_GAIN, atol=noise, restart=_STEPS, maxiter=1
        )
        return correction(solution)

    def _least_squares(self, level: int, rhs: Array, terms: Array, start: Array) -> Solved:
        """Splits `rhs` into a null vector and a part that can be met, which are orthogonal."""
        leftover = self._null_part(level, rhs - self._K @ start)
        terms = terms + np.abs(leftover).max(axis=0)  # Its rounding reaches every equation.
        best = Solved(start, leftover, np.inf, level)
        for _ in range(_RESTARTS + 1):
            x, _, error, _ = self._refine(level, rhs - leftover, terms, start)
            if not error < best.error:
                break
            best = Solved(x, leftover, error, level)
            if error <= LEAST_SQUARES_CONVERGED:
                break
            leftover = leftover + self._null_part(level, rhs - leftover - self._K @ x)
        return best._replace(x=best.x - self._null_part(level, best.x - start))

    def _null_part(self, level: int, vectors: Array) -> Array:
        # One projection is off by rounding over δ, so project what it leaves.
        part = self._project(level, vectors)
        return part + self._project(level, vectors - part)

    def _project(self, level: int, vectors: Array, negligible: float = _PROJECTED) -> Array:
        inverse = self._inverse(level)
        size, previous = peak(vectors) + TINY, np.inf
        for _ in range(_STEPS):
            step = inverse(self._K @ vectors)
            vectors = vectors - step
            change = largest(step / size)
            if (
                not change < _STALLED * previous
                or min(change, largest(vectors / size)) <= negligible
            ):
                break
            previous = change
        return vectors

    def _spectrum(self, level: int) -> _Spectrum:
        with self._lock:
            if level not in self._spectra:
                probe = _random_column(self._K.shape[0]) if level else self.remnant
                probe = self._project(level, probe, _PROBED)
                if largest(probe) > NULL_PART:
                    probe = self._project(level, probe)
                size = largest(probe)
                if size <= NULL_PART:
                    self._spectra[level] = _Spectrum(None, True)
                else:
                    exact = size < _UNSTABLE and largest(self._K @ probe) <= self._noise * size
                    self._spectra[level] = _Spectrum(probe / size, exact)
            return self._spectra[level]
