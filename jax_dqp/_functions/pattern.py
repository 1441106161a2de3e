"""The pattern of an affine function's Jacobian, from its trace and its known constants.

JAX linearises the function, which leaves only linear operations. Each of those has a rule that says
which entries of its operands reach each entry of its result. An operation without a rule, or with
indices that are not known, joins them all. So a pattern may have too many entries, and never too
few. A constant is an array here if it is known, and otherwise None.
"""

import itertools
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jax.extend.core import JaxprEqn
from scipy.sparse.csgraph import connected_components

from jax_dqp._core.problem import Array, Shape
from jax_dqp._crossing.jaxprs import trace
from jax_dqp._functions.dependence import (
    Dependence,
    TooDense,
    independent,
    mixed,
    numbered,
    of_matrix,
    pooled,
    require,
    united,
)
from jax_dqp._functions.known import at_once, known_results
from jax_dqp._functions.operations import (
    ADDITIONS,
    ENTRYWISE,
    MOVES,
    SCATTERS,
    bind,
    call,
    is_inexact,
    scan_operands,
)

Operand: TypeAlias = Dependence | Array | None


class _Search(NamedTuple):
    limit: int  # The most entries in any one pattern.
    obstacles: list[str]  # Why operations have joined all their entries. The rules add to it.


def jacobian_pattern(
    affine: Callable[[list[Any], jax.Array], jax.Array],
    data: Sequence[Any],
    known: Sequence[Array | None],
    size: int,
    limit: int,
) -> sp.csr_array:
    """Of `affine(data, z)`, for a z of this size. Raises `TooDense`, with a likely cause."""
    linear = []

    def coefficients(*data: Any) -> list[Any]:
        origin = jnp.zeros(size, float)
        linear.append(trace(jax.linearize(partial(affine, list(data)), origin)[1], origin))
        return linear[0].closed_over

    shapes = [jax.ShapeDtypeStruct(x.shape, x.dtype) for x in map(jax.typeof, data)]
    jaxpr, own, _ = trace(coefficients, *shapes)
    found = known_results(jaxpr, [*own, *known], range(len(jaxpr.outvars)))
    constants = [found.get(place) for place in range(len(jaxpr.outvars))]
    search = _Search(limit, [])
    try:
        [result] = _through(search, linear[0].jaxpr, [*constants, *independent([(size,)])])
        return _as_matrix(search, result, linear[0].shapes.shape, size)
    except TooDense:
        raise TooDense(*search.obstacles[:1]) from None


def _through(search: _Search, jaxpr: Any, operands: Sequence[Operand]) -> list[Operand]:
    return call(jaxpr, operands, partial(_rule, search), np.asarray)


def _moving(operands: Sequence[Operand]) -> list[Dependence]:
    return [operand for operand in operands if isinstance(operand, Dependence)]


def _as_matrix(search: _Search, operand: Operand, shape: Shape, columns: int) -> sp.csr_array:
    if isinstance(operand, Dependence):
        return operand.as_matrix(search.limit)
    return sp.csr_array((int(np.prod(shape)), columns), dtype=bool)


def _rule(search: _Search, equation: JaxprEqn, operands: list[Operand]) -> Sequence[Operand]:
    name, parameters, moving = equation.primitive.name, equation.params, _moving(operands)
    shapes = [result.aval.shape for result in equation.outvars]
    if not moving:
        if equation.effects or any(operand is None for operand in operands):
            return [None] * len(shapes)
        with at_once():
            return list(map(np.asarray, bind(equation, operands)))
    if name == "jit":
        return _through(search, parameters["jaxpr"], operands)
    if name == "cond":
        return _branches(search, parameters["branches"], operands, shapes)
    if name == "scan":
        return _scan(search, equation, operands)
    if name == "custom_linear_solve":
        return _solve(search, equation, operands)
    by_index = (
        x for atom, x in zip(equation.invars, operands, strict=True) if not is_inexact(atom.aval)
    )
    is_traced = any(operand is None for operand in by_index)
    if (
        name in ENTRYWISE
        or name in ADDITIONS
        or name == "div"
        or (name == "select_n" and is_traced)
    ):
        return [_entrywise(search, moving, shapes[0])]
    if name in MOVES and not is_traced:
        return _moved(equation, operands)
    if name in _RULES and not (name in SCATTERS and is_traced):
        sets, rows = _RULES[name](search, equation, operands)
        return [Dependence(sets, np.broadcast_to(rows, shapes[0]))]
    search.obstacles.append(_TRACED.format(name) if is_traced else _UNKNOWN.format(name))
    return _all_joined(search, moving, shapes)


