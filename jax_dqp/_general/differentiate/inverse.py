"""The backward pass: applies the inverse of the reduced KKT matrix, in the caller's units.

With G for the caller's active constraints, that matrix is K = [[P, G'], [G, -diag(softness)]]. It
is symmetric, so the same solve serves tangents and cotangents. A right-hand side, like a result,
has n entries for z and then one for each of the caller's constraints. It is mapped to the scaled
groups, solved by `kkt.py`, and mapped back. The forward pass has usually left the structure and the
factors in the cache.

If K is singular, the result is the least-squares solution of least norm. As in the forward pass, a
bundle has only the cheap factors, and an example that they do not serve is taken again alone.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jax_dqp._core.plan import Options
from jax_dqp._core.problem import Array, Matrices
from jax_dqp._core.rounding import ABOVE_NOISE, CONVEXITY, FLOAT64_ROUNDING, resolution
from jax_dqp._general.linalg.factor import Factoriser, suits_bundle
from jax_dqp._general.linalg.kkt import ReducedSystem, reduced_system
from jax_dqp._general.prepare.scaled_qp import Point, shares_among, to_given
from jax_dqp._general.prepare.structure import Structure, structure_of
from jax_dqp._general.result import SolveError
from jax_dqp._status import Status


class DecidingSystem(NamedTuple):
    """The reduced system that decides the solution and its derivative, and the matrices it has."""

    structure: Structure  # With P as given, or repaired.
    system: ReducedSystem


def of_bundle(
    matrices: Matrices, active: Array, options: Options, factoriser: Factoriser
) -> Callable[[Array], tuple[Array, Array]]:
    """The function from `rhs` to K⁺rhs, and a mask of the examples that this is right for.

    `active` is a mask over the caller's constraints. Raises `SolveError` if no example is regular.
    """
    structure = structure_of(matrices, options)
    system = (
        system_of(structure, active, None, factoriser) if suits_bundle(structure.fill) else None
    )
    if system is None or not system.resolved_cheaply.any():
        raise SolveError(Status.SOLVER_ERROR, "the problem is not for a bundle")
    in_doubt = may_be_undetermined(structure, system)
    in_doubt |= _reference_variables(structure, system).any(axis=0)
    shares = shares_among(structure, active)

    def invert(rhs: Array) -> tuple[Array, Array]:
        point, solved = system.solve_cheaply(*_to_groups(structure, shares, rhs), None)
        return to_given(structure, point, shares), solved & ~in_doubt

    return invert


def of_one(
    matrices: Matrices, active: Array, options: Options, factoriser: Factoriser, softness: Array
) -> Callable[[Array], list[Array]]:
    """The same for any one example, and each row of `rhs`. `softness` may be empty or zero."""
    structure, system = deciding_system(
        matrices, active, softness if softness.any() else None, options, factoriser
    )
    while (references := _reference_variables(structure, system)).any():
        active_groups = system.active.copy()
        active_groups[: structure.n] |= references
        system = system.with_active(active_groups, factoriser)
    shares = shares_among(structure, active)

    def invert(rhs: Array) -> list[Array]:
        tops, targets = zip(*(_to_groups(structure, shares, row) for row in rhs), strict=True)
        z, y = system.solve_least_norm(np.array(tops).T, np.array(targets).T)
        return [to_given(structure, Point(*pair), shares) for pair in zip(z.T, y.T, strict=True)]

    return invert


def system_of(
    structure: Structure, active: Array, softness: Array | None, factoriser: Factoriser
) -> ReducedSystem:
    """The reduced system for the caller's active constraints and their softness. It is cached."""
    group_softness = None
    if softness is not None:  # Smoothing merges nothing, so each sum has one active member.
        softness_unit = structure.ratio**2 * structure.scaling.cost
        group_softness = structure.group_sums(softness / softness_unit)
    active_groups = np.zeros(structure.shape, dtype=bool)
    active_groups.put(structure.group[active], True)
    system = reduced_system(structure, active_groups, factoriser, group_softness)
    system.keep()
    return system


def deciding_system(
    matrices: Matrices,
    active: Array,
    softness: Array | None,
    options: Options,
    factoriser: Factoriser,
) -> DecidingSystem:
    """The system of the given P, or of the repaired one if the given P leaves z undetermined.

    That is so if, along the active constraints, some curvature is no more than P's rounding. Both
    passes ask here, so that they choose the same P.
    """
    given = structure_of(matrices, options, merge=softness is None)
    system = system_of(given, active, softness, factoriser)
    if may_be_undetermined(given, system):
        repaired = structure_of(matrices, options, merge=softness is None, repair=True)
        if repaired.flats is not None and not system.least_curvature > repaired.flats.noise:
            return DecidingSystem(repaired, system_of(repaired, active, softness, factoriser))
    return DecidingSystem(given, system)


def may_be_undetermined(structure: Structure, system: ReducedSystem) -> Array:
    """For each example, a cheap test that is False if the given P surely determines z."""
    if not structure.curvature_rounding:
        return np.zeros(structure.shape[1:], dtype=bool)
    return ~(system.least_curvature > max(CONVEXITY, ABOVE_NOISE * structure.curvature_rounding))


def _reference_variables(structure: Structure, system: ReducedSystem) -> Array:
    """Marks one variable of each flat direction that the active rows see only by rounding.

    K⁻¹ would run along such a direction as z does in `_core/runaway.py`. Fixing one of its
    variables removes it, as a reference node does in a network.
    """
    chosen = np.zeros(structure.P_diagonal.shape, dtype=bool)
    if structure.surely_definite or structure.rounding <= FLOAT64_ROUNDING:
        return chosen
    # Examine the softest direction as if it were the solution of a problem with these equalities.
    direction = system.softest_direction
    values = structure.product(direction)
    lower, upper = np.where(system.active, values, -np.inf), np.where(system.active, values, np.inf)
    away = structure.runaway(np.zeros(direction.shape), lower, upper, direction)
    if away is None:
        return chosen
    # From each set of linked variables, take the one that moves most.
    sizes = away.natural_size * (away.cancellation <= resolution(structure.rounding))
    largest_first = np.argsort(-sizes)[: np.count_nonzero(sizes)]
    _, first_of_each = np.unique(away.group[largest_first], return_index=True)
    chosen.flat[largest_first[first_of_each]] = True
    return chosen


def _to_groups(structure: Structure, shares: Array, rhs: Array) -> tuple[Array, Array]:
    """The `top` and `target` of `kkt.py`: cost × the transpose of `to_given`, applied to `rhs`."""
    n, scaling = structure.n, structure.scaling
    target = structure.group_sums(shares * rhs[n:])
    return rhs[:n] * (scaling.cost * scaling.column), target
