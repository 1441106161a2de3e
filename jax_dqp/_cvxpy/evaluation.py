"""The JAX code on either side of `solve_qp` in a call of a layer.

`build_qp` follows a `Program` from the parameters' values to the arrays of the QP, and
`read_outputs` picks the layer's outputs from the solution. `layer.py` jits both, and JAX
differentiates them like any other code.

The arrays are affine in the parameters, except for the terms that replace residual variables: the
pairs, products and triangles of `residuals.py`. Those are multiplied out here.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental.sparse import BCOO

from jax_dqp._core.rounding import FLOAT64_ROUNDING
from jax_dqp._crossing.types import DType, Either
from jax_dqp._cvxpy.affine import (
    Addend,
    AffineMap,
    add_at,
    evaluate,
    is_constant_zero,
    multiply,
    take,
)
from jax_dqp._cvxpy.model import Output, Parameter
from jax_dqp._cvxpy.program import BlockTerms, PairTerms, Pattern, Program, QPData
from jax_dqp._cvxpy.values import snap_to_sign, stored_entries
from jax_dqp._cvxpy.weights import least_weights
from jax_dqp._rules.conditions import zero_if_not_finite
from jax_dqp._rules.matrix import join
from jax_dqp._solution import Solution

# `least_weights` has a margin of 100 or more. A weight that is within this much of it was seen.
_MARGIN = 30


class BuiltQP(NamedTuple):
    """The arrays for `solve_qp`, and the parameters' entries that they were computed from."""

    data: QPData
    entries: list[jax.Array]  # One flat array for each parameter.
    # By their place in `entries`, the parameters that have weights (`weights.py`), and masks of the
    # lost ones. Those have their derivatives only here, and are constant in the other fields.
    weights: dict[int, jax.Array]
    lost: dict[int, jax.Array]


def build_qp(
    program: Program, parameters: Sequence[Parameter], dtype: DType, values: Sequence[Any]
) -> BuiltQP:
    """The QP for these values of the parameters.

    Traced code cannot raise an error for a bad value. So each check adds a flag to `faults`, and
    any flag that is set makes q infinite, which `solve_qp` reports as INVALID_INPUT.
    """
    entries, faults = [], []
    for parameter, value in zip(parameters, values, strict=True):
        stored = stored_entries(parameter, value, dtype)
        if parameter.signs:  # CVXPY relied on the declared sign when it rewrote the problem.
            stored, has_wrong_sign = snap_to_sign(parameter.signs, stored, value)
            faults.append(has_wrong_sign)
        entries.append(stored)
    weights, lost = {}, {}
    if program.weights is not None:
        # The variables' size is not known yet. A weight that is wrongly taken for lost keeps its
        # value in `build_nearby_qp`, and so only costs time.
        for i, least in least_weights(program.weights, entries, 1.0).items():
            weights[i] = entries[i]
            lost[i] = (program.weights.signs[i] != 0) & (abs(entries[i]) <= least)
            entries[i] = jnp.where(lost[i], jax.lax.stop_gradient(entries[i]), entries[i])
    return BuiltQP(_arrays(program, dtype, entries, faults), entries, weights, lost)


def build_nearby_qp(
    program: Program,
    dtype: DType,
    weights: dict[int, jax.Array],
    entries: list[jax.Array],
    lost: dict[int, jax.Array],
    z: jax.Array,
    degenerate: jax.Array,
) -> BuiltQP:
    """The QP with these fields and the solution z, with each lost weight raised until it counts.

    A weight that the solution has seen after all keeps its value, since a rise could pass a kink.
    """
    assert program.weights is not None
    of_user = np.flatnonzero(program.weights.is_users[program.objective.solved])
    size = abs(zero_if_not_finite(take(z, of_user))).max(initial=0).astype(dtype)
    entries = list(entries)
    for i, least in least_weights(program.weights, entries, jnp.where(size > 0, size, 1)).items():
        given = jax.lax.stop_gradient(abs(weights[i]))
        unseen = (given == 0) | (degenerate & (_MARGIN * given < least))
        rise = jnp.where(unseen, least - given, 0)
        sign = program.weights.signs[i].astype(dtype)
        entries[i] = weights[i] + jnp.where(lost[i], sign * rise, 0)
    return BuiltQP(_arrays(program, dtype, entries, []), entries, {}, {})


