"""The proposer that never leaves XLA: interior-point steps, with the polish at ever finer errors.

It has nothing to fall back on, so it also finds each example's status.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jax_dqp._core.plan import Plan
from jax_dqp._core.problem import Guess
from jax_dqp._fast import (
    certificates,
    check,
    degeneracy,
    lapack,
    newton,
    polish,
    tolerances,
)
from jax_dqp._fast.control import loop, only_if
from jax_dqp._fast.polish import Proposal
from jax_dqp._fast.products import gram, joined, largest, plus_diagonal, spread, times, where
from jax_dqp._fast.proposers import equalities, interior
from jax_dqp._fast.scaling import Posed, Scaled
from jax_dqp._fast.stacks import in_smaller_chunks
from jax_dqp._status import Status

MAX_ITER = 80  # Factorisations for one example, unless `solver_options` says otherwise.
# The first error is one at which the active set usually shows. Each next attempt asks for more.
_FIRST_ERROR, _TIGHTENING = 1e-6, 1e-3
_SMOOTHED_ERROR = 1e-2  # Times κ: from here, smoothing's own Newton steps converge at once.
_STEPS_AN_ATTEMPT = 16  # A problem with no solution reaches no error, and needs the polish's proof.
_ATTEMPTS = 4
_ROUNDS = 6
_GUESSED_SLACK = 1e-4  # Of a row's terms: about what other solvers leave at an active row.
_INDEPENDENT = 1e-7  # Equalities whose Gram matrix has no smaller pivot need no SVD.


class Found(NamedTuple):
    proposal: Proposal
    status: jax.Array  # With smoothing alone, `SOLVED` says only that its steps can start here.


class _Search(NamedTuple):
    attempt: jax.Array
    iterate: interior.Iterate
    point: tuple[jax.Array, jax.Array]  # The best so far.
    error: jax.Array
    status: jax.Array
    budget: jax.Array


def propose(
    scaled: Scaled, posed: Posed, pivot: jax.Array, guess: Guess | None, plan: Plan
) -> Found:
    n, p, m, _ = plan.options.layout
    consistent, agreed, projector = scaled, posed, None
    infeasible = certificates.has_impossible_row(scaled, posed, plan.options)
    if p > 1:
        projector, dependent = _projector(scaled, posed, plan)
        consistent, agreed = _projected(scaled, posed, projector)
        conflict = (agreed.upper - posed.upper) / jnp.maximum(scaled.length, 1.0) ** 2
        infeasible |= certificates.proves_infeasible(scaled, posed, conflict, plan.options)
    vectors = agreed, guess, spread(infeasible, (len(posed.q), 1, 1))
    search = partial(_search, plan=plan)
    (z, y), status = in_smaller_chunks(search, (consistent, pivot), vectors, n * (n + p + m), plan)
    if projector is None:
        return Found(Proposal(z, y, jnp.zeros((1, 1, 1)), jnp.zeros((1, 1, 1), bool)), status)

    A, b = scaled.M[:, :p], where(posed.hard_A, posed.upper, 0.0)[..., :p]
    y = joined([times(projector, y[..., :p], transposed=True), y[..., p:]])
    counted = (dependent & posed.hard_A & (scaled.length > 0))[..., :p]
    shift = where(counted, times(A, z) - b, 0.0)
    tolerance = max(tolerances.parallel(plan.options), tolerances.CERTIFIED)
    changed = where(counted & (plan.smoothing == "always"), times(projector, b) - b, shift)
    explained = equalities.is_rounding(changed[:, 0], projector, A, b[:, 0], z[:, 0], tolerance)
    status = where((status == 0) & ~explained[:, None, None], Status.INACCURATE.value, status)
    shift = jnp.pad(changed, ((0, 0), (0, 0), (0, y.shape[-1] - p)))
    return Found(Proposal(z, y, shift, spread(dependent, status.shape)), status)


def _projector(scaled: Scaled, posed: Posed, plan: Plan) -> tuple[jax.Array, jax.Array]:
    """As `equalities.projector` gives it."""
    n, p, _, _ = plan.options.layout
    hard = (posed.hard_A & (scaled.length > 0))[..., :p]
    A = where(hard.mT & jnp.isfinite(scaled.M[:, :p]), scaled.M[:, :p], 0.0)
    pivot = lapack.cholesky(plus_diagonal(gram(A.mT, jnp.ones((1, 1, n))), 1.0 * ~hard))[1]

    def analysed() -> tuple[jax.Array, jax.Array]:
        find = partial(equalities.projector, tolerance=tolerances.parallel(plan.options))
        return lapack.with_decompositions(find, max(n, p), A, spread(hard, (len(A), 1, p))[:, 0])

    def independent() -> tuple[jax.Array, jax.Array]:
        return jnp.broadcast_to(jnp.eye(p), (len(A), p, p)), jnp.zeros(len(A), bool)

    projector, dependent = only_if(~(pivot > _INDEPENDENT), analysed, independent)
    return projector, dependent[:, None, None]


def _projected(scaled: Scaled, posed: Posed, projector: jax.Array) -> tuple[Scaled, Posed]:
    """The nearest problem whose dependent equalities agree exactly."""
    p = projector.shape[-1]
    M = joined([projector @ scaled.M[:, :p], scaled.M[:, p:]], axis=1)
    lower, upper = (
        joined([times(projector, x[..., :p]), x[..., p:]]) for x in (posed.lower, posed.upper)
    )
    return scaled._replace(M=M), posed._replace(lower=lower, upper=upper)


def _search(
    matrices: tuple[Scaled, jax.Array], vectors: tuple[Posed, Guess | None, jax.Array], plan: Plan
) -> tuple[tuple[jax.Array, jax.Array], jax.Array]:
    (scaled, pivot), (posed, guess, infeasible) = matrices, vectors
    smoothed = plan.smoothing == "always" and not plan.exact_value
    kappa = posed.smoothing if smoothed and posed.smoothing is not None else jnp.zeros((1, 1, 1))
    fixed = posed.hard & (posed.lower == posed.upper)
    limits = newton.limits_of(posed, kappa, 0.0, fixed, plan)
    warm = None if guess is None or smoothed else _guessed(scaled, posed, guess)
    no_shift, unknown = jnp.zeros((1, 1, 1)), Status.INACCURATE.value

    def is_open(state: _Search) -> jax.Array:
        return (state.status == unknown) & (state.budget > 0) & (state.attempt <= _ATTEMPTS)

    def attempt(state: _Search) -> _Search:
        """Number zero tries the warm start."""
        goal = _FIRST_ERROR * _TIGHTENING ** (state.attempt - 1.0)
        most = jnp.minimum(
            where(is_open(state) & (state.attempt > 0), _STEPS_AN_ATTEMPT, 0), state.budget - 1
        )
        iterate, steps = _iterated(scaled, posed, limits, state.iterate, goal, most, plan)
        budget, status = state.budget - steps, state.status
        rough = iterate.point.z, limits.net(iterate.point.push)
        if smoothed:
            status = where(is_open(state) & (iterate.error <= goal), Status.SOLVED.value, status)
        start, side = rough, iterate.side
        if warm is not None:
            start, side = jax.tree.map(partial(where, state.attempt == 0), warm, (start, side))
        rounds = jnp.minimum(where(is_open(state) & (status == unknown), _ROUNDS, 0), budget)
        proposal = Proposal(*start, no_shift, no_shift)
        found = polish.polish(scaled, posed, pivot, (proposal, side), rounds, plan, False)
        certified = found.certified
        if warm is not None:  # A guess must not choose among many solutions.
            firm = degeneracy.firmly_held(scaled, posed, found.point, plan.options)
            certified &= (state.attempt > 0) | ~degeneracy.is_not_unique(scaled, firm, plan)
        status = where(certified, Status.SOLVED.value, status)

        def judged() -> tuple[tuple[jax.Array, jax.Array], jax.Array, jax.Array]:
            point, error = _best(scaled, posed, state.point, rough, found.point)
            ray, farkas = found.last.drift
            unbounded = certificates.proves_unbounded(
                scaled, posed, found.point[0], ray, plan.options
            )
            infeasible = certificates.proves_infeasible(scaled, posed, farkas, plan.options)
            proved = where(
                infeasible,
                Status.INFEASIBLE.value,
                where(unbounded, Status.UNBOUNDED.value, unknown),
            )
            return point, error, where(status == unknown, proved, status).astype(np.int32)

        point, error, status = only_if(
            status == unknown, judged, lambda: (state.point, state.error, status)
        )
        point = jax.tree.map(partial(where, status == Status.SOLVED.value), found.point, point)
        point = jax.tree.map(partial(where, state.status == unknown), point, state.point)
        return _Search(state.attempt + 1, iterate, point, error, status, budget - found.rounds)

    iterate = interior.start(scaled, posed, limits)
    point = iterate.point.z, jnp.zeros_like(iterate.side)
    status = where(infeasible, Status.INFEASIBLE.value, unknown).astype(np.int32)
    most = plan.options.solver_options.get("max_iter", MAX_ITER)
    budget = where(jnp.isnan(posed.q[..., :1]), 0, most).astype(np.int32)
    first = _Search(jnp.int32(warm is None), iterate, point, iterate.error, status, budget)
    end = loop(lambda state: is_open(state).any(), attempt, first)
    return end.point, end.status


def _iterated(
    scaled: Scaled,
    posed: Posed,
    limits: newton.Limits,
    iterate: interior.Iterate,
    goal: jax.Array,
    most: jax.Array,
    plan: Plan,
) -> tuple[interior.Iterate, jax.Array]:
    """Up to `most` steps towards an error of `goal`, and how many each example took."""

    def is_going(state: tuple[interior.Iterate, jax.Array]) -> jax.Array:
        return (state[0].error > goal) & (state[1] < most)

    def step(state: tuple[interior.Iterate, jax.Array]) -> tuple[interior.Iterate, jax.Array]:
        going = is_going(state)
        iterate = interior.step(scaled, posed, limits, state[0], going, plan.hard_rows)
        return iterate, state[1] + going

    return loop(lambda state: is_going(state).any(), step, (iterate, jnp.zeros_like(most)))


def _best(
    scaled: Scaled, posed: Posed, *points: tuple[jax.Array, jax.Array]
) -> tuple[tuple[jax.Array, jax.Array], jax.Array]:
    """The point whose worst condition is least violated."""
    z, y = (jnp.concatenate(parts, axis=1) for parts in zip(*points, strict=True))
    slacks = check.slacks_at(scaled, posed, z)
    penalty = np.inf if posed.penalty is None else posed.penalty
    # Each multiplier should be the projection of itself plus its violation.
    pushed = jnp.clip(y - slacks.upper, 0, penalty) - jnp.clip(-y - slacks.lower, 0, penalty)
    error = jnp.maximum(*largest(check.imbalance(scaled, posed, z, y)[0], y - pushed))
    error = where(jnp.isnan(error), np.inf, error)
    best = error.argmin(axis=1, keepdims=True)
    return (jnp.take_along_axis(z, best, 1), jnp.take_along_axis(y, best, 1)), error.min(
        1, keepdims=True
    )


def _guessed(
    scaled: Scaled, posed: Posed, guess: Guess
) -> tuple[tuple[jax.Array, jax.Array], jax.Array]:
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
    return (z, y), polish.sides_of(posed, y)
