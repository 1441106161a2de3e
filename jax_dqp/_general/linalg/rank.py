"""Decides whether a saddle-point matrix K = [[P, G'], [G, -S]] is singular or only ill-conditioned.

Each test has the inverse of K_δ = K + diag(δ₁I, -δ₂I), for one `Level` of `factor.py`. The step

    v ← v - K_δ⁻¹Kv

multiplies v's part along an eigenvalue λ by about δ / (δ + |λ|). Repeated on a random vector, the
*probe*, it leaves the null space and the eigenvalues near δ or below. The level *resolves* K if
nothing is left, or if what is left is a null vector.

A small Kv does not show that. Independent rows with a singular value σ give K an eigenvalue of only
σ², so their dependence is judged by G'y, for the part y of v that holds the multipliers. That has
the size of σ. And since every σ up to √δ₂ is in the probe, rows count as dependent only if a gap
parts their singular values from the rest, which the smooth spectrum of a stencil does not have.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeAlias

import numpy as np

from jax_dqp._core.problem import Array, Operator, largest, peak
from jax_dqp._core.rounding import FLOAT64_ROUNDING
from jax_dqp._core.tolerances import NOISE, NULL_PART, TINY
from jax_dqp._general.linalg.factor import Inverse, Level
from jax_dqp._general.linalg.krylov import Krylov

# The steps of a first look at the probe. They remove it along eigenvalues of 20δ and more.
_FIRST_STEPS = 4
# The most steps of a projection, which gain six digits along an eigenvalue as small as δ.
_STEPS = 20
# Two of those decide that a level resolves K, and this many then remove any eigenvalue that passed.
_FULL_STEPS = 100
# A projection has stalled once a step is this fraction of the one before.
_STALLED = 0.9
# A projection ends once its step, or its result, is this fraction of its input: a few roundings.
_PROJECTED = 1e-15
# A projection cannot lengthen a vector. One that makes the probe this large had unstable factors.
_UNSTABLE = 1e3
# Singular values that the data's rounding could have made count as zero if they are this many times
# below √δ₂. Fifth differences, whose spectrum is the steepest in use, have four within that range.
_GAP = 30
# The Pz that rounding leaves in a null vector. In a power network it is about a hundredth of this.
_TRACE = 1e-10
# K is regular if changing each entry by this fraction, about five roundings, cannot make it
# singular. The second is an absolute change, for entries that are left over from a cancellation.
_ENTRY_ERROR, _LEAST_ENTRY_ERROR = 1e-15, 1e-16
# Steps of power iteration for that test, which needs only an order of magnitude.
_POWER_STEPS = 2


Step: TypeAlias = Callable[[Array], Array]  # From v to K_δ⁻¹Kv, which the step takes off.


class Blocks(NamedTuple):
    """An equilibrated K, and what the tests need to know about it."""

    K: Operator
    abs_K: Operator
    primal: int  # This many first rows are those of P.
    row_rounding: float  # The largest singular value that rounding in the data can give to G.


class Spectrum(NamedTuple):
    """What one level can tell about the small eigenvalues of K."""

    null_vector: Array | None  # A random vector that the level cannot tell from K's null space.
    resolved: bool  # There is no such vector, or it truly is a null vector.

    @property
    def regular(self) -> bool:
        return self.resolved and self.null_vector is None


def step_for(K: Operator, primal: int, level: Level, inverse: Inverse) -> Step:
    """The null space is one of z beside one of y, so the step may take each part alone.

    It must where δ₂ is the smaller, or the rounding in Gz would reach y divided by δ₂.
    """
    if isinstance(inverse, Krylov):
        return partial(_iterative_step, K, inverse)
    if level.dual_delta == level.primal_delta:
        return lambda vectors: inverse(K @ vectors)
    of_z = np.arange(K.shape[0])[:, None] < primal
    return lambda v: np.where(of_z, inverse(K @ (v * of_z)), inverse(K @ (v * ~of_z)))


def _iterative_step(K: Operator, inverse: Krylov, vectors: Array) -> Array:
    """Iterations pay for each digit, so they leave out those of Kv that are only its rounding."""
    image = K @ vectors
    rounding = _PROJECTED * peak(vectors) / (peak(image) + TINY)
    return inverse(image * (rounding < 1), rounding.min(), expected=vectors)


def first_look(step: Step, probe: Array) -> Array:
    """For each example, the probe's part along the eigenvalues that are not well above δ.

    It is exactly zero if there are none, which makes it a cheap proof that K is regular.
    """
    for _ in range(_FIRST_STEPS):
        if not probe.any():
            break
        probe = probe - step(probe)
        probe *= peak(probe) > NULL_PART
    return probe


def spectrum(blocks: Blocks, level: Level, inverse: Inverse, near_null: Array) -> Spectrum:
    """For one example, whose `first_look` at this level gave `near_null`."""
    if not near_null.any():
        regular = level.regularises or _survives_rounding(blocks, inverse)
        return Spectrum(None, resolved=regular)
    if not (level.regularises and largest(near_null) < _UNSTABLE):
        return Spectrum(None, resolved=False)
    step = step_for(blocks.K, blocks.primal, level, inverse)
    probe = _project(step, near_null, NULL_PART / 10)
    if largest(probe) > NULL_PART:
        probe = _project(step, probe)
    size = largest(probe)
    if size <= NULL_PART:
        return Spectrum(None, resolved=True)
    if not size < _UNSTABLE:
        return Spectrum(None, resolved=False)

    # The gap is judged after the first look, since later steps wear the nearer singular values off.
    sigma = min(blocks.row_rounding, np.sqrt(level.dual_delta) / _GAP)
    dependent = _dependence(blocks, probe) <= NOISE or _dependence(blocks, near_null) <= sigma
    own_rounding = FLOAT64_ROUNDING * max(largest(blocks.abs_K @ np.abs(probe)), size)
    flat = largest(blocks.K @ probe) <= max(own_rounding, sigma**2 * size)
    return Spectrum(probe / size, resolved=dependent and flat)


def null_part(step: Step, vectors: Array) -> Array:
    """The projection onto the null space. One pass is off by rounding / δ, so it takes two."""
    part = _project(step, vectors, steps=_FULL_STEPS)
    return part + _project(step, vectors - part, steps=_FULL_STEPS)


def _project(
    step: Step, vectors: Array, negligible: float = _PROJECTED, steps: int = _STEPS
) -> Array:
    """Repeats the step until it, or what is left of the vectors, is a `negligible` part of them."""
    size, previous = peak(vectors) + TINY, np.inf
    for _ in range(steps):
        removed = step(vectors)
        vectors = vectors - removed
        change = largest(removed / size)
        stalled = not change < _STALLED * previous
        if stalled or min(change, largest(vectors / size)) <= negligible:
            break
        previous = change
    return vectors


def _dependence(blocks: Blocks, vector: Array) -> float:
    """‖G'y‖ / ‖v‖ for a vector v = (z, y). It is about σ along a singular value σ of G.

    Even a null vector of z has a trace of y, which is the rounding in Gz over σ². So there it is
    ‖Pz‖ / ‖v‖ beyond that trace, which is about σ if z moves the residuals of a fit by that much.
    """
    unit, of_z = vector / largest(vector), np.arange(len(vector))[:, None] < blocks.primal
    if largest(unit[blocks.primal :]) > NULL_PART:
        return largest((blocks.K @ (unit * ~of_z))[: blocks.primal])
    return max(largest((blocks.K @ (unit * of_z))[: blocks.primal]) - _TRACE, 0.0)


def _survives_rounding(blocks: Blocks, inverse: Inverse) -> bool:
    """Whether K stays regular under any error E that is within the rounding of each entry.

    It does if K⁻¹E shrinks every vector. Power iteration finds the vector that it shrinks least,
    with the signs in E that suit that vector. Units do not matter here, unlike in a norm.
    """
    x = inverse(np.random.default_rng(0).standard_normal((blocks.K.shape[0], 1)))
    errors = _ENTRY_ERROR * blocks.abs_K + _LEAST_ENTRY_ERROR * (blocks.abs_K > 0)
    for _ in range(_POWER_STEPS):
        x = inverse(np.copysign(errors @ np.abs(x / largest(x)), x))
    return largest(x) < 1