def _arrays(program: Program, dtype: DType, entries: list[jax.Array], faults: list[Any]) -> QPData:
    """The arrays for these entries of the parameters. It adds its own checks to `faults`."""
    if program.objective.norm is not None:  # Its a and b are in no array that `solve_qp` checks.
        faults.append(~jnp.isfinite(evaluate(program.objective.norm, entries, dtype)).all())

    def factors(*maps: AffineMap) -> list[Any]:
        """The values of maps that are about to be multiplied together.

        A NaN in one factor would reach the gradient of another, which should be zero after a
        failure. So where several depend on parameters, it is recorded as a fault and made zero.
        """
        arrays = [evaluate(function, entries, dtype) for function in maps]
        varying = [x for x in arrays if isinstance(x, jax.Array)]
        if len(varying) < 2:
            return arrays
        faults.extend(~jnp.isfinite(x).all() for x in varying)
        return [zero_if_not_finite(x) if isinstance(x, jax.Array) else x for x in arrays]

    def block_factors(terms: BlockTerms) -> tuple[Either, Either, Either]:
        """w and c of shape (blocks, height, 1), and M of shape (blocks, height, width)."""
        w, M, c = factors(terms.w, terms.M, terms.c)
        count, width = terms.in_q.shape
        return w.reshape(count, -1, 1), M.reshape(count, -1, width), c.reshape(count, -1, 1)

    addends = QPData(*([] for _ in QPData._fields))

    def add_to_objective(terms: PairTerms | BlockTerms, to_P: Either, to_q: Either) -> None:
        addends.P.append(Addend(terms.in_P, to_P.ravel()))
        addends.q.append(Addend(terms.in_q.ravel(), to_q.ravel()))

    pairs = program.pairs
    if pairs.in_q.size:
        add_to_objective(pairs, *_expand_pairs(*factors(pairs.w, pairs.m0, pairs.m1, pairs.c1)))
    for blocks in program.products:
        add_to_objective(blocks, *_expand_blocks(*block_factors(blocks)))
    for blocks, in_A, in_b in program.triangles:
        # The QP gets its values from R and e, but QR has no derivative where M loses rank. The
        # derivatives therefore come from M'WM and M'Wc, which describe the same objective.
        w, M, c = block_factors(blocks)
        add_to_objective(blocks, *map(_derivatives_only, _expand_blocks(w, M, c)))
        w, M, c = jax.lax.stop_gradient((w, M, c))
        R, e = jax.vmap(_triangularise)(jnp.sqrt(w) * M, (jnp.sqrt(w) * c)[..., 0])
        addends.A.append(Addend(in_A, R.ravel()))
        addends.b.append(Addend(in_b, -e.ravel()))

    def total(function: AffineMap | None, own: list[Addend]) -> Any:
        return None if function is None else add_at(evaluate(function, entries, dtype), own)

    flat = QPData(*map(total, program.affine_parts, addends))
    # The logarithm is -inf after a fault, and otherwise 0.
    q = flat.q + jnp.log(1 - jnp.stack(faults).any().astype(dtype)) if faults else flat.q
    P, A, C = map(_matrix, (flat.P, flat.A, flat.C), program.patterns)
    return flat._replace(P=P, q=q, A=A, C=C)


def _expand_pairs(w: Either, m0: Either, m1: Either, c1: Either) -> tuple[Either, Either]:
    """What each pair adds to P and to q: w·m0·m1 and w·m0·c1. All are vectors of one length."""
    to_P = multiply(m1, multiply(m0, w))
    to_q = c1 if is_constant_zero(c1) else multiply(m0, multiply(w, c1))
    return to_P, to_q


def _expand_blocks(w: Either, M: Either, c: Either) -> tuple[Either, Either]:
    """What each block adds to P and to q: M'WM and M'Wc, for W = diag(w).

    If c is zero, the second is a constant, so that q does not seem to depend on M's parameters.
    """
    MtW = multiply(w, M).swapaxes(1, 2)  # (blocks, width, height)
    return MtW @ M, np.zeros(MtW.shape[:2], c.dtype) if is_constant_zero(c) else MtW @ c


