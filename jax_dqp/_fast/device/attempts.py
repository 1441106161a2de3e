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
from jax_dqp._fast.linalg import linear, null_spaces
from jax_dqp._fast.linalg.control import at_all, loop, only_if
from jax_dqp._fast.linalg.products import largest, where
from jax_dqp._fast.linalg.refinement import Vectors
from jax_dqp._fast.prepare.scaling import Posed, Scaled
from jax_dqp._fast.smoothing import newton
from jax_dqp._status import Status

_MAX_ITER = 80  # Factorisations for one example, unless `solver_options` says otherwise.
# The first error is one at which the active set usually shows. Each next attempt asks for more.
_FIRST_ERROR, _TIGHTENING = 1e-7, 1e-3
_LEAST_ERROR = 1e-16  # Rounding allows no less.
_STEPS_AN_ATTEMPT, _ROUNDS = 20, 6
_EXACT_ATTEMPTS = 2  # After these, inequalities may conflict by the rounding of their type.
_SUSPECT_SIZE = 1e4  # A larger point may be diverging, and is worth a look for a proof.
_BOUNDED_PART = 1e-4  # Of a diverging point's largest entry.
_GUESSED_SLACK = 1e-4  # Of a row's terms: about what other solvers leave at an active row.
_SOLVED, _INFEASIBLE = Status.SOLVED.value, Status.INFEASIBLE.value
_UNKNOWN = Status.INACCURATE.value  # What is left if nothing is ever proved.


class _Search(NamedTuple):
    attempt: jax.Array
    iterate: interior.Iterate
    point: Vectors  # The best so far.
    status: jax.Array
    budget: jax.Array  # What is left of `max_iter`.

    @property
    def is_open(self) -> jax.Array:
        return (self.status == _UNKNOWN) & (self.budget > 0)


def search(
    matrices: tuple[Scaled, jax.Array], vectors: tuple[Posed, Guess | None, jax.Array], plan: Plan
) -> tuple[Vectors, jax.Array]:
    """The best point and its status, for consistent equalities and a mask of known failures."""
    (scaled, pivot), (posed, guess, infeasible) = matrices, vectors
    # A smoothed point has no active set to try.
    warm = None if guess is None or plan.only_smoothed else _guessed(scaled, posed, guess)
    iterate = interior.start(scaled, posed, _limits(posed, plan))
    most = plan.options.solver_options.get("max_iter", _MAX_ITER)
    first = _Search(
        attempt=jnp.int32(warm is None),
        iterate=iterate,
        point=(iterate.point.z, jnp.zeros_like(iterate.side)),
        status=where(infeasible, _INFEASIBLE, _UNKNOWN),
        budget=where(jnp.isnan(posed.q[..., :1]), 0, int(most)),
    )
    attempt = partial(_attempt, scaled, posed, pivot, warm, plan)
    end = loop(lambda state: at_all(state.is_open), attempt, first)
    z, y = end.point
    if scaled.boxed and not plan.only_smoothed:
        z = jnp.clip(z, *(limit[..., -z.shape[-1] :] for limit in (posed.lower, posed.upper)))
    return (z, y), end.status


def _limits(posed: Posed, plan: Plan) -> newton.Limits:
    kappa = posed.smoothing if plan.only_smoothed else jnp.zeros((1, 1, 1))
    return newton.limits_of(posed, kappa, 0.0, posed.hard & (posed.lower == posed.upper), plan)


def _widened(scaled: Scaled, posed: Posed, state: _Search, plan: Plan) -> Posed:
    """With room between inequalities that should touch, such as twenty caps of a twentieth."""
    if plan.options.rounding <= FLOAT64_ROUNDING or plan.only_smoothed:
        return posed
    margin = FLOAT32_ROUNDING / 2 * scaled.activity(state.point[0])[1]
    margin = where((state.attempt > _EXACT_ATTEMPTS) & (posed.lower < posed.upper), margin, 0.0)
    return posed._replace(lower=posed.lower - margin, upper=posed.upper + margin)


