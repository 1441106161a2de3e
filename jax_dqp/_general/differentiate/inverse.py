"""Applies the inverse of the reduced KKT matrix, for one problem or a stack."""

import numpy as np

from jax_dqp._core.plan import Options
from jax_dqp._core.problem import Array, Matrices
from jax_dqp._core.runtime import cache
from jax_dqp._general.linalg.factor import Factoriser
from jax_dqp._general.linalg.kkt import ReducedSystem, reduced_system
from jax_dqp._general.prepare.reduction import Point, Shares, restore, shares
from jax_dqp._general.prepare.structure import Structure, structure_of


def system_of(
    structure: Structure, held: Array, softness: Array | None, factoriser: Factoriser
) -> ReducedSystem:
    """`held` and `softness` are those of the caller's constraints. The system is kept."""
    if softness is not None:
        softness = structure.group_sums(softness / (structure.factor**2 * structure.scaling.cost))
    groups = np.zeros(structure.shape, dtype=bool)
    groups.put(structure.group.take(np.flatnonzero(held)), True)
    system = reduced_system(structure, groups, factoriser, softness)
    system.keep()
    return system


@cache.in_use()
def of_one(
    matrices: Matrices,
    held: Array,
    softness: Array,
    rhs: Array,
    options: Options,
    factoriser: Factoriser,
) -> list[Array]:
    """The (pseudo)inverse times each row of `rhs`."""
    smoothed = bool(softness.any())
    structure = structure_of(matrices, options, merge=not smoothed)
    system = system_of(structure, held, softness if smoothed else None, factoriser)
    shared = shares(structure, held)
    tops, targets = zip(*(_reduced(structure, shared, row) for row in rhs), strict=True)
    z, y = system.solve_least_norm(np.array(tops).T, np.array(targets).T)
    return [restore(structure, Point(*pair), shared) for pair in zip(z.T, y.T, strict=True)]


@cache.in_use()
def of_stack(
    matrices: Matrices, held: Array, rhs: Array, options: Options, factoriser: Factoriser
) -> tuple[Array, Array]:
    """The same for `rhs` of shape (rows, length, examples), and which examples it holds for."""
    structure = structure_of(matrices, options)
    system = system_of(structure, held, None, factoriser)
    shared = shares(structure, held)
    solution, solved = np.empty(rhs.shape), np.ones(rhs.shape[2], dtype=bool)
    for index, row in enumerate(rhs):
        point, regular = system.solve_plainly(*_reduced(structure, shared, row))
        solution[index] = restore(structure, point, shared)
        solved &= regular
        if not solved.any():
            break
    return solution, solved


def _reduced(structure: Structure, shared: Shares, rhs: Array) -> tuple[Array, Array]:
    """The transpose of `restore`, but for the objective's scale."""
    n, scaling = structure.n, structure.scaling
    target = structure.group_sums(shared.parts * rhs[n:].take(shared.members), shared.groups)
    return rhs[:n] * (scaling.cost * scaling.column), target
