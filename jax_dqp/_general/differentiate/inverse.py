"""Applies the inverse of the reduced KKT matrix, for one problem or a stack."""

import numpy as np

from jax_dqp._core.plan import Options
from jax_dqp._core.problem import Array, Matrices
from jax_dqp._core.rounding import ABOVE_NOISE, CONVEXITY, FLOAT64_ROUNDING, resolution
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


def may_be_undetermined(structure: Structure, system: ReducedSystem) -> Array:
    """Whether some curvature along the held constraints is small enough to be P's rounding."""
    if not structure.curvature_rounding:
        return np.zeros(structure.shape[1:], dtype=bool)
    return ~(system.least_curvature > max(CONVEXITY, ABOVE_NOISE * structure.curvature_rounding))


def deciding_system(
    matrices: Matrices,
    held: Array,
    softness: Array | None,
    options: Options,
    factoriser: Factoriser,
) -> tuple[Structure, ReducedSystem]:
    """That of the given P, or of the repaired one if the given P leaves z undetermined."""
    given = structure_of(matrices, options, merge=softness is None)
    system = system_of(given, held, softness, factoriser)
    if may_be_undetermined(given, system):
        repaired = structure_of(matrices, options, merge=softness is None, repair=True)
        if repaired.flats is not None and not system.least_curvature > repaired.flats.noise:
            return repaired, system_of(repaired, held, softness, factoriser)
    return given, system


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
    structure, system = deciding_system(
        matrices, held, softness if smoothed else None, options, factoriser
    )
    while (references := _reference_variables(structure, system)).any():
        groups = system.held.copy()
        groups[: structure.n] |= references
        system = system.holding(groups, factoriser)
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
    solution, solved = np.empty(rhs.shape), ~may_be_undetermined(structure, system)
    solved &= ~_reference_variables(structure, system).any(axis=0)
    for index, row in enumerate(rhs):
        point, regular = system.solve_plainly(*_reduced(structure, shared, row))
        solution[index] = restore(structure, point, shared)
        solved &= regular
        if not solved.any():
            break
    return solution, solved


def _reference_variables(structure: Structure, system: ReducedSystem) -> Array:
    """Marks one variable of each direction that the held rows see only by rounding.

    K⁻¹ would run along such a direction as z does in `_core/runaway.py`. Holding that variable
    removes it, as a reference node does in a network.
    """
    chosen = np.zeros(structure.curvature.shape, dtype=bool)
    if structure.surely_definite or structure.rounding <= FLOAT64_ROUNDING:
        return chosen
    direction = system.softest_direction
    activity = structure.activity(direction)
    lower, upper = (np.where(system.held, activity, absent) for absent in (-np.inf, np.inf))
    away = structure.find_runaway(np.zeros(direction.shape), lower, upper, direction)
    if away is None:
        return chosen
    sizes = away.natural_size * (away.cancellation <= resolution(structure.rounding))
    largest_first = np.argsort(-sizes)[: np.count_nonzero(sizes)]
    chosen.flat[largest_first[np.unique(away.group[largest_first], return_index=True)[1]]] = True
    return chosen


def _reduced(structure: Structure, shared: Shares, rhs: Array) -> tuple[Array, Array]:
    """The transpose of `restore`, but for the objective's scale."""
    n, scaling = structure.n, structure.scaling
    target = structure.group_sums(shared.parts * rhs[n:].take(shared.members), shared.groups)
    return rhs[:n] * (scaling.cost * scaling.column), target