def _attempt(
    scaled: Scaled,
    posed: Posed,
    pivot: jax.Array,
    warm: tuple[Vectors, jax.Array] | None,
    plan: Plan,
    state: _Search,
) -> _Search:
    """Steps towards a finer error than the last attempt, and polishes. Number zero is warm."""
    cold, status = state.is_open & (state.attempt > 0), state.status
    posed = _widened(scaled, posed, state, plan)
    limits = _limits(posed, plan)
    goal = jnp.maximum(_FIRST_ERROR * _TIGHTENING ** (state.attempt - 1.0), _LEAST_ERROR)
    most = jnp.minimum(where(cold, _STEPS_AN_ATTEMPT, 0), state.budget - 1)  # One is the polish's.
    iterate, steps = _iterated(scaled, posed, limits, state, goal, most, plan)
    rough, arrived = (iterate.point.z, limits.net(iterate.point.push)), iterate.error <= goal
    suspect = cold & (~arrived | (iterate.size > _SUSPECT_SIZE))
    status = only_if(
        suspect,
        lambda: where(suspect, _proved(scaled, posed, rough, plan), status),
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
        found = polish.polish(scaled, posed, pivot, (start, side), rounds, plan)
    solved = found.certified
    if warm is not None:  # A guess must not choose among many solutions.
        firm = degeneracy.firmly_held(scaled, posed, found.point, plan.options)
        solved &= cold | ~degeneracy.is_not_unique(scaled, firm, plan)
    point = rough
    if not plan.only_smoothed:
        best = partial(_best, scaled, posed, state.point, rough, found.point)
        point = only_if(state.is_open & ~solved, best, lambda: state.point)
        point = jax.tree.map(partial(where, solved), found.point, point)
    point = jax.tree.map(partial(where, state.is_open), point, state.point)
    status, budget = (
        where(solved, _SOLVED, status),
        state.budget - jnp.maximum(steps + found.rounds, 1),
    )
    return _Search(state.attempt + 1, iterate, point, status, budget)


def _iterated(
    scaled: Scaled,
    posed: Posed,
    limits: newton.Limits,
    search: _Search,
    goal: jax.Array,
    most: jax.Array,
    plan: Plan,
) -> tuple[interior.Iterate, jax.Array]:
    """Up to `most` steps towards an error of `goal`, and how many each example took."""
    # Every other attempt takes rows at a smaller angle, at the price of hiding slight curvature.
    regularisation = where(
        search.attempt % 2 == 0, linear.LEAST_REGULARISATION, linear.REGULARISATION
    )

    def is_going(state: tuple[interior.Iterate, jax.Array]) -> jax.Array:
        iterate, steps = state
        return ((iterate.error > goal) | (steps == 0)) & (iterate.size * goal < 1) & (steps < most)

    def step(state: tuple[interior.Iterate, jax.Array]) -> tuple[interior.Iterate, jax.Array]:
        going = is_going(state)
        new = interior.step(scaled, posed, limits, state[0], going, plan.hard_rows, regularisation)
        return new, state[1] + going

    return loop(lambda state: at_all(is_going(state)), step, (search.iterate, jnp.zeros_like(most)))


def _proved(scaled: Scaled, posed: Posed, point: Vectors, plan: Plan) -> jax.Array:
    """The status that a diverging point proves, once the part that stays bounded is taken out."""
    z, y = point[0], where(posed.hard, point[1], 0.0)
    y = where(jnp.abs(y) > _BOUNDED_PART * largest(y)[0], y, 0.0)
    farkas = null_spaces.forceless_part(scaled, y, jnp.abs(y))
    speed, [least] = scaled.activity(z)[0], largest(_BOUNDED_PART * z)
    held = (posed.upper < tolerances.OPEN) & (speed > -least)
    held |= (posed.lower > -tolerances.OPEN) & (speed < least)
    ray = null_spaces.flat_part(scaled, z, held & posed.hard)
    infeasible = certificates.proves_infeasible(scaled, posed, farkas, plan.options)
    unbounded = certificates.proves_unbounded(scaled, posed, z, ray, plan.options)
    return where(infeasible, _INFEASIBLE, where(unbounded, Status.UNBOUNDED.value, _UNKNOWN))


def _best(scaled: Scaled, posed: Posed, *points: Vectors) -> Vectors:
    """The point whose worst condition is least violated."""
    z, y = (jnp.concatenate(parts, axis=1) for parts in zip(*points, strict=True))
    slacks = check.slacks_at(scaled, posed, z)
    penalty = np.inf if posed.penalty is None else posed.penalty
    # At a solution, each multiplier is the projection of itself plus its violation.
    pushed = jnp.clip(y - slacks.upper, 0, penalty) - jnp.clip(-y - slacks.lower, 0, penalty)
    error = jnp.maximum(*largest(check.imbalance(scaled, posed, z, y)[0], y - pushed))
    best, least = points[0], error[:, :1]
    for place, point in enumerate(points[1:], 1):
        own = error[:, place, None]
        best = jax.tree.map(partial(where, own < least), point, best)
        least = where(own < least, own, least)
    return best


def _guessed(scaled: Scaled, posed: Posed, guess: Guess) -> tuple[Vectors, jax.Array]:
    """A warm start in our units, and its active set: by its multipliers, or else by its slacks."""
    z = guess.z[..., : posed.q.shape[-1]] / (scaled.column * posed.primal)
    z = where(jnp.isfinite(z), z, 0.0)
    if guess.y is None:
        slacks = check.slacks_at(scaled, posed, z)
        margin, slack = _GUESSED_SLACK * (slacks.terms + largest(z)[0]), jnp.minimum(*slacks[:2])
        y = where(slack > margin, 0.0, where(slacks.upper < slacks.lower, 1.0, -1.0))
        y = y * where((slack < -margin) & ~posed.hard, tolerances.OPEN, tolerances.FINE_DUST)
    else:
        y = guess.y / (scaled.row * posed.dual)
    y = where(jnp.abs(where(y > 0, posed.upper, posed.lower)) < tolerances.OPEN, y, 0.0)
    y = where(jnp.isfinite(y), y, 0.0)
    return (z, y), active_set.sides_of(posed.limits, y, posed.hard & (posed.lower == posed.upper))
