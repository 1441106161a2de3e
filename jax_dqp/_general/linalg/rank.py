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
from jax_dqp._core.rounding import FLOAT64_ROUNDING, MARGIN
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
    row_rounding: Array | float  # The relative error in G's entries.


class Spectrum(NamedTuple):
    """What one level can tell about the small eigenvalues of each example's K."""

    # A random vector that the level cannot tell from K's null space, or zero. None if all are zero.
    null_vector: Array | None
    resolved: Array  # There is no such vector, or it truly is a null vector.

    @property
    def regular(self) -> bool:
        return self.null_vector is None and bool(self.resolved.all())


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
        probe = probe - step(probe)
        probe *= (left := peak(probe) > NULL_PART)
        if not np.count_nonzero(left):
            break
    return probe


def spectrum(blocks: Blocks, level: Level, inverse: Inverse, near_null: Array) -> Spectrum:
    """For the examples whose `first_look` at this level gave `near_null`."""
    stable = peak(near_null) < _UNSTABLE
    if not near_null.any():
        return Spectrum(None, stable & (level.regularises or _survives_rounding(blocks, inverse)))
    if not (level.regularises and stable.any()):
        return Spectrum(None, stable & False)
    step = step_for(blocks.K, blocks.primal, level, inverse)
    probe = _project(step, np.where(stable, near_null, 0.0), NULL_PART / 10)
    probe = _project(step, probe * (peak(probe) > NULL_PART))
    size = peak(probe)
    stable &= size < _UNSTABLE
    has_null = stable & (size > NULL_PART)
    if not has_null.any():
        return Spectrum(None, stable)

    # The gap is judged after the first look, since later steps wear the nearer singular values off.
    sigma = np.minimum(MARGIN * blocks.row_rounding, np.sqrt(level.dual_delta) / _GAP)
    dependent = _dependence(blocks, probe) <= NOISE
    if (has_null & ~dependent).any():
        dependent |= _dependence(blocks, near_null) <= sigma
    own_rounding = FLOAT64_ROUNDING * np.maximum(peak(blocks.abs_K @ np.abs(probe)), size)
    flat = peak(blocks.K @ probe) <= np.maximum(own_rounding, sigma**2 * size)
    resolved = np.where(has_null, dependent & flat, stable)
    return Spectrum(np.where(has_null, probe / size, 0.0), resolved)


def null_part(step: Step, vectors: Array) -> Array:
    """The projection onto the null space. One pass is off by rounding / δ, so it takes two."""
    part = _project(step, vectors, steps=_FULL_STEPS)
    return part + _project(step, vectors - part, steps=_FULL_STEPS)


def _project(
    step: Step, vectors: Array, negligible: float = _PROJECTED, steps: int = _STEPS
) -> Array:
    """Repeats the step until it, or what is left of a column, is a `negligible` part of that."""
    size, previous = peak(vectors) + TINY, np.array(np.inf)
    running = size > TINY
    for _ in range(steps):
        if not np.count_nonzero(running):
            break
        removed = step(vectors * running)
        vectors = vectors - removed
        change = peak(removed)
        running &= change < _STALLED * previous
        running &= np.minimum(change, peak(vectors)) > negligible * size
        previous = change
    return vectors


def _dependence(blocks: Blocks, vector: Array) -> Array:
    """‖G'y‖ / ‖v‖ for each column v = (z, y). It is about σ along a singular value σ of G.

    Even a null vector of z has a trace of y, which is the rounding in Gz over σ². So there it is
    ‖Pz‖ / ‖v‖ beyond that trace, which is about σ if z moves the residuals of a fit by that much.
    """
    part, primal = vector / peak(vector), blocks.primal
    of_y = peak(part[primal:]) > NULL_PART
    part[:primal] *= ~of_y
    part[primal:] *= of_y
    return peak((blocks.K @ part)[:primal]) - _TRACE * ~of_y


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
