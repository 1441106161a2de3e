"""The fast path's solve: scale, let DAQP propose, check, and smooth if asked."""

import math
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

from jax_dqp._core.outcome import Outcome, outcome_fields
from jax_dqp._core.plan import Plan
from jax_dqp._core.problem import Guess, Matrices, Problem, Shape
from jax_dqp._fast import linear, stacks, tolerances
from jax_dqp._fast.control import in_float64, only_if
from jax_dqp._fast.exact import exact_fields
from jax_dqp._fast.products import spread
from jax_dqp._fast.proposal import guessed_sides, propose
from jax_dqp._fast.scaling import pose, scale
from jax_dqp._fast.smoothed import smoothed_fields

# With more variables than this, an active-set method wins only on dense, strictly convex problems.
_ANY_PROBLEM = 200
_DENSE_FILL = 0.15
_FILL_SAMPLES = 2048
_MOST_ENTRIES = 2**11  # Counting no more for an example leaves a chunk enough to share out.


def worth_trying(matrices: Matrices, plan: Plan) -> jax.Array | None:
    """False for large arrays of mostly zeros, which the general path treats as sparse."""
    if plan.options.layout.n <= _ANY_PROBLEM:
        return None
    blocks = [matrix.values for matrix in matrices if matrix.values.size]
    samples = [block.ravel()[:: block.size // _FILL_SAMPLES | 1] for block in blocks]
    fills = jnp.stack([(sample != 0).mean(dtype=np.float64) for sample in samples])
    rows = np.array([block.shape[-2] for block in blocks], float)
    return fills @ rows > _DENSE_FILL * rows.sum()


def solve(
    problem: Problem, guess: Guess | None, batch: Shape, plan: Plan
) -> tuple[Outcome, jax.Array]:
    """The outcomes, and which of them are certified."""
    layout, classes = plan.options.layout, stacks.classes_of(batch, problem.matrices)
    with in_float64():
        matrices = stacks.merge_axes(problem.matrices, batch, classes)
        matrices = jax.tree.map(lambda x: x[:, 0], matrices)
        vectors = problem._replace(matrices=None), guess  # type: ignore[arg-type]
        problem, guess = stacks.merge_axes(vectors, batch, [*classes, []])
        shape = tuple(math.prod(batch[axis] for axis in axes) for axes in classes)
        problem = problem._replace(q=spread(problem.q, (*shape, 1, layout.n)))
        own = min(layout.n * (layout.n + layout.p + layout.m), _MOST_ENTRIES)
        entries = layout.n + layout.constraints, own

        def solved() -> tuple[Outcome, jax.Array]:
            function = partial(_solve, plan=plan)
            return stacks.by_chunks(function, matrices, (problem, guess), entries)

        def declined() -> tuple[Outcome, jax.Array]:
            return _blank(shape, plan), jnp.zeros(shape, bool)

        worth = worth_trying(matrices, plan)
        results = solved() if worth is None else only_if(worth, solved, declined)
        return stacks.split_axes(results, batch, classes)


def _blank(shape: Shape, plan: Plan) -> Outcome:
    return Outcome(*[jnp.zeros(shape + own, dtype) for own, dtype in outcome_fields(plan)])


def _solve(
    matrices: Matrices, vectors: tuple[Problem, Guess | None], plan: Plan
) -> tuple[Outcome, jax.Array]:
    (problem, guess), options = vectors, plan.options
    scaled = scale(matrices, options.layout)
    pivot = linear.least_pivot(scaled, options)
    definite = pivot > tolerances.clear_curvature(options)
    usable = definite if options.layout.n > _ANY_PROBLEM else pivot > 0
    posed = pose(scaled, problem, usable, tolerances.blur(pivot), options)
    proposal = propose(scaled, posed, pivot, guessed_sides(scaled, posed, guess, definite), plan)
    fields = {}
    if plan.smoothing != "always" or plan.exact_value:
        fields = exact_fields(scaled, posed, proposal, plan)
    if plan.smoothing != "never":
        fields = smoothed_fields(scaled, posed, proposal, fields, plan)

    count, certified = len(posed.q), fields.pop("certified")
    blank = _blank((count,), plan)
    for name, values in fields.items():
        like = getattr(blank, name)
        fields[name] = (
            spread(values, (count, *values.shape[1:])).reshape(like.shape).astype(like.dtype)
        )
    return blank._replace(**fields), certified.reshape(count)
