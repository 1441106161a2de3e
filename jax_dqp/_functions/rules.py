"""For each linear operation, which entries of its operands reach each entry of its result.

A rule may give an array that only broadcasts to the result. `limit` bounds its entries.
"""

import itertools
from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import JaxprEqn

from jax_dqp._core.problem import Array, Shape
from jax_dqp._functions.dependence import (
    Dependence,
    mixed,
    numbered,
    pooled,
    require,
    united,
)
from jax_dqp._functions.known import at_once
from jax_dqp._functions.operations import (
    SCATTERS,
    bind,
    is_inexact,
    type_of,
)

# A constant is an array if it is known, and otherwise None.
Operand: TypeAlias = Dependence | Array | None


def moving_among(operands: Sequence[Operand]) -> list[Dependence]:
    return [operand for operand in operands if isinstance(operand, Dependence)]


def all_joined(moving: list[Dependence], shapes: list[Shape], limit: int) -> list[Dependence]:
    sets, rows = pooled(moving)
    every = np.concatenate([x.ravel() for x in rows])
    sets, row = united(sets, np.array(0), every, (), limit)
    return [Dependence(sets, np.broadcast_to(row, shape)) for shape in shapes]


def entrywise(moving: list[Dependence], shape: Shape, limit: int) -> Dependence:
    sets, rows = pooled(moving)
    rows = [np.broadcast_to(x, shape) for x in rows]
    if len(rows) == 1:
        return Dependence(sets, rows[0])
    return united(sets, numbered(shape), np.stack(rows), shape, limit)


def moved(equation: JaxprEqn, operands: list[Operand]) -> list[Dependence]:
    """An operation that only moves entries is applied to the rows of their sets."""
    sets, rows = pooled(moving_among(operands))
    arrays = [
        rows.pop(0)
        if isinstance(x, Dependence)
        else np.zeros(type_of(atom).shape, np.int32)
        if is_inexact(atom.aval)
        else x
        for atom, x in zip(equation.invars, operands, strict=True)
    ]
    fill = {"fill_value": 0} if "fill_value" in equation.params else {}
    with at_once():
        return [Dependence(sets, np.asarray(x)) for x in bind(equation, arrays, **fill)]


def at_any_index(equation: JaxprEqn, operands: list[Any], limit: int) -> Dependence:
    """For an operation of `INDEXED` with unknown indices. Only the indexed axes are joined."""
    name, shape = equation.primitive.name, type_of(equation.outvars[0]).shape
    if name.startswith("dynamic"):
        axes = [axis for axis, x in enumerate(operands[-len(shape) :]) if x is None]
    else:
        numbers = equation.params["dimension_numbers"]
        axes = numbers.start_index_map if name == "gather" else numbers.scatter_dims_to_operand_dims
    kinds = map(type_of, equation.invars)
    filled: list[Any] = [
        np.zeros(kind.shape, kind.dtype) if x is None and not is_inexact(kind) else x
        for kind, x in zip(kinds, operands, strict=True)
    ]
    base, *rest = filled
    if name in ("gather", "dynamic_slice"):
        sets, rows = mixed(base, axes, limit)
        return moved(equation, [Dependence(sets, np.broadcast_to(rows, base.of.shape)), *rest])[0]
    if not moving_among(rest):
        return base
    placed = (
        _scattered(equation, [None, *rest], limit)
        if name in SCATTERS
        else moved(equation, [None, *rest])[0]
    )
    return entrywise(moving_among([base, mixed(placed, axes, limit)]), shape, limit)


def _scaled(equation: JaxprEqn, operands: list[Any], limit: int) -> Dependence:
    (sets, rows), factor = operands if isinstance(operands[0], Dependence) else operands[::-1]
    return Dependence(sets, rows if factor is None else rows * (factor != 0))


def _summed(equation: JaxprEqn, operands: list[Any], limit: int) -> Dependence:
    sets, rows = mixed(operands[0], equation.params["axes"], limit)
    return Dependence(sets, rows.reshape(type_of(equation.outvars[0]).shape))


def _along_axes(equation: JaxprEqn, operands: list[Any], limit: int) -> Dependence:
    """For an operation that may join all entries along some axes, and none along the others."""
    parameters, array = equation.params, operands[-1]
    ndim = array.of.ndim
    if "fft_lengths" in parameters:
        return mixed(array, range(ndim - len(parameters["fft_lengths"]), ndim), limit)
    axis = parameters["axis"] if "axis" in parameters else ndim - 1 - parameters["left_side"]
    return mixed(array, [axis], limit)


def _scattered(equation: JaxprEqn, operands: list[Any], limit: int) -> Dependence:
    (base, indices, updates), shape = operands, type_of(equation.outvars[0]).shape
    numbers, mode = equation.params["dimension_numbers"], equation.params["mode"]
    with at_once():
        places = _destinations(
            numbered(shape) + 1, indices, type_of(equation.invars[2]).shape, numbers, mode
        )
    targets = [numbered(shape), np.asarray(places) - 1]
    if equation.primitive.name == "scatter":  # It overwrites its base.
        targets[0].flat[targets[1][targets[1] >= 0]] = -1
    sets, rows = pooled(moving_among([base, updates]))
    targets = [
        x for x, own in zip(targets, (base, updates), strict=True) if isinstance(own, Dependence)
    ]
    flat_targets, flat_rows = (np.concatenate([x.ravel() for x in xs]) for xs in (targets, rows))
    return united(sets, flat_targets, flat_rows, shape, limit)


