"""Lists the calls to solvers that `search.py` tries in turn, until a point can be made exact.

A named solver is tried at `tol`, then at a tight tolerance, then in the caller's units, and then on
two altered problems. "auto" builds such a list around an interior-point solver. It puts a quicker
method first where one suits: the simplex method for a linear program, DAQP for a dense, definite
problem, and where a factorisation is costly, projected gradients or with many rows OSQP.

"Length" is the typical length of a column of the KKT matrix's factor (`fill.py`). The thresholds
here are crossovers in speed. On the wrong side of one, a solve takes longer, and is checked alike.
"""

import numpy as np
import scipy.sparse as sp

from jax_dqp._core.plan import Options
from jax_dqp._core.problem import MAX_DENSE_VARIABLES, is_small
from jax_dqp._core.rounding import FLOAT64_ROUNDING
from jax_dqp._core.tolerances import TIGHT
from jax_dqp._general.linalg.fill import THICK, THIN, fill_of
from jax_dqp._general.prepare.dependence import SPARSE_ENTRIES
from jax_dqp._general.prepare.structure import Structure
from jax_dqp._general.solvers.form import Form
from jax_dqp._general.solvers.handoff import SolverCall
from jax_dqp._general.solvers.registry import BUNDLED_SOLVERS, GRADIENTS, SIMPLEX
from jax_dqp._general.solvers.simplex import FEW_PIVOTS, most_pivots

# Up to this many rows, the simplex method is about as quick as PIQP, and its vertex needs no
# polish.
_SIMPLEX_MAX_ROWS = 5000
# A large linear program that needs more interior-point steps is better left to the simplex method.
_FEW_NEWTON_STEPS = 60
# Our own interior steps cost about as much as this many of PIQP's, so they take over from there.
_MANY_NEWTON_STEPS = 150
# From this length on, QDLDL's one factorisation for OSQP costs half as much as all of Clarabel's.
_DENSE_BLOCKS = 1100
# A length below this fraction of the KKT matrix's size is typical of a mesh, where OSQP is slow.
_MESH_LENGTH = 0.1
# Projected gradients get the time of this many factorisations, of which an interior-point solver
# makes about 20, and OSQP one or two.
_RISK, _RISK_BEFORE_OSQP = 3, 0.5
# The products that they need for the easiest problems. No bundle has fill enough for the second.
_LEAST_PRODUCTS, _LEAST_WITH_MANY_ROWS = 100, 600

# Our own linear programs are left unsolved if one factorisation takes more operations than this,
# which is about a second. The second is the size up to which that is not even predicted.
_AUXILIARY_OPERATIONS, _SURELY_CHEAP = 2e9, 1500


def calls_for(structure: Structure, options: Options) -> list[SolverCall]:
    """The calls for these matrices, in order and without repeats."""
    first, *later = dict.fromkeys(_calls(structure, options))
    # The first call is a bundle's, so that both stages choose alike among several solutions. The
    # exception is where it can remove equalities that are dependent but for their rounding.
    rounded = np.any(structure.rank_rounding > FLOAT64_ROUNDING)
    removable = rounded and 0 < structure.layout.p * structure.n <= SPARSE_ENTRIES
    bundled = options.solver in BUNDLED_SOLVERS and not (structure.dense or removable)
    return [first._replace(bundled=bundled and first.solver != GRADIENTS), *later]


