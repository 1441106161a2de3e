"""The device's search: interior-point steps, with the polish or a proof at ever finer errors."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jax_dqp._core.plan import Plan
from jax_dqp._core.problem import Guess
from jax_dqp._core.rounding import FLOAT32_ROUNDING, FLOAT64_ROUNDING
from jax_dqp._fast import tolerances
from jax_dqp._fast.certify import active_set, certificates, check, degeneracy
from jax_dqp._fast.device import interior, polish
from jax_dqp._fast.linalg import factor, null_spaces
from jax_dqp._fast.linalg.ops import (
    any_example,
    loop,
    max_norms,
    only_if,
    where,
)
from jax_dqp._fast.prepare.scaling import PrimalDual, ScaledMatrices, ScaledVectors
from jax_dqp._fast.smoothing import newton
from jax_dqp._status import Status

_MAX_ITER = 80  # Factorisations for one example, unless `solver_options` says otherwise.
# The first error is one at which the active set usually shows. Each next attempt asks for more.
_FIRST_ERROR, _TIGHTENING = 1e-7, 1e-3
_LEAST_ERROR = 1e-16  # Rounding allows no less.
_STEPS_AN_ATTEMPT, _ROUNDS = 20, 6
_EXACT_ATTEMPTS = 2  # After these, inequalities may conflict by the rounding of their type.
_SUSPECT_SIZE = 1e4  # A larger point may be diverging, and is worth a look for a proof.
_BOUNDED_PART = 1e-4  # Of a diverging point's max_norms entry.
_SOLVED, _INFEASIBLE = Status.SOLVED.value, Status.INFEASIBLE.value
_UNKNOWN = Status.INACCURATE.value  # What is left if nothing is ever proved.


class _Search(NamedTuple):
    attempt: jax.Array
    iterate: interior.Progress
    point: PrimalDual  # The best so far.
    status: jax.Array
    budget: jax.Array  # What is left of `max_iter`.

    @property
    def is_open(self) -> jax.Array:
        return (self.status == _UNKNOWN) & (self.budget > 0)


def search(
    shared: tuple[ScaledMatrices, jax.Array],
    own: tuple[ScaledVectors, Guess | None, jax.Array],
    plan: Plan,
) -> tuple[PrimalDual, jax.Array]:
    """The best point and its status, for consistent equalities and a mask of known failures."""
    (matrices, pivot), (vectors, guess, infeasible) = shared, own
    # A smoothed point has no active set to try.
    warm = None if guess is None or plan.only_smoothed else _guessed(matrices, vectors, guess)
    iterate = interior.start(matrices, vectors, _limits(vectors, plan))
    most = plan.options.solver_options.get("max_iter", _MAX_ITER)
    first = _Search(
        attempt=jnp.int32(warm is None),
        iterate=iterate,
        point=PrimalDual(iterate.point.z, jnp.zeros_like(iterate.side)),
        status=where(infeasible, _INFEASIBLE, _UNKNOWN),
        budget=where(jnp.isnan(vectors.q[..., :1]), 0, int(most)),
    )
    attempt = partial(_attempt, matrices, vectors, pivot, warm, plan)
    end = loop(lambda state: any_example(state.is_open), attempt, first)
    z, y = end.point
    if matrices.boxed and not plan.only_smoothed:
        z = jnp.clip(z, *(limit[..., -z.shape[-1] :] for limit in (vectors.lower, vectors.upper)))
    return PrimalDual(z, y), end.status


def _limits(vectors: ScaledVectors, plan: Plan) -> newton.Barriers:
    kappa = vectors.smoothing if plan.only_smoothed else jnp.zeros((1, 1, 1))
    return newton.barriers_of(vectors, kappa, 0.0, vectors.hard_equality, plan)


def _widened(
    matrices: ScaledMatrices, vectors: ScaledVectors, state: _Search, plan: Plan
) -> ScaledVectors:
    """With room between inequalities that should touch, such as twenty caps of a twentieth."""
    if plan.options.rounding <= FLOAT64_ROUNDING or plan.only_smoothed:
        return vectors
    margin = FLOAT32_ROUNDING / 2 * matrices.product(state.point[0])[1]
    margin = where((state.attempt > _EXACT_ATTEMPTS) & (vectors.lower < vectors.upper), margin, 0.0)
    return vectors._replace(lower=vectors.lower - margin, upper=vectors.upper + margin)


def _attempt(
    matrices: ScaledMatrices,
    vectors: ScaledVectors,
    pivot: jax.Array,
    warm: tuple[PrimalDual, jax.Array] | None,
    plan: Plan,
    state: _Search,
) -> _Search:
    """Steps towards a finer error than the last attempt, and polishes. Number zero is warm."""
    cold, status = state.is_open & (state.attempt > 0), state.status
    vectors = _widened(matrices, vectors, state, plan)
    limits = _limits(vectors, plan)
    goal = jnp.maximum(_FIRST_ERROR * _TIGHTENING ** (state.attempt - 1.0), _LEAST_ERROR)
    most = jnp.minimum(where(cold, _STEPS_AN_ATTEMPT, 0), state.budget - 1)  # One is the polish's.
    iterate, steps = _iterated(matrices, vectors, limits, state, goal, most, plan)
    rough, arrived = (
        PrimalDual(iterate.point.z, limits.net(iterate.point.multiplier)),
        iterate.error <= goal,
    )
    suspect = cold & (~arrived | (iterate.size > _SUSPECT_SIZE))
    status = only_if(
        suspect,
        lambda: where(suspect, _proved(matrices, vectors, rough, plan), status),
        lambda: status,
    )
    if plan.only_smoothed:
        found = polish.Polished(rough, cold & arrived & (status == _UNKNOWN), 0 * steps)
    else:
        start, side = rough, iterate.side
        if warm is not None:
            start, side = jax.tree.map(partial(where, state.attempt == 0), warm, (start, side))
        rounds = where(state.is_open & (status == _UNKNOWN), _ROUNDS, 0)
        rounds = jnp.minimum(rounds, state.budget - steps)
        found = polish.polish(matrices, vectors, pivot, (start, side), rounds, plan)
    solved = found.certified
    if warm is not None:  # A guess must not choose among many solutions.
        firm = degeneracy.strongly_active_at(matrices, vectors, found.point, plan.options)
        solved &= cold | ~degeneracy.is_not_unique(matrices, firm, plan)
    point = rough
    if not plan.only_smoothed:
        best = partial(_best, matrices, vectors, state.point, rough, found.point)
        point = only_if(state.is_open & ~solved, best, lambda: state.point)
        point = jax.tree.map(partial(where, solved), found.point, point)
    point = jax.tree.map(partial(where, state.is_open), point, state.point)
    status, budget = (
        where(solved, _SOLVED, status),
        state.budget - jnp.maximum(steps + found.rounds, 1),
    )
    return _Search(state.attempt + 1, iterate, point, status, budget)


def _iterated(
    matrices: ScaledMatrices,
    vectors: ScaledVectors,
    limits: newton.Barriers,
    search: _Search,
    goal: jax.Array,
    most: jax.Array,
    plan: Plan,
) -> tuple[interior.Progress, jax.Array]:
    """Up to `most` steps towards an error of `goal`, and how many each example took."""
    # Every other attempt takes rows at a smaller angle, at the price of hiding slight curvature.
    regularisation = where(
        search.attempt % 2 == 0, factor.LEAST_REGULARISATION, factor.REGULARISATION
    )

    def is_going(state: tuple[interior.Progress, jax.Array]) -> jax.Array:
        iterate, steps = state
        return ((iterate.error > goal) | (steps == 0)) & (iterate.size * goal < 1) & (steps < most)

    def step(state: tuple[interior.Progress, jax.Array]) -> tuple[interior.Progress, jax.Array]:
        going = is_going(state)
        new = interior.step(
            matrices, vectors, limits, state[0], going, plan.hard_rows, regularisation
        )
        return new, state[1] + going

    return loop(
        lambda state: any_example(is_going(state)), step, (search.iterate, jnp.zeros_like(most))
    )


def _proved(
    matrices: ScaledMatrices, vectors: ScaledVectors, point: PrimalDual, plan: Plan
) -> jax.Array:
    """The status that a diverging point proves, once the part that stays bounded is taken out."""
    z, y = point[0], where(vectors.hard, point[1], 0.0)
    y = where(jnp.abs(y) > _BOUNDED_PART * max_norms(y)[0], y, 0.0)
    farkas = null_spaces.cancelling_part(matrices, y, jnp.abs(y))
    speed, [least] = matrices.product(z)[0], max_norms(_BOUNDED_PART * z)
    held = (vectors.upper < tolerances.ABSENT) & (speed > -least)
    held |= (vectors.lower > -tolerances.ABSENT) & (speed < least)
    ray = null_spaces.flat_part(matrices, z, held & vectors.hard)
    infeasible = certificates.proves_infeasible(matrices, vectors, farkas, plan.options)
    unbounded = certificates.proves_unbounded(matrices, vectors, z, ray, plan.options)
    return where(infeasible, _INFEASIBLE, where(unbounded, Status.UNBOUNDED.value, _UNKNOWN))


def _best(matrices: ScaledMatrices, vectors: ScaledVectors, *points: PrimalDual) -> PrimalDual:
    """The point whose worst condition is least violated."""
    z, y = (jnp.concatenate(parts, axis=1) for parts in zip(*points, strict=True))
    slacks = check.slacks_at(matrices, vectors, z)
    penalty = np.inf if vectors.penalty is None else vectors.penalty
    # At a solution, each multiplier is the projection of itself plus its violation.
    pushed = jnp.clip(y - slacks.upper, 0, penalty) - jnp.clip(-y - slacks.lower, 0, penalty)
    error = jnp.maximum(
        *max_norms(check.dual_residual(matrices, vectors, PrimalDual(z, y)).value, y - pushed)
    )
    best, least = points[0], error[:, :1]
    for place, point in enumerate(points[1:], 1):
        own = error[:, place, None]
        best = jax.tree.map(partial(where, own < least), point, best)
        least = where(own < least, own, least)
    return best


def _guessed(
    matrices: ScaledMatrices, vectors: ScaledVectors, guess: Guess
) -> tuple[PrimalDual, jax.Array]:
    """A warm start in our units, and its active set: by its multipliers, or else by its slacks."""
    z, y = active_set.read_guess(matrices, vectors, guess)
    return PrimalDual(z, y), active_set.sides_of_multipliers(
        active_set.limits_of(vectors), y, vectors.hard_equality
    )