@partial(jax.jit, static_argnums=(2, 3, 4))
def _destinations(
    labels: Array,
    indices: Array,
    shape: Shape,
    numbers: jax.lax.ScatterDimensionNumbers,
    mode: jax.lax.GatherScatterMode,
) -> jax.Array:
    """For each update of a scatter, the label of the entry that it lands on, or 0 for none."""

    def scatter(updates: jax.Array) -> jax.Array:
        return jax.lax.scatter_add(jnp.zeros_like(labels), indices, updates, numbers, mode=mode)

    return jax.linear_transpose(scatter, jax.ShapeDtypeStruct(shape, labels.dtype))(labels)[0]


def _multiplied(equation: JaxprEqn, operands: list[Any], limit: int) -> Dependence:
    """`dot_general`. Each operand is taken as (batch, free, summed)."""
    side = int(not isinstance(operands[0], Dependence))
    (sets, rows), matrix = operands[side], operands[1 - side]

    def by_role(array: Array, side: int) -> Array:
        summed, batch = (list(axes[side]) for axes in equation.params["dimension_numbers"])
        roles = batch, [axis for axis in range(array.ndim) if axis not in summed + batch], summed
        sizes = [np.prod(np.take(array.shape, axes).astype(int)) if axes else 1 for axes in roles]
        return array.transpose(list(itertools.chain(*roles))).reshape(sizes)

    rows = by_role(rows, side)
    batch, own, _ = rows.shape
    others = by_role(np.broadcast_to(0, type_of(equation.invars[1 - side]).shape), 1 - side).shape[
        1
    ]
    if matrix is None or np.all(matrix) or np.count_nonzero(matrix) * own > limit:
        sets, found = mixed(Dependence(sets, rows), [2], limit)
    else:
        which, other, summed = np.nonzero(by_role(matrix, 1 - side))
        targets = numbered((batch, own, others))[which, :, other]
        sets, found = united(sets, targets, rows[which, :, summed], (batch, own, others), limit)
    found = np.broadcast_to(found, (batch, own, others))
    return Dependence(
        sets, (found.mT if side else found).reshape(type_of(equation.outvars[0]).shape)
    )


def _convolved(equation: JaxprEqn, operands: list[Any], limit: int) -> Dependence:
    """Each output feature is taken to read all the input features of its group."""
    (signal, kernel), parameters = operands, equation.params
    if not isinstance(signal, Dependence) or parameters["batch_group_count"] > 1:
        return all_joined(moving_among(operands), [()], limit)[0]
    of_signal, of_kernel, of_result = parameters["dimension_numbers"]
    rows, groups = signal.of.transpose(of_signal), parameters["feature_group_count"]
    grouped = rows.reshape(len(rows), groups, rows.shape[1] // groups, *rows.shape[2:])
    sets, rows = mixed(Dependence(signal.sets, grouped), [2], limit)
    kernel = np.ones(type_of(equation.invars[1]).shape) if kernel is None else kernel
    batch, features, *places = np.take(type_of(equation.outvars[0]).shape, of_result)
    keys = "window_strides", "padding", "lhs_dilation", "rhs_dilation"
    window = _Window(
        np.asarray(kernel.transpose(of_kernel).any(axis=(0, 1))), *(parameters[x] for x in keys)
    )
    sets, rows = _slid(Dependence(sets, rows[:, :, 0]), window, (batch, groups, *places), limit)
    return Dependence(sets, rows.repeat(features // groups, 1).transpose(np.argsort(of_result)))


def _windowed(equation: JaxprEqn, operands: list[Any], limit: int) -> Dependence:
    keys = "window_strides", "padding", "base_dilation", "window_dilation"
    taps = np.ones(equation.params["window_dimensions"], bool)
    window = _Window(taps, *(equation.params[key] for key in keys))
    return _slid(operands[0], window, type_of(equation.outvars[0]).shape, limit)


class _Window(NamedTuple):
    taps: Array  # Marks the entries that it reads.
    strides: Sequence[int]
    padding: Sequence[tuple[int, int]]
    spread: Sequence[int]  # The distance between the entries of the array, with zeros between.
    dilation: Sequence[int]  # That between its own.


def _slid(array: Dependence, window: _Window, shape: Shape, limit: int) -> Dependence:
    """Slides a window over the array's last axes, which gives an array of this shape."""
    taps, leading = np.argwhere(window.taps), len(shape) - window.taps.ndim
    require(len(taps) * np.prod(shape, dtype=float), limit)
    padded = np.pad(array.of, [(0, 0)] * leading + [(0, 1)] * window.taps.ndim)

    def read(axis: int, tap: int) -> Array:
        """Where each place of the result has this tap in the array, or -1 for the padding."""
        start = np.arange(shape[leading + axis]) * window.strides[axis] - window.padding[axis][0]
        index, between = np.divmod(start + tap * window.dilation[axis], window.spread[axis])
        inside = (between == 0) & (index >= 0) & (index < array.of.shape[leading + axis])
        return np.where(inside, index, -1)

    whole = [np.arange(size) for size in shape[:leading]]
    rows = [padded[np.ix_(*whole, *map(read, range(len(tap)), tap))] for tap in taps]
    stacked = np.array(rows, np.int32).reshape(len(taps), *shape)
    return united(array.sets, numbered(shape), stacked, shape, limit)


INDEXED = {"gather", "dynamic_slice", "dynamic_update_slice", *SCATTERS}
RULES = {
    "mul": _scaled,
    "reduce_sum": _summed,
    "dot_general": _multiplied,
    "conv_general_dilated": _convolved,
    "reduce_window_sum": _windowed,
    **dict.fromkeys(["cumsum", "fft", "triangular_solve"], _along_axes),
    **dict.fromkeys(SCATTERS, _scattered),
}
