"""The pattern of an affine function's Jacobian, from its trace and its known constants.

JAX linearises the function, which leaves only linear operations. `rules.py` has those on arrays,
and this file those with functions inside. An operation without a rule joins all its entries, and an
unknown index those along its axis. So a pattern may have too many entries, but never too few.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn
from scipy.sparse.csgraph import connected_components

from jax_dqp._core.problem import Array, Shape
from jax_dqp._crossing.jaxprs import trace
from jax_dqp._crossing.types import Either
from jax_dqp._functions.dependence import (
    Dependence,
    TooDense,
    independent,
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
    bind,
    call,
    is_inexact,
    scan_operands,
    type_of,
)
from jax_dqp._functions.rules import (
    INDEXED,
    RULES,
    Operand,
    all_joined,
    at_any_index,
    entrywise,
    moved,
    moving_among,
)
from jax_dqp._options import DENSE_LIMIT

_TRACED = (
    "the indices of a `{}` are traced, or come from traced values, so its pattern cannot be "
    "known. Keep them as NumPy arrays, outside the arguments of jit, vmap and scan. Make a BCOO of "
    "learned values inside the function, and leave its duplicates in it"
)
_UNKNOWN = "`{}` may join any of its entries. Write it with slices, products or constant indices"


class _Search(NamedTuple):
    limit: int  # The most entries in any one pattern.
    obstacles: list[str]  # Why operations have joined all their entries. The rules add to it.


def jacobian_pattern(
    affine: Callable[[list[Any], jax.Array], jax.Array],
    data: Sequence[Either],
    known: Sequence[Array | None],
    size: int,
    limit: int,
) -> sp.csr_array:
    """Of `affine(data, z)`, for a z of this size. Raises `TooDense`, with a likely cause."""
    linear = []

    def coefficients(*data: jax.Array) -> list[Any]:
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
        if search.obstacles:  # The pattern is then dense in all but name.
            search = search._replace(limit=min(limit, DENSE_LIMIT))
        return _as_matrix(search, result, linear[0].shapes.shape, size)
    except TooDense:
        raise TooDense(*search.obstacles[:1]) from None


def _through(
    search: _Search, jaxpr: Jaxpr | ClosedJaxpr, operands: Sequence[Operand]
) -> list[Operand]:
    return call(jaxpr, operands, partial(_rule, search), np.asarray)


def _as_matrix(search: _Search, operand: Operand, shape: Shape, columns: int) -> sp.csr_array:
    if isinstance(operand, Dependence):
        return operand.as_matrix(search.limit)
    return sp.csr_array((int(np.prod(shape)), columns), dtype=bool)


def _rule(search: _Search, equation: JaxprEqn, operands: list[Operand]) -> Sequence[Operand]:
    name, parameters, moving = equation.primitive.name, equation.params, moving_among(operands)
    shapes = [type_of(result).shape for result in equation.outvars]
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
        return [entrywise(moving, shapes[0], search.limit)]
    if name in INDEXED and is_traced:
        search.obstacles.append(_TRACED.format(name))
        return [at_any_index(equation, operands, search.limit)]
    if name in MOVES:
        return moved(equation, operands)
    if name in RULES:
        sets, rows = RULES[name](equation, operands, search.limit)
        return [Dependence(sets, np.broadcast_to(rows, shapes[0]))]
    search.obstacles.append(_UNKNOWN.format(name))
    return all_joined(moving, shapes, search.limit)


def _branches(
    search: _Search, branches: Sequence[ClosedJaxpr], operands: list[Any], shapes: list[Shape]
) -> list[Operand]:
    index, *rest = operands
    taken = branches if index is None else [branches[np.clip(index, 0, len(branches) - 1)]]
    alternatives = map(moving_among, zip(*(_through(search, x, rest) for x in taken), strict=True))
    return [
        entrywise(x, shape, search.limit) if x else None
        for x, shape in zip(alternatives, shapes, strict=True)
    ]


def _local(search: _Search, jaxpr: Jaxpr | ClosedJaxpr, operands: Sequence[Any]) -> sp.csr_array:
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
    counts, shapes = equation.params["const_lengths"], [type_of(x).shape for x in equation.outvars]
    right = operands[sum(counts) :]
    if len(shapes) > 1:
        return all_joined(moving_among(right), shapes, search.limit)
    matrix = _local(search, equation.params["jaxprs"].matvec, operands[: counts.matvec] + right)
    count, block = connected_components(matrix, directed=False)
    sets, rows = united(right[0].sets, block, right[0].of.ravel(), (count,), search.limit)
    return [Dependence(sets, rows[block].reshape(shapes[0]))]


def _scan(search: _Search, equation: JaxprEqn, operands: list[Operand]) -> list[Dependence]:
    """Takes the steps in turn. The body's pattern is found once, unless it scans over indices."""
    body, length = equation.params["jaxpr"], equation.params["length"]
    template = moving_among(operands)[0]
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

    fixed = stacked([x.as_matrix(search.limit) for x in moving_among(shared)])
    carry = stacked(
        [
            _as_matrix(search, x, kind.shape, columns)
            for x, kind in zip(first, kinds.carry, strict=True)
        ]
    )
    sets, rows = pooled(
        [Dependence(template.sets, np.zeros((length, 0), np.int32)), *moving_among(scanned)]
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
        sets, of = of_matrix(matrix, (*leading, edges[-1]))
        parts = zip(np.split(of, edges[1:-1], axis=-1), own, strict=False)
        results += [Dependence(sets, part.reshape(leading + kind.shape)) for part, kind in parts]
    return results
