"""jax-dqp and its peers behind one interface: the solution, and the gradient of w·z in q."""

import contextlib
import importlib.util
import io
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import qpsolvers
import scipy.sparse as sp

from benchmarks.problems.workloads import Workload, slope_vectors, to_jax
from jax_dqp import solve_qp

OURS = "jax-dqp"
TOL = 1e-6


class Layer(NamedTuple):
    """A point is (z, lam, mu), or (z,) from a layer that gives no multipliers."""

    convert: Callable[[np.ndarray], Any]  # q, to the layer's array type.
    forward: Callable[[Any], tuple[Any, Any]]  # q to (what backward needs, point).
    backward: Callable[[Any], Any]
    step: Callable[[Any], tuple[Any, Any]]  # q to (value, gradient), in one call.


def bare_solver(workload: Workload, q: np.ndarray) -> np.ndarray:
    """The yardstick: qpsolvers on the same matrices, with no gradient."""
    settings = {"solver": "piqp", "eps_abs": TOL} if workload.sparse else {"solver": "daqp"}

    def solve(q: np.ndarray, P: Any, A: Any, b: Any, C: Any, d: Any) -> Any:
        equalities = (A, b) if len(b) else ()
        return qpsolvers.solve_qp(P, q, C, d, *equalities, **settings)

    if workload.own_matrices:
        return np.array([solve(*example) for example in zip(q, *workload[:5], strict=True)])
    data = workload[:5]
    return solve(q, *data) if q.ndim == 1 else np.array([solve(row, *data) for row in q])


def _jax_layer(solve: Callable[..., Any], data: list[Any], workload: Workload) -> Layer:
    """`solve(q, *data)` gives one problem's point."""
    w = jnp.asarray(slope_vectors(workload.P.shape[-1])[0])
    axes = (0, *[0 if workload.own_matrices else None] * len(data))

    def loss(q: jax.Array) -> Any:
        point = (solve if q.ndim == 1 else jax.vmap(solve, axes))(q, *data)
        return (point[0] @ w).sum(), point

    forward = jax.jit(lambda q: jax.vjp(loss, q, has_aux=True)[1:])
    backward = jax.jit(lambda pullback: pullback(1.0)[0])
    return Layer(jnp.asarray, forward, backward, jax.jit(jax.value_and_grad(lambda q: loss(q)[0])))


def ours(workload: Workload) -> Layer:
    def solve(q: jax.Array, P: Any, *constraints: Any) -> Any:
        solution = solve_qp(P, q, *constraints)
        return solution.z, solution.lam, solution.mu

    return _jax_layer(solve, [to_jax(array) for array in workload[:5]], workload)


def _qpax(workload: Workload) -> Layer:
    import qpax

    def solve(q: jax.Array, P: Any, *constraints: Any) -> Any:
        return (qpax.solve_qp_primal(P, q, *constraints, solver_tol=TOL, target_kappa=TOL),)

    return _jax_layer(solve, [jnp.asarray(_dense(array)) for array in workload[:5]], workload)


def moreau_solver(P: Any, rows: Any, equalities: int, method: str = "auto") -> Any:
    """Moreau's solver for the CSR patterns of P and of the rows, whose equalities come first."""
    import moreau
    import moreau.jax

    count, n = rows.shape
    cones = moreau.Cones(num_zero_cones=equalities, num_nonneg_cones=count - equalities)
    structure = P.indptr, P.indices, rows.indptr, rows.indices
    return moreau.jax.Solver(n, count, *structure, cones, settings=moreau.Settings(solver=method))


def _moreau(workload: Workload) -> Layer:
    P, A, b, C, d, _ = workload
    n, p, m = P.shape[-1], b.shape[-1], d.shape[-1]
    if workload.sparse:
        patterns = [P.tocsr(), sp.vstack([A, C], format="csr")]
        values = [pattern.data for pattern in patterns]
    else:
        patterns = [sp.csr_matrix(np.ones((rows, n))) for rows in (n, p + m)]
        values = [x.reshape(*x.shape[:-2], -1) for x in (P, np.concatenate([A, C], axis=-2))]
    solver = moreau_solver(*patterns, p)

    def solve(q: jax.Array, P: jax.Array, rows: jax.Array, limits: jax.Array) -> Any:
        solution = solver.solve(P, rows, q, limits)
        return solution.x, solution.z[:p], solution.z[p:]

    data = [jnp.asarray(x) for x in (*values, np.concatenate([b, d], axis=-1))]
    return _jax_layer(solve, data, workload)


