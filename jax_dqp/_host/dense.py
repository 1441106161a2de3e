"""The fast path: dense, strictly convex problems with a clear active set, many at a time.

DAQP only proposes each active set. The point comes from the reduced system, and an example whose
point does not pass the check with room to spare is left to the general path.
"""

import daqp
import numpy as np

from jax_dqp._host.optimality import paper_residuals
from jax_dqp._host.problem import (
    Array,
    Guess,
    Layout,
    Options,
    Problem,
    Result,
    limit_at,
    open_limits,
)
from jax_dqp._host.search import DAQP_MAX_VARIABLES
from jax_dqp._host.solvers.native import DAQP_EQUALITY, DAQP_INFINITY
from jax_dqp._host.structure import is_small
from jax_dqp._host.whitening import Whitened, gram_system, times
from jax_dqp._status import Status

_CHUNK_ENTRIES = 200_000  # Keeps a chunk's Gram matrices in the processor's cache.
_CLEAR = 1e-9  # Slacks and multipliers must be above this, relative to their terms.
_EXACT = 1e-11  # Residuals must be below this.
_DAQP_TOL = 1e-11
_DAQP_ACTIVE, _DAQP_LOWER = 1, 2


def applies(options: Options) -> bool:
    layout = options.layout
    return (
        options.solver in ("auto", "daqp")
        and options.linear_solver == "auto"
        and options.refine
        and not options.solver_options
        and layout.constraints > 0
        and (is_small(layout) or (options.all_dense and layout.n <= DAQP_MAX_VARIABLES))
    )


