"""The fast path's solve: scale, take a proposal, polish and check it, and smooth if asked."""

import math
from enum import IntEnum
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jax_dqp._core.outcome import FAR_GAP, Outcome, outcome_fields
from jax_dqp._core.plan import Options, Plan
from jax_dqp._core.problem import FILLED, Guess, Matrices, Problem, Shape
from jax_dqp._fast import tolerances
from jax_dqp._fast.certify import check
from jax_dqp._fast.certify.exact import exact_fields
from jax_dqp._fast.daqp import daqp
from jax_dqp._fast.device import device
from jax_dqp._fast.device.polish import Proposal
from jax_dqp._fast.linalg.control import only_if
from jax_dqp._fast.linalg.products import joined, largest, spread, where
from jax_dqp._fast.prepare import curvature, stacks
from jax_dqp._fast.prepare.scaling import Posed, Scaled, pose, restore, scale
from jax_dqp._fast.smoothing.smoothed import smoothed_fields
from jax_dqp._fast.tolerances import LARGE
from jax_dqp._status import Status

_MOST_ENTRIES = 2**11  # Counting no more for an example leaves a chunk enough to share out.
_CLEARLY = 10  # Times flat curvature: a large P with a smaller pivot may be singular.


class Doubt(IntEnum):
    """Why an example has no certified answer."""

    NONE = 0
    MOSTLY_ZEROS = 1
    CURVATURE = 2
    INVALID_INPUT = 3
    NO_POINT = 4
    FAILED_CHECK = 5


def worth_trying(matrices: Matrices, plan: Plan) -> jax.Array | None:
    """False for large arrays of mostly zeros, which the general path treats as sparse."""
    if plan.options.layout.n <= LARGE or plan.options.on_device:
        return None
    blocks = [matrix.values for matrix in matrices if matrix.values.size]
    fills = jnp.stack([jnp.count_nonzero(block) / block.size for block in blocks])
    rows = np.array([block.shape[-2] for block in blocks], float)
    return fills @ rows > FILLED * rows.sum()


def solve(
    problem: Problem, guess: Guess | None, batch: Shape, plan: Plan
) -> tuple[Outcome, jax.Array]:
    """The outcomes, and the `Doubt` about each.

    Their x is the pair of z and y. Kept apart, XLA can drop the work on y if only z is read.
    """
    layout, classes = plan.options.layout, stacks.classes_of(batch, problem.matrices)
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
        return stacks.by_chunks(function, matrices, (problem, guess), entries, plan)

    def declined() -> tuple[Outcome, jax.Array]:
        return _blank(shape, plan), jnp.full(shape, Doubt.MOSTLY_ZEROS.value, np.int32)

    worth = worth_trying(matrices, plan)
    results = solved() if worth is None else only_if(worth, solved, declined)
    return stacks.split_axes(results, batch, classes)


def _blank(shape: Shape, plan: Plan) -> Outcome:
    n, fields = plan.options.layout.n, outcome_fields(plan)
    blank = Outcome(*[jnp.zeros(shape + own, dtype) for own, dtype in fields])
    return blank._replace(x=(blank.x[..., :n], blank.x[..., n:]))


def _solve(
    matrices: Matrices, vectors: tuple[Problem, Guess | None], plan: Plan
) -> tuple[Outcome, jax.Array]:
    (problem, guess), options = vectors, plan.options
    given = scale(matrices, options.layout)
    scaled, pivot = curvature.made_convex(given, options)
    definite = pivot > tolerances.clear_curvature(options)
    usable = pivot > 0
    if options.layout.n > LARGE and not options.on_device:
        # DAQP's proximal iterations would be too slow.
        usable = pivot > _CLEARLY * tolerances.flat_curvature(options)
    posed = pose(scaled, problem, usable | options.on_device, definite, options)
    find = device.propose if options.on_device else daqp.propose
    found, status = find(scaled, posed, pivot, guess, plan)
    if options.on_device:  # Or smoothing would hold the batch for a problem with no solution.
        found = found._replace(z=where(status > Status.INACCURATE.value, np.nan, found.z))
    fields = _fields(given, scaled, posed, found, status == Status.SOLVED.value, plan)

    certified = fields.pop("certified") & (status <= Status.INACCURATE.value)
    status = where(certified, Status.SOLVED.value, jnp.maximum(status, Status.INACCURATE.value))
    doubt = where(jnp.isnan(found.z[..., :1]), Doubt.NO_POINT.value, Doubt.FAILED_CHECK.value)
    doubt = where(jnp.isnan(posed.primal), Doubt.INVALID_INPUT.value, doubt)
    doubt = where(usable, doubt, Doubt.CURVATURE.value)
    if options.on_device:
        status = _with_bad_input(status, given, posed, usable, fields["x"], options)
    doubt = where(status == Status.INACCURATE.value, doubt, Doubt.NONE.value)
    count, failed = len(posed.q), status > Status.INACCURATE.value
    blank = _blank((count,), plan)

    def shaped(empty: float, values: jax.Array, like: jax.Array) -> jax.Array:
        if options.on_device or plan.on_failure == "nothing":
            values = where(failed, empty, values)
        return spread(values, (count, *values.shape[1:])).reshape(like.shape).astype(like.dtype)

    for name, values in fields.items():
        empty = np.nan if name == "residuals" else 0
        fields[name] = jax.tree.map(partial(shaped, empty), values, getattr(blank, name))
    return blank._replace(**fields, status=status.reshape(count)), doubt.reshape(count)


def _with_bad_input(
    status: jax.Array, given: Scaled, posed: Posed, convex: jax.Array, x: Any, options: Options
) -> jax.Array:
    """With no general path to turn to, the device must tell these itself."""
    overflow = ~(jnp.maximum(*largest(*x)) <= options.output_limit)
    status = where(
        overflow & (status <= Status.INACCURATE.value), Status.INVALID_INPUT.value, status
    )
    status = where(~convex & options.check_convexity, Status.NONCONVEX.value, status)
    invalid = jnp.isnan(posed.primal) | ~jnp.isfinite(given.P).all((1, 2), keepdims=True)
    return where(invalid, Status.INVALID_INPUT.value, status)


def _fields(
    given: Scaled, scaled: Scaled, posed: Posed, found: Proposal, solved: jax.Array, plan: Plan
) -> dict[str, Any]:
    """Those of an `Outcome`, and whether they are "certified"."""

    def restored(fields: dict[str, Any]) -> dict[str, Any]:
        point, cost = (fields.pop("z"), fields.pop("y")), fields.pop("cost")
        residuals = check.residuals(given, posed, point, cost, plan.options)
        objective = check.objective(given, posed, point[0], cost)
        x = restore(scaled, posed, *point)
        return fields | {"x": x, "residuals": residuals, "objective": objective}

    exact = {}
    if not plan.only_smoothed:
        exact = restored(exact_fields(scaled, posed, found, solved, plan))
    if plan.smoothing == "never":
        return exact
    fields = restored(smoothed_fields(scaled, posed, found, plan))
    if plan.smoothing == "traced":
        assert posed.smoothing is not None
        at_zero, smoothed = {**exact, "softness": 0.0, "gaps": FAR_GAP}, posed.smoothing > 0
        fields = jax.tree.map(partial(where, smoothed), fields, {x: at_zero[x] for x in fields})
    if plan.exact_value:
        fields |= {"exact_x": joined(exact["x"])}
        fields |= {name: exact[name] for name in ("active", "objective", "residuals")}
        fields["certified"] &= exact["certified"]
    return fields
