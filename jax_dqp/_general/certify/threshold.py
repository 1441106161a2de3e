"""The paper's active-set rule: a threshold on each of the caller's own constraints."""

import numpy as np
import scipy.sparse as sp
import scipy.sparse.linalg

from jax_dqp._core.problem import Array
from jax_dqp._general.certify.active_set import sides
from jax_dqp._general.prepare.limits import member_limits
from jax_dqp._general.prepare.reduction import Point, ScaledQP


def near_limits(qp: ScaledQP, z: Array, tolerance: float, normalize: bool) -> tuple[Array, Array]:
    """Which constraints are within `tolerance` of the lower and the upper limit of their group."""
    structure = qp.structure
    margin = tolerance / np.abs(structure.factor)
    if normalize:
        norms = scipy.sparse.linalg.norm(sp.csr_matrix(structure.given_M), axis=1)
        margin[: len(norms)] *= norms
    activity = structure.activity(z)[structure.group]
    lower, upper = member_limits(structure, *qp.limits.given)
    return activity - lower <= margin, upper - activity <= margin


def sides_by_threshold(qp: ScaledQP, point: Point, tolerance: float, normalize: bool) -> Array:
    at_lower, at_upper = (
        qp.structure.group_sums(near * 1.0) > 0
        for near in near_limits(qp, point.z, tolerance, normalize)
    )
    return sides(qp, at_lower, at_upper, point.y)
