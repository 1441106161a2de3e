"""Solves one example whose P is indefinite, but convex along its equalities Ez = e.

Such a problem is convex, and so is its *augmented* objective ½z'Pz + q'z + ½|Ez - e|²_W once the
weights W are large enough (Debreu, 1952). The two have the same solution and multipliers. Solvers
get the augmented one. Its large terms would blunt the KKT check, so the polish then repeats that on
the given one.

The equalities are all the constraints whose limits agree. A soft row has its slack variables by
now, so it holds nothing in place.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from jax_dqp._core.plan import Options
from jax_dqp._core.problem import Array, Matrix, Operator, Problem, is_smoothed
from jax_dqp._core.tolerances import EQUALITY_WEIGHT, ON_EQUALITIES
from jax_dqp._general import repair, single
from jax_dqp._general.certify.answer import Answer, with_residuals
from jax_dqp._general.linalg.factor import Factoriser
from jax_dqp._general.linalg.ldl import LDL
from jax_dqp._general.operators import plus_diagonal
from jax_dqp._general.prepare.curvature import is_definite
from jax_dqp._general.prepare.scaled_qp import ScaledQP, prepare_qp
from jax_dqp._general.result import Result, SolveError
from jax_dqp._status import Status

# The weights that are tried for the augmented objective, a factorisation each.
_WEIGHTS = EQUALITY_WEIGHT * 16.0 ** -np.arange(7)[::-1]
# E'E may have this many entries, and this many times those of the problem. The longest rows beyond
# that, such as a budget, are left out of it.
_LEAST_ENTRIES, _GROWTH = 4_000_000, 20


class _Equalities(NamedTuple):
    """P and Ez = e in units where the largest entry of P, and that of each row, is about 1."""

    P: Operator
    short: Operator  # The rows of E that the augmented objective has.
    limits: Array  # Theirs.
    long: Operator  # The others.
    cost: float  # P is this times that of the `Structure`.


def solve(problem: Problem, options: Options, factoriser: Factoriser) -> tuple[Result, str | None]:
    """As `repair.solve`. Raises `SolveError` if P is not convex along the equalities either."""
    options = replace(options, check_convexity=False)
    merged = prepare_qp(problem, options)
    equalities = _equalities_of(merged)
    allowance = max(ON_EQUALITIES, options.curvature_rounding)
    if not (merged.equality.any() and _is_convex(equalities, allowance)):
        along = ", even along the equalities" if merged.equality.any() else ""
        raise SolveError(Status.NONCONVEX, f"P has a negative eigenvalue{along}")

    augmented = _augmented(problem, merged, equalities, allowance)
    result, complaint = repair.solve(augmented, None, options, factoriser)
    qp = prepare_qp(problem, options, merge=not is_smoothed(problem))
    if options.refine:
        checked = single.from_nearby_answer(Answer(qp, result), problem, qp, options, factoriser)
        if checked is None:
            result = result._replace(status=Status.INACCURATE)
            complaint = complaint or "P is indefinite, and no point passed the check"
        else:
            result, complaint = checked.result._replace(degenerate=result.degenerate), None
    return with_residuals(result, qp, problem.q, options), complaint


def _equalities_of(qp: ScaledQP) -> _Equalities:
    P, E = sp.csr_array(qp.structure.P), qp.structure.G[qp.equality]
    cost, lengths = 1 / np.abs(P.data).max(), np.diff(E.indptr)
    order = np.argsort(lengths, kind="stable")
    most = max(_LEAST_ENTRIES, _GROWTH * (P.nnz + E.nnz))
    entries = np.minimum((lengths[order] ** 2.0).cumsum(), P.shape[0] ** 2.0)
    short, long = order[entries <= most], order[entries > most]
    return _Equalities(cost * P, E[short], qp.upper[qp.equality][short], E[long], cost)


def _is_convex(equalities: _Equalities, allowance: float) -> bool:
    """Whether P + wE'E + allowance·I is definite, at the largest weight w.

    Long rows L border the rest H instead, as [[H, L'], [L, -I/w]]. That matrix has a negative
    eigenvalue for each of them, and no other exactly if H + wL'L is definite.
    """
    P, short, _, long, _ = equalities
    H, (count, n) = P + EQUALITY_WEIGHT * (short.T @ short), long.shape
    if not count:
        return is_definite(sp.csr_array(H), np.full(n, allowance))
    shift = np.append(np.full(n, allowance), np.full(count, -1 / EQUALITY_WEIGHT))
    bordered = plus_diagonal(sp.block_array([[H, long.T], [long, None]], format="csr"), shift)
    return LDL(bordered.sorted_indices(), 0 * shift, slots=[None]).positive_pivots() == n


def _augmented(
    problem: Problem, qp: ScaledQP, equalities: _Equalities, allowance: float
) -> Problem:
    """In the caller's units, with twice the least weight that makes P convex."""
    (P, E, limits, _, cost), structure = equalities, qp.structure
    gram, shift = sp.csr_array(E.T @ E), np.full(structure.n, allowance)
    # A variable in no row needs no curvature, but one in a row must not rely on the allowance.
    shift = np.where(gram.diagonal() > 0, -shift, shift)
    weight = next((x for x in _WEIGHTS[:-1] if is_definite(P + x * gram, shift)), _WEIGHTS[-1])
    column, weight = structure.scaling.column, 2 * weight / (cost * structure.scaling.cost)
    unscale = sp.diags_array(1 / column)
    total = sp.coo_array(sp.csr_array(structure.given_P) + weight * (unscale @ gram @ unscale))
    stored = Matrix(total.data, np.stack([total.row, total.col], axis=1))
    if problem.matrices.P.indices is None:
        stored = Matrix(total.toarray().ravel())
    q = problem.q - weight * (E.T @ limits) / column
    return problem._replace(matrices=problem.matrices._replace(P=stored), q=q)
