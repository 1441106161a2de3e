"""The fast path's solve: scale, take a proposal, polish and check it, and smooth if asked."""

import math
from enum import IntEnum
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jax_dqp._core.outcome import FAR_GAP, Outcome, outcome_fields
from jax_dqp._core.plan import Plan
from jax_dqp._core.problem import FILLED, Guess, Matrices, Problem, Shape
from jax_dqp._fast import certificates, check, curvature, polish, stacks, tolerances
from jax_dqp._fast.control import only_if
from jax_dqp._fast.exact import exact_fields
from jax_dqp._fast.polish import Proposal
from jax_dqp._fast.products import largest, spread, where
from jax_dqp._fast.proposers import daqp, device
from jax_dqp._fast.proposers.daqp_host import LARGE
from jax_dqp._fast.scaling import Posed, Scaled, pose, restore, scale
from jax_dqp._fast.smoothed import smoothed_fields
from jax_dqp._status import Status

_MOST_ENTRIES = 2**11  # Counting no more for an example leaves a chunk enough to share out.
_ROUNDS = 6  # Of the polish after DAQP. They must cost far less than the general path.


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
    """The outcomes, and the `Doubt` about each."""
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
    return Outcome(*[jnp.zeros(shape + own, dtype) for own, dtype in outcome_fields(plan)])


def _solve(
    matrices: Matrices, vectors: tuple[Problem, Guess | None], plan: Plan
) -> tuple[Outcome, jax.Array]:
    (problem, guess), options = vectors, plan.options
    given = scale(matrices, options.layout)
    scaled, pivot = curvature.made_convex(given, options)
    definite = pivot > tolerances.clear_curvature(options)
    usable = pivot > 0
    if options.layout.n > LARGE and not options.on_device:
        usable = pivot > tolerances.flat_curvature(options)  # Proximal iterations are too slow.
    posed = pose(scaled, problem, usable | options.on_device, definite, options)
    find = device.propose if options.on_device else _by_daqp
    found, status = find(scaled, posed, pivot, guess, plan)
    fields = _fields(given, scaled, posed, found, status == Status.SOLVED.value, plan)

    certified = fields.pop("certified") & (status <= Status.INACCURATE.value)
    status = where(certified, Status.SOLVED.value, jnp.maximum(status, Status.INACCURATE.value))
    doubt = where(jnp.isnan(found.z[..., :1]), Doubt.NO_POINT.value, Doubt.FAILED_CHECK.value)
    doubt = where(jnp.isnan(posed.primal), Doubt.INVALID_INPUT.value, doubt)
    doubt = where(usable, doubt, Doubt.CURVATURE.value)
    if options.on_device:
        [overflow] = largest(~(jnp.abs(fields["x"]) <= options.output_limit))
        invalid = jnp.isnan(posed.primal) | ~jnp.isfinite(given.P).all((1, 2), keepdims=True)
        status = where(
            overflow & (status <= Status.INACCURATE.value), Status.INVALID_INPUT.value, status
        )
        status = where(~usable & options.check_convexity, Status.NONCONVEX.value, status)
        status = where(invalid, Status.INVALID_INPUT.value, status)
    if options.on_device or plan.on_failure == "nothing":
        failed = status > Status.INACCURATE.value
        empty = {name: np.nan if name == "residuals" else 0 for name in fields}
        fields = {name: where(failed, empty[name], x) for name, x in fields.items()}
    doubt = where(status == Status.INACCURATE.value, doubt, Doubt.NONE.value)

    count, blank = len(posed.q), _blank((len(posed.q),), plan)
    for name, values in (fields | {"status": status}).items():
        like = getattr(blank, name)
        values = spread(values, (count, *values.shape[1:]))
        fields[name] = values.reshape(like.shape).astype(like.dtype)
    return blank._replace(**fields), doubt.reshape(count).astype(np.int32)


def _by_daqp(
    scaled: Scaled, posed: Posed, pivot: jax.Array, guess: Guess | None, plan: Plan
) -> tuple[Proposal, jax.Array]:
    """The polished proposal, and its status. `INACCURATE` leaves it to the general path."""
    found = daqp.propose(scaled, posed, guess, plan)
    lost = jnp.isnan(found.z[..., :1])
    status = where(lost, Status.INACCURATE.value, Status.SOLVED.value).astype(np.int32)
    if plan.on_failure == "nothing" and found.y.shape[-1]:

        def proved() -> jax.Array:
            infeasible = certificates.proves_infeasible(scaled, posed, found.y, plan.options)
            infeasible |= certificates.has_impossible_row(scaled, posed, plan.options)
            return where(lost & infeasible, Status.INFEASIBLE.value, status)

        status = only_if(lost, proved, lambda: status)
    if plan.only_smoothed:
        return found, status
    # DAQP's soft rows are not quite ours, so in a batch some example is sure to need the polish.
    check_first = posed.penalty is None or len(posed.q) == 1
    start = found.z, found.y, polish.sides_of(posed, found.y), found.shift
    polished = polish.polish(scaled, posed, pivot, start, _ROUNDS, plan, check_first)
    status = where(polished.certified | lost, status, Status.INACCURATE.value)
    return found._replace(z=polished.point[0], y=polished.point[1]), status


def _fields(
    given: Scaled, scaled: Scaled, posed: Posed, found: Proposal, solved: jax.Array, plan: Plan
) -> dict[str, Any]:
    """Those of an `Outcome`, and whether they are "certified"."""

    def restored(fields: dict[str, Any]) -> dict[str, Any]:
        point, cost = (fields.pop("z"), fields.pop("y")), fields.pop("cost")
        residuals = check.residuals(given, posed, point, cost, plan.options)
        return fields | {"x": restore(scaled, posed, *point), "residuals": residuals}

    exact = {}
    if not plan.only_smoothed:
        exact = restored(exact_fields(scaled, posed, found, solved, plan))
    if plan.smoothing == "never":
        return exact
    fields = restored(smoothed_fields(scaled, posed, found, plan))
    if plan.smoothing == "traced":
        assert posed.smoothing is not None
        at_zero, smoothed = {**exact, "softness": 0.0, "gaps": FAR_GAP}, posed.smoothing > 0
        fields = {name: where(smoothed, x, at_zero[name]) for name, x in fields.items()}
    if plan.exact_value:
        fields |= {"exact_x": exact["x"], "exact_side": exact["side"]}
        fields |= {"active": exact["active"], "residuals": exact["residuals"]}
        fields["certified"] &= exact["certified"]
    return fields