def _dense(array: Any) -> np.ndarray:
    return array.toarray() if sp.issparse(array) else array


def _torch_layer(solve: Callable[[Any], Any], workload: Workload) -> Layer:
    import torch

    w = torch.tensor(slope_vectors(workload.P.shape[-1])[0])

    def forward(q: Any) -> Any:
        with contextlib.redirect_stdout(io.StringIO()):
            point = solve(q)
        rest = [np.zeros(0) if x is None else x.detach().numpy() for x in point]
        return ((point[0] @ w).sum(), q), [x.reshape(*q.shape[:-1], -1) for x in rest]

    def backward(state: Any) -> Any:
        with contextlib.redirect_stdout(io.StringIO()):
            return torch.autograd.grad(*state)[0].numpy()

    def step(q: Any) -> Any:
        state, _ = forward(q)
        return state[0].item(), backward(state)

    return Layer(lambda q: torch.tensor(q, requires_grad=True), forward, backward, step)


def _tensors(workload: Workload) -> list[Any]:
    import torch

    return [torch.tensor(_dense(array)) for array in workload[:5]]


def _dqp(workload: Workload) -> Layer:
    import torch

    with contextlib.redirect_stdout(io.StringIO()):
        import dqp

    if workload.sparse:
        settings = {"solve_type": "sparse", "qp_solver": "piqp", "lin_solver": "qdldl"}
        data = [
            dqp.csc_scipy_to_torch(x) if sp.issparse(x) else torch.tensor(x) for x in workload[:5]
        ]
    else:
        settings, data = {"solve_type": "dense", "qp_solver": "daqp"}, _tensors(workload)
    layer = dqp.dQP_layer(settings=dqp.build_settings(**settings))

    def solve(q: Any) -> Any:
        shared = q.ndim == 2 and not workload.own_matrices
        P, A, b, C, d = [x.expand(len(q), *x.shape) if shared else x for x in data]
        return layer(P, q, C, d, *((A, b) if b.numel() else ()))[:3]

    return _torch_layer(solve, workload)


def _qplayer(workload: Workload) -> Layer:
    import torch
    from proxsuite.torch.qplayer import QPFunction

    P, A, b, C, d = _tensors(workload)
    lower, layer = torch.full_like(d, -1e20), QPFunction(eps=TOL)
    return _torch_layer(lambda q: layer(P, q, A, b, C, lower, d), workload)


def _qpth(workload: Workload) -> Layer:
    import torch
    from qpth.qp import QPFunction

    P, A, b, C, d = _tensors(workload)
    equalities = (A, b) if b.numel() else (torch.empty(0, dtype=P.dtype),) * 2
    layer = QPFunction(eps=TOL, verbose=-1, check_Q_spd=False)
    return _torch_layer(lambda q: (layer(P, q, C, d, *equalities),), workload)


class Peer(NamedTuple):
    build: Callable[[Workload], Layer]
    modules: tuple[str, ...]
    takes_sparse: bool


LAYERS = {
    OURS: Peer(ours, (), True),
    "dQP": Peer(_dqp, ("dqp", "torch"), True),
    "Moreau": Peer(_moreau, ("moreau",), True),
    "qpax": Peer(_qpax, ("qpax",), False),
    "QPLayer": Peer(_qplayer, ("proxsuite", "torch"), False),
    "qpth": Peer(_qpth, ("qpth", "torch"), False),
}


def installed_layers() -> list[str]:
    return [name for name in LAYERS if all(map(importlib.util.find_spec, LAYERS[name].modules))]


def can_run(name: str, workload: Workload, dense_limit: int) -> bool:
    """A dense-only peer gets a sparse problem up to `dense_limit` variables."""
    return LAYERS[name].takes_sparse or not workload.sparse or workload.P.shape[0] <= dense_limit