def _derivatives_only(values: Any) -> Any:
    """Zeros that have the derivatives of `values`.

    `as_zero` does the same, but its zeros are constants, whose scatter XLA takes seconds to fold.
    """
    return values - (jax.lax.stop_gradient(values) if isinstance(values, jax.Array) else values)


def _triangularise(M: jax.Array, c: jax.Array) -> tuple[jax.Array, jax.Array]:
    """R and e such that ‖Rz + e‖² and ‖Mz + c‖² differ by a constant: M = QR, and e = Q'c.

    M is (height, width) and c is (height,). R is upper triangular and (width, width), and e is
    (width,). Unlike M'M, R has the condition number of M.

    The method is modified Gram-Schmidt, which is stable if c takes the same steps as the columns.
    jaxlib's batched QR can deadlock, and would leave noise in the row of a dependent column.
    """
    # Each column is scaled to a largest entry of 1, so that its norm cannot overflow.
    largest = jnp.abs(M).max(axis=0)
    scale = jnp.where(largest == 0, 1, largest)
    columns = M.T / scale[:, None]
    # A column that shrinks to its own rounding error depends on the earlier ones. It gets a zero
    # column of Q, and so a zero row of R.
    noise = FLOAT64_ROUNDING * jnp.linalg.norm(columns, axis=1)
    order = jnp.arange(len(columns))

    def eliminate(remaining: jax.Array, k: jax.Array) -> tuple[jax.Array, Any]:
        """Takes column k of Q out of the remaining columns, and gives it with row k of R."""
        length = jnp.linalg.norm(remaining[k])
        direction = remaining[k] / jnp.where(length <= noise[k], jnp.inf, length)
        row = jnp.where(order < k, 0, remaining @ direction)
        return remaining - jnp.outer(row, direction), (direction, row * scale)

    def project(remaining: jax.Array, direction: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Takes one column of Q out of what remains of c, and gives one entry of e."""
        along = direction @ remaining
        return remaining - along * direction, along

    # There are two scans so that, under vmap, an M that the examples share is factorised once.
    _, (directions, R) = jax.lax.scan(eliminate, columns, order)
    # A scan's carry must keep its type, which under shard_map includes the mesh axes that it varies
    # over. The zeros give c those of the directions.
    _, e = jax.lax.scan(project, c + 0 * directions[0], directions)
    return R, e


def _matrix(values: Any, pattern: Pattern) -> Any:
    """The dense array or `BCOO` that stores these values, or None for a matrix that is absent."""
    if values is None:
        return None
    if pattern.positions is None:
        return values.reshape(pattern.shape)
    indices = np.stack(np.divmod(pattern.positions, pattern.shape[1]), axis=1).astype(np.int32)
    return BCOO(
        (values, jnp.asarray(indices)),
        shape=pattern.shape,
        indices_sorted=True,
        unique_indices=True,
    )


def read_outputs(
    outputs: Sequence[Output],
    dtype: DType,
    solution: Solution,
    dual_factor: jax.Array | None = None,
) -> tuple[jax.Array, ...]:
    """Each variable's value from z, and each constraint's dual from the multipliers (lam, mu).

    If the objective is a norm, `dual_factor` converts the multipliers of its square to its own.
    """

    def read(output: Output) -> jax.Array:
        source = join([solution.lam, solution.mu]) if output.is_dual else solution.z
        if output.is_dual and dual_factor is not None:
            # The NaN of a failed solve stays in the result, but must not reach a gradient.
            source = jnp.where(jnp.isnan(source), source, dual_factor * zero_if_not_finite(source))
        # In CVXPY's column-major order the indices are usually consecutive, and so make a slice.
        indices, shape = output.indices.T.ravel(), output.indices.shape
        if not indices.size:
            return jnp.zeros(shape, dtype)
        taken = take(source, np.maximum(indices, 0))
        flat = jnp.where(indices < 0, 0, taken) if (indices < 0).any() else taken
        return flat.reshape(shape[::-1]).T.astype(dtype)

    return tuple(map(read, outputs))