def _calls(structure: Structure, options: Options) -> list[SolverCall]:
    tol, tight = options.tol, min(options.tol, TIGHT)
    auto = options.solver == "auto"
    length = structure.pattern.fill.column_length if auto and not structure.dense else 0.0
    # Both are interior-point methods. Only Clarabel factorises by dense blocks.
    preferred, other = ("piqp", "clarabel") if length < THICK else ("clarabel", "piqp")
    name = preferred if auto else str(options.solver)
    calls = [SolverCall(name, tol), SolverCall(name, tight), SolverCall(name, tight, "caller's")]
    if not auto:
        return [*calls, SolverCall(name, tol, widened=True), SolverCall(name, tol, proximal=True)]

    calls += [SolverCall(other, tight), SolverCall(name, tol, widened=True)]
    calls[:2] = (call._replace(patience=_MANY_NEWTON_STEPS) for call in calls[:2])
    rows = structure.M.shape[0]
    if not structure.curved.any():
        simplex = SolverCall(SIMPLEX, tight, "modest", patience=most_pivots(structure.n + rows))
        calls.insert(1, simplex)
        # A small program starts with the interior-point solver, to end between tied vertices.
        if not is_small(structure.layout):
            calls[0] = SolverCall(name, tol, patience=_FEW_NEWTON_STEPS, hasty=True)
            if rows <= _SIMPLEX_MAX_ROWS:
                calls.insert(0, simplex._replace(patience=FEW_PIVOTS, hasty=True))
    elif _suits_osqp(structure):
        # It gets as many iterations as take about half of the others' time.
        calls.insert(0, SolverCall("osqp", tol, patience=int(min(length, THICK)), hasty=True))
    elif structure.dense and structure.n <= MAX_DENSE_VARIABLES and structure.definite:
        calls.insert(0, SolverCall("daqp", tight))
    if products := _products_to_try(structure):
        if options.refine and tight < tol and structure.has_few_rows:
            # Where they fail, the problem is too ill-conditioned for a loose solve to be polished.
            calls.remove(SolverCall(name, tol, patience=_MANY_NEWTON_STEPS))
        calls.insert(0, SolverCall(GRADIENTS, tol, patience=products, hasty=structure.fill.fits()))
    return calls


def _products_to_try(structure: Structure) -> int:
    """The budget of projected gradients, or 0 if they are not worth a try."""
    fill = structure.fill
    if not structure.curved.all() or (structure.dense and structure.n <= MAX_DENSE_VARIABLES):
        return 0
    products = fill.budget(_RISK_BEFORE_OSQP if _suits_osqp(structure) else _RISK)
    least = _LEAST_PRODUCTS if structure.has_few_rows else _LEAST_WITH_MANY_ROWS
    return products if products >= least and structure.worth_iterating else 0


def _suits_osqp(structure: Structure) -> bool:
    """Whether OSQP is likely to be quickest.

    It factorises once or twice where the others do at every step, but it may converge slowly.
    """
    if structure.dense or structure.has_few_rows:
        return False
    # Rows slow it where they tie the far parts of a mesh together, so it needs a longer column.
    least = min(THICK, max(2 * THIN, _MESH_LENGTH * structure.shape[0]))
    return least <= structure.fill.column_length < _DENSE_BLOCKS


def reason_for(structure: Structure, call: SolverCall, options: Options) -> str:
    """Why the first of `calls_for` comes first, for `explain_path`."""
    if options.solver != "auto":
        return "it is named"
    if call.solver == SIMPLEX:
        return "the problem is a linear program of moderate size"
    if structure.dense and call.solver != GRADIENTS:
        return "the problem is small or dense"
    if not structure.fill.fits():
        return "a factorisation would be past the limit on memory"
    return f"a factorisation costs about as much as {max(structure.fill.products, 1):,.0f} products"


def auxiliary_calls(program: Form) -> list[SolverCall]:
    """For our own linear programs, which ask why a solve failed and whether z can leave a limit.

    Their work is bounded, so there may be none. A pivot can cost as much as a factorisation.
    """
    simplex = SolverCall(SIMPLEX, TIGHT, patience=FEW_PIVOTS)
    interior = [SolverCall(name, TIGHT) for name in ("piqp", "clarabel")]
    M = sp.vstack([program.A, program.C])
    if sum(M.shape) <= _SURELY_CHEAP:
        return [simplex, *interior]
    identities = [sp.eye_array(size) for size in M.shape]
    K = sp.block_array([[identities[1], M.T], [M, identities[0]]], format="csr")
    fill = fill_of(K.sorted_indices())
    if not fill.fits() or fill.operations > _AUXILIARY_OPERATIONS:
        return [simplex] if M.shape[0] <= _SIMPLEX_MAX_ROWS else []
    if fill.column_length < THIN or M.shape[0] <= _SIMPLEX_MAX_ROWS:
        return [simplex, *interior]
    return [call._replace(patience=_FEW_NEWTON_STEPS) for call in interior]