_TRACED = (
    "the indices of a `{}` are traced, so its pattern cannot be known. Keep them as NumPy arrays, "
    "outside the arguments of jit, vmap and scan, or make them inside the function. A BCOO of "
    "learned values must be made there too"
)
_UNKNOWN = "`{}` may join any of its entries. Write it with slices, products or constant indices"


def _all_joined(search: _Search, moving: list[Dependence], shapes: list[Shape]) -> list[Dependence]:
    sets, rows = pooled(moving)
    every = np.concatenate([x.ravel() for x in rows])
    sets, row = united(sets, np.int32(0), every, (), search.limit)
    return [Dependence(sets, np.broadcast_to(row, shape)) for shape in shapes]


def _entrywise(search: _Search, moving: list[Dependence], shape: Shape) -> Dependence:
    sets, rows = pooled(moving)
    rows = [np.broadcast_to(x, shape) for x in rows]
    if len(rows) == 1:
        return Dependence(sets, rows[0])
    return united(sets, numbered(shape), np.stack(rows), shape, search.limit)


def _moved(equation: JaxprEqn, operands: list[Operand]) -> list[Dependence]:
    """An operation that only moves entries is applied to the rows of their sets."""
    sets, rows = pooled(_moving(operands))
    arrays = [
        rows.pop(0)
        if isinstance(x, Dependence)
        else np.zeros(atom.aval.shape, np.int32)
        if is_inexact(atom.aval)
        else x
        for atom, x in zip(equation.invars, operands, strict=True)
    ]
    fill = {"fill_value": 0} if "fill_value" in equation.params else {}
    with at_once():
        return [Dependence(sets, np.asarray(x)) for x in bind(equation, arrays, **fill)]


def _scaled(search: _Search, equation: JaxprEqn, operands: list[Operand]) -> Dependence:
    (sets, rows), factor = operands if isinstance(operands[0], Dependence) else operands[::-1]
    return Dependence(sets, rows if factor is None else rows * (factor != 0))


def _summed(search: _Search, equation: JaxprEqn, operands: list[Any]) -> Dependence:
    sets, rows = mixed(operands[0], equation.params["axes"], search.limit)
    return Dependence(sets, rows.reshape(equation.outvars[0].aval.shape))


def _along_axes(search: _Search, equation: JaxprEqn, operands: list[Any]) -> Dependence:
    """For an operation that may join all entries along some axes, and none along the others."""
    parameters, array = equation.params, operands[-1]
    ndim = array.of.ndim
    if "fft_lengths" in parameters:
        return mixed(array, range(ndim - len(parameters["fft_lengths"]), ndim), search.limit)
    axis = parameters["axis"] if "axis" in parameters else ndim - 1 - parameters["left_side"]
    return mixed(array, [axis], search.limit)


def _scattered(search: _Search, equation: JaxprEqn, operands: list[Any]) -> Dependence:
    (base, indices, updates), shape = operands, equation.outvars[0].aval.shape
    numbers, mode = equation.params["dimension_numbers"], equation.params["mode"]
    with at_once():
        places = _destinations(
            numbered(shape) + 1, indices, equation.invars[2].aval.shape, numbers, mode
        )
    targets = [numbered(shape), np.asarray(places) - 1]
    if equation.primitive.name == "scatter":  # It overwrites its base.
        targets[0].flat[targets[1][targets[1] >= 0]] = -1
    sets, rows = pooled(_moving([base, updates]))
    targets = [
        x for x, own in zip(targets, (base, updates), strict=True) if isinstance(own, Dependence)
    ]
    flat_targets, flat_rows = (np.concatenate([x.ravel() for x in xs]) for xs in (targets, rows))
    return united(sets, flat_targets, flat_rows, shape, search.limit)


@partial(jax.jit, static_argnums=(2, 3, 4))
def _destinations(
    labels: Array, indices: Array, shape: Shape, numbers: Any, mode: Any
) -> jax.Array:
    """For each update of a scatter, the label of the entry that it lands on, or 0 for none."""

    def scatter(updates: jax.Array) -> jax.Array:
        return jax.lax.scatter_add(jnp.zeros_like(labels), indices, updates, numbers, mode=mode)

    return jax.linear_transpose(scatter, jax.ShapeDtypeStruct(shape, labels.dtype))(labels)[0]


