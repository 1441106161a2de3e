"""How a solve ended, and what to try when it failed."""

from enum import IntEnum


class Status(IntEnum):
    """The values of `Solution.status`. It comes from our own KKT check, and not from the solver.

    After any status beyond `INACCURATE`, the point is NaN and its gradient is zero.

    Attributes:
        SOLVED: The point passed the check and, unless `refine` is off, its active set is confirmed.
        INACCURATE: No point did, as when the solver stops at an iteration limit or float64 cannot
            resolve the problem. The best one is returned, with its gradient, and may be far from
            the solution. The device also says this where it can prove nothing.
        INFEASIBLE: No point meets the constraints or, with `smoothing`, lies strictly inside them.
        UNBOUNDED: The objective falls without end.
        NONCONVEX: `P` curves down, beyond its rounding, in a direction that the hard equalities
            allow.
        INVALID_INPUT: An argument contains NaN, or one that is not a limit contains an infinity.
            Or a traced `smoothing` or `elastic` is out of range, or the solution overflows.
        SOLVER_ERROR: The solver raised an error, or gave no point for a problem that has one.

    Examples:
        >>> from jax_dqp import solve_qp
        >>> Status(int(solve_qp(None, [1.0], throw=False).status)).name
        'UNBOUNDED'
    """

    SOLVED = 0
    INACCURATE = 1
    INFEASIBLE = 2
    UNBOUNDED = 3
    NONCONVEX = 4
    INVALID_INPUT = 5
    SOLVER_ERROR = 6


class QPError(RuntimeError):
    """A QP was not solved. `status` says how it failed, and the text says why and what to try.

    An eager call raises it, also under `vmap` and `grad`. Under `jit`, JAX raises an error of its
    own with the same text.

    Examples:
        >>> from jax_dqp import solve_qp
        >>> try:
        ...     solve_qp(1.0, [0.0], lb=1.0, ub=0.0)
        ... except QPError as error:
        ...     print(error.status.name)
        INFEASIBLE
    """

    def __init__(self, status: Status, message: str) -> None:
        super().__init__(status, message)
        self.status = status

    def __str__(self) -> str:
        return str(self.args[1])


_ADVICE = {
    Status.INACCURATE: (
        "Try a wider floating type, another solver, or a higher limit in solver_options. "
        "refine=False accepts a solver's own point if it meets tol."
    ),
    Status.INFEASIBLE: (
        "Check the constraints. elastic lets them be violated at a price, if their limits are "
        "finite."
    ),
    Status.UNBOUNDED: "Add bounds (lb, ub), or add a small multiple of the identity to P.",
    Status.NONCONVEX: (
        "Build P as L @ L.T, or add a multiple of the identity. check_convexity=False skips "
        "this check."
    ),
    Status.INVALID_INPUT: "Check what produced this input. Only limits may be infinite.",
    Status.SOLVER_ERROR: "With a named solver, check solver_options or try solver='auto'.",
}
_ADVICE_ON_DEVICE = _ADVICE | {
    Status.INACCURATE: "Raise max_iter in solver_options, or try solver='auto'."
}


def failure_message(
    status: Status, cause: str, index: tuple[int, ...], failures: int, on_device: bool
) -> str:
    """The error's text for the first of a batch's `failures` failed problems.

    `index` is that problem's place in the batch, with an entry for each `vmap` around the call.
    """
    where = f" at batch index {index[0] if len(index) == 1 else index}" if index else ""
    others = f" {failures} problems of the batch failed." if failures > 1 else ""
    advice = (_ADVICE_ON_DEVICE if on_device else _ADVICE)[status]
    return (
        f"solve_qp failed{where} with status {status.name}: {cause}.{others} {advice} "
        "With throw=False, failures are reported in Solution.status."
    )
