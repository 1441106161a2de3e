"""Which solver runs, and what follows if its point cannot be made exact."""

from jax_dqp._core.plan import Options
from jax_dqp._core.problem import MAX_DENSE_VARIABLES, is_small
from jax_dqp._core.tolerances import TIGHT
from jax_dqp._general.linalg.fill import THICK, THIN
from jax_dqp._general.prepare.structure import Structure
from jax_dqp._general.solvers.handoff import Call
from jax_dqp._general.solvers.registry import SIMPLEX
from jax_dqp._general.solvers.simplex import FEW_PIVOTS

# Up to here the simplex method is about as quick as PIQP, and its vertex needs no refinement.
_SIMPLEX_MAX_ROWS = 5000
_FEW_NEWTON_STEPS = 60  # A linear program that needs more is better left to the simplex method.
# With columns this long, QDLDL's one factorisation for OSQP costs half of all of Clarabel's.
_DENSE_BLOCKS = 1100
_MESH_LENGTH = 0.1  # Of its size: a mesh's columns are shorter.

# For our own linear programs, which ask why a solve failed and which limits a solution can leave.
AUXILIARY_CALLS = (
    Call(SIMPLEX, TIGHT, patience=FEW_PIVOTS),
    Call("piqp", TIGHT),
    Call("clarabel", TIGHT),
)


def calls_for(structure: Structure, options: Options) -> list[Call]:
    tol, tight = options.tol, min(options.tol, TIGHT)
    auto = options.solver == "auto"
    length = structure.pattern.fill.column_length if auto and not structure.dense else 0.0
    # Both are interior-point methods. Only Clarabel factorises by dense blocks.
    name, other = ("piqp", "clarabel") if length < THICK else ("clarabel", "piqp")
    name = name if auto else str(options.solver)
    calls = [Call(name, tol), Call(name, tight), Call(name, tight, "caller's")]
    if not auto:
        calls += [Call(name, tol, widened=True), Call(name, tol, proximal=True)]
        return list(dict.fromkeys(calls))

    calls += [Call(other, tight), Call(name, tol, widened=True)]
    rows = structure.M.shape[0]
    if not structure.curved.any():
        simplex = Call(SIMPLEX, tight, "modest")
        calls.insert(1, simplex)
        if not is_small(structure.layout):  # A small one gets the point between tied vertices.
            calls[0] = Call(name, tol, patience=_FEW_NEWTON_STEPS)
            calls[:0] = [simplex._replace(patience=FEW_PIVOTS)] * (rows <= _SIMPLEX_MAX_ROWS)
    elif _suits_osqp(length, structure.n, rows):
        # It gets as many iterations as take about half of the others' time.
        calls.insert(0, Call("osqp", tol, patience=int(min(length, THICK))))
    elif structure.dense and structure.n <= MAX_DENSE_VARIABLES and structure.definite:
        calls.insert(0, Call("daqp", tight))
    return list(dict.fromkeys(calls))


def _suits_osqp(length: float, n: int, rows: int) -> bool:
    """It factorises once or twice where the others do at every step, but may converge slowly."""
    if not rows:  # Bounds alone hardly slow it.
        return THIN <= length < _DENSE_BLOCKS
    # Rows do where they tie far parts of a mesh together.
    return min(THICK, max(2 * THIN, _MESH_LENGTH * (n + rows))) <= length < _DENSE_BLOCKS