def _multiplied(search: _Search, equation: JaxprEqn, operands: list[Any]) -> Dependence:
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
    others = by_role(np.broadcast_to(0, equation.invars[1 - side].aval.shape), 1 - side).shape[1]
    if matrix is None or np.all(matrix) or np.count_nonzero(matrix) * own > search.limit:
        sets, found = mixed(Dependence(sets, rows), [2], search.limit)
    else:
        which, other, summed = np.nonzero(by_role(matrix, 1 - side))
        targets = numbered((batch, own, others))[which, :, other]
        sets, found = united(
            sets, targets, rows[which, :, summed], (batch, own, others), search.limit
        )
    found = np.broadcast_to(found, (batch, own, others))
    return Dependence(sets, (found.mT if side else found).reshape(equation.outvars[0].aval.shape))


def _convolved(search: _Search, equation: JaxprEqn, operands: list[Any]) -> Dependence:
    """Each output feature is taken to read all the input features of its group."""
    (signal, kernel), parameters = operands, equation.params
    if not isinstance(signal, Dependence) or parameters["batch_group_count"] > 1:
        return _all_joined(search, _moving(operands), [()])[0]
    of_signal, of_kernel, of_result = parameters["dimension_numbers"]
    rows, groups = signal.of.transpose(of_signal), parameters["feature_group_count"]
    grouped = rows.reshape(len(rows), groups, rows.shape[1] // groups, *rows.shape[2:])
    sets, rows = mixed(Dependence(signal.sets, grouped), [2], search.limit)
    kernel = np.ones(equation.invars[1].aval.shape) if kernel is None else kernel
    batch, features, *places = np.take(equation.outvars[0].aval.shape, of_result)
    keys = "window_strides", "padding", "lhs_dilation", "rhs_dilation"
    window = _Window(kernel.transpose(of_kernel).any(axis=(0, 1)), *(parameters[x] for x in keys))
    sets, rows = _slid(search, Dependence(sets, rows[:, :, 0]), window, (batch, groups, *places))
    return Dependence(sets, rows.repeat(features // groups, 1).transpose(np.argsort(of_result)))


def _pooled(search: _Search, equation: JaxprEqn, operands: list[Any]) -> Dependence:
    keys = "window_strides", "padding", "base_dilation", "window_dilation"
    taps = np.ones(equation.params["window_dimensions"], bool)
    window = _Window(taps, *(equation.params[key] for key in keys))
    return _slid(search, operands[0], window, equation.outvars[0].aval.shape)


class _Window(NamedTuple):
    taps: Array  # Marks the entries that it reads.
    strides: Sequence[int]
    padding: Sequence[tuple[int, int]]
    spread: Sequence[int]  # The distance between the entries of the array, with zeros between.
    dilation: Sequence[int]  # That between its own.


def _slid(search: _Search, array: Dependence, window: _Window, shape: Shape) -> Dependence:
    """Slides a window over the array's last axes, which gives an array of this shape."""
    taps, leading = np.argwhere(window.taps), len(shape) - window.taps.ndim
    require(len(taps) * np.prod(shape, dtype=float), search.limit)
    padded = np.pad(array.of, [(0, 0)] * leading + [(0, 1)] * window.taps.ndim)

    def read(axis: int, tap: int) -> Array:
        """Where each place of the result has this tap in the array, or -1 for the padding."""
        start = np.arange(shape[leading + axis]) * window.strides[axis] - window.padding[axis][0]
        index, between = np.divmod(start + tap * window.dilation[axis], window.spread[axis])
        inside = (between == 0) & (index >= 0) & (index < array.of.shape[leading + axis])
        return np.where(inside, index, -1)

    rows = [padded[..., *np.ix_(*map(read, range(len(tap)), tap))] for tap in taps]
    stacked = np.array(rows, np.int32).reshape(len(taps), *shape)
    return united(array.sets, numbered(shape), stacked, shape, search.limit)


_RULES = {
    "mul": _scaled,
    "reduce_sum": _summed,
    "dot_general": _multiplied,
    "conv_general_dilated": _convolved,
    "reduce_window_sum": _pooled,
    **dict.fromkeys(["cumsum", "fft", "triangular_solve"], _along_axes),
    **dict.fromkeys(SCATTERS, _scattered),
}


def _branches(
    search: _Search, branches: Sequence[Any], operands: list[Any], shapes: list[Shape]
) -> list[Operand]:
    index, *rest = operands
    taken = branches if index is None else [branches[np.clip(index, 0, len(branches) - 1)]]
    alternatives = map(_moving, zip(*(_through(search, x, rest) for x in taken), strict=True))
    return [
        _entrywise(search, x, shape) if x else None
        for x, shape in zip(alternatives, shapes, strict=True)
    ]


def _local(search: _Search, jaxpr: Any, operands: Sequence[Any]) -> sp.csr_array:
    """A jaxpr's pattern, from its moving operands' entries to its results' entries."""
    moving = [isinstance(operand, Dependence) for operand in operands]
    own = independent([x.shape for x, moves in zip(jaxpr.in_avals, moving, strict=True) if moves])
    columns = own[0].sets.shape[1]
    results = _through(
        search,
        jaxpr,
        [own.pop(0) if moves else x for x, moves in zip(operands, moving, strict=True)],
    )
    blocks = (
        _as_matrix(search, x, kind.shape, columns)
        for x, kind in zip(results, jaxpr.out_avals, strict=True)
    )
    return sp.vstack(list(blocks), format="csr")


def _solve(search: _Search, equation: JaxprEqn, operands: list[Any]) -> list[Dependence]:
    """A matrix's inverse may join any entries that the matrix connects."""
    counts, shapes = equation.params["const_lengths"], [x.aval.shape for x in equation.outvars]
    right = operands[sum(counts) :]
    if len(shapes) > 1:
        return _all_joined(search, _moving(right), shapes)
    matrix = _local(search, equation.params["jaxprs"].matvec, operands[: counts.matvec] + right)
    count, block = connected_components(matrix, directed=False)
    sets, rows = united(right[0].sets, block, right[0].of.ravel(), (count,), search.limit)
    return [Dependence(sets, rows[block].reshape(shapes[0]))]


def _scan(search: _Search, equation: JaxprEqn, operands: list[Operand]) -> list[Dependence]:
    """Takes the steps in turn. The body's pattern is found once, unless it scans over indices."""
    body, length = equation.params["jaxpr"], equation.params["length"]
    template = _moving(operands)[0]
    columns, kinds = template.sets.shape[1], scan_operands(equation, body.in_avals)
    shared, first, scanned = scan_operands(equation, operands)
    indexed = any(isinstance(x, np.ndarray) and x.dtype.kind in "iu" for x in scanned)

    def local(step: int) -> sp.csr_array:
        slices = [
            x
            if isinstance(x, Dependence)
            else np.asarray(x[step])
            if indexed and x is not None
            else None
            for x in scanned
        ]
        return _local(search, body, [*shared, *[template] * len(first), *slices])

    def stacked(blocks: list[sp.csr_array]) -> sp.csr_array:
        return sp.vstack([sp.csr_array((0, columns), dtype=bool), *blocks], format="csr")

    fixed = stacked([x.as_matrix(search.limit) for x in _moving(shared)])
    carry = stacked(
        [
            _as_matrix(search, x, kind.shape, columns)
            for x, kind in zip(first, kinds.carry, strict=True)
        ]
    )
    sets, rows = pooled(
        [Dependence(template.sets, np.zeros((length, 0), np.int32)), *_moving(scanned)]
    )
    by_step = np.concatenate([x.reshape(length, x.size // max(length, 1)) for x in rows], axis=1)
    outputs, entries, pattern = {}, 0, None
    for step in range(length)[:: -1 if equation.params["reverse"] else 1]:
        pattern = local(step) if indexed or pattern is None else pattern
        found = pattern @ stacked([fixed, carry, sets[by_step[step]]])
        carry, outputs[step] = found[: carry.shape[0]], found[carry.shape[0] :]
        entries += outputs[step].nnz
        require(entries + carry.nnz, search.limit)

    results = []
    for matrix, leading, own in (
        (carry, (), body.out_avals[: len(first)]),
        (
            stacked([outputs[step] for step in range(length)]),
            (length,),
            body.out_avals[len(first) :],
        ),
    ):
        edges = np.cumsum([0, *(kind.size for kind in own)])
        sets, rows = of_matrix(matrix, (*leading, edges[-1]))
        parts = zip(np.split(rows, edges[1:-1], axis=-1), own, strict=False)
        results += [Dependence(sets, part.reshape(leading + kind.shape)) for part, kind in parts]
    return results