def chunk_size(layout: Layout) -> int:
    return max(1, _CHUNK_ENTRIES // (layout.n * max(layout.n, layout.constraints)))


def solve(
    whitened: Whitened, problem: Problem, guess: Guess | None, count: int, options: Options
) -> tuple[Result, Array]:
    """The results of a stack of `count` problems, and which of them are certified."""
    n, p, m, _ = options.layout
    lower, upper = open_limits(problem.lower[:, None], problem.upper[:, None])
    q = problem.q[:, None] if len(problem.q) == count else np.tile(problem.q, (count, 1, 1))
    f = times(q, whitened.root.transpose(0, 2, 1))
    equality = lower == upper
    side = _propose(whitened, f, lower, upper, _guessed_side(whitened, guess, lower, upper))
    side = np.where(equality, 1, side) * whitened.filled
    held = side != 0
    system = gram_system(whitened, held[:, 0])
    target = limit_at(side, lower, upper)
    z, y = system.solve(-q, target)
    if options.layout.boxed:
        z = np.where(held[..., p + m :], target[..., p + m :], z)

    Pz, activity, force = products = _products(whitened, z, y)
    curvature = np.sqrt(np.abs((z * Pz).sum(axis=2, keepdims=True)))
    primal_terms = times(np.abs(z), whitened.abs_Mt) + 1e-3 * curvature / whitened.scale
    dual_size = np.maximum(np.abs(f).max(axis=2, keepdims=True), curvature)
    stationarity = times(Pz + q + force, whitened.root.transpose(0, 2, 1)) / dual_size
    slack = np.minimum(upper - activity, activity - lower) / primal_terms
    margin = np.where(held, side * y / (whitened.scale * dual_size), slack)
    settled = (equality & held) | (~whitened.filled & (slack >= 0))
    margin = np.where(settled, np.inf, margin).min(axis=2)[:, 0]
    unmet = np.abs(activity - target) * held / primal_terms
    error = np.maximum(np.abs(stationarity).max(axis=2), unmet.max(axis=2))[:, 0]
    certified = system.usable & (margin > _CLEAR) & (error < _EXACT)
    if p:
        certified &= equality[:, 0, :p].all(axis=1)  # An infinite b is an error.

    x = np.concatenate([z, y], axis=2)
    if options.dtype != x.dtype:
        x = x.astype(options.dtype).astype(float)
        z, y = x[..., :n], x[..., n:]
        products = _products(whitened, z, y)
    residuals = paper_residuals(q, lower, upper, z, y, products)[:, 0]
    certified &= np.isfinite(residuals[:, 2])
    side = np.where(equality & (y < 0), -1, side)[:, 0]
    degenerate = margin <= options.rounding
    active = held[:, 0, p : p + m]
    return Result(x[:, 0], side, 0.0, active, residuals, Status.SOLVED, degenerate), certified


def apply_inverse(whitened: Whitened, held: Array, rhs: Array) -> tuple[Array, Array]:
    """The inverse of each reduced KKT matrix times its right-hand sides, and where that held."""
    n = whitened.P.shape[1]
    system = gram_system(whitened, held)
    return np.concatenate(system.solve(rhs[..., :n], rhs[..., n:]), axis=2), system.usable


def _products(whitened: Whitened, z: Array, y: Array) -> tuple[Array, Array, Array]:
    return times(z, whitened.P), times(z, whitened.M.transpose(0, 2, 1)), times(y, whitened.M)


def _guessed_side(
    whitened: Whitened, guess: Guess | None, lower: Array, upper: Array
) -> Array | None:
    if guess is None:
        return None
    if guess.y is not None:
        at_lower, at_upper = guess.y[:, None] < 0, guess.y[:, None] > 0
    else:
        z = guess.z[:, None]
        activity = times(z, whitened.M.transpose(0, 2, 1))
        margin = 1e-6 * times(np.abs(z), whitened.abs_Mt)
        at_lower, at_upper = np.abs(activity - lower) <= margin, np.abs(upper - activity) <= margin
    return (at_upper & (upper < np.inf)).astype(np.int8) - (at_lower & (lower > -np.inf))


def _propose(
    whitened: Whitened, f: Array, lower: Array, upper: Array, guess: Array | None
) -> Array:
    """The sides that DAQP finds active; zero where it fails."""
    count, _, n = f.shape
    shared_limits = len(lower) == len(upper) == 1
    cold = np.where((lower == upper) & whitened.filled, DAQP_EQUALITY, 0)
    lower, upper = lower * whitened.scale, upper * whitened.scale
    # DAQP's tolerances are absolute.
    forced = np.maximum(lower, -upper).max(axis=2, keepdims=True)
    size = np.maximum(np.abs(f).max(axis=2, keepdims=True), forced)
    ready = (np.isfinite(size) & (size > 0)).ravel() & whitened.usable
    f = (f / size)[:, 0]
    lower = np.maximum(lower / size, -DAQP_INFINITY)[:, 0]
    upper = np.minimum(upper / size, DAQP_INFINITY)[:, 0]
    sense = np.empty(lower.shape, dtype=np.intc)
    sense[:] = cold[:, 0]
    if guess is not None:
        flags = np.where(guess > 0, _DAQP_ACTIVE, (guess < 0) * (_DAQP_ACTIVE | _DAQP_LOWER))
        sense = np.where(sense == 0, (flags * whitened.filled)[:, 0], sense).astype(np.intc)

    W, identity, y = whitened.W, np.eye(n), np.zeros(lower.shape)
    # Without a guess, the previous example's active set is a better start than none.
    carry_on = shared_limits and guess is None
    model = None
    for index in np.flatnonzero(ready).tolist():
        if len(W) == count:
            arguments = identity, f[index], W[index], upper[index], lower[index], sense[index]
            _, _, flag, info = daqp.solve(*arguments, primal_tol=_DAQP_TOL)
        else:
            if model is None:
                model = daqp.Model()
                model.settings = {"primal_tol": _DAQP_TOL}
                arguments = identity, f[index], W[0], upper[index], lower[index], sense[index]
                flag = model.setup(*arguments)[0]
            else:
                start = None if carry_on else sense[index]
                flag = model.update(None, f[index], None, upper[index], lower[index], start)
            if flag >= 0:
                _, _, flag, info = model.solve()
        if flag > 0:
            y[index] = info["lam"]
        else:
            model = None
    return np.sign(y).astype(np.int8)[:, None]
