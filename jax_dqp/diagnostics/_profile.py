"""`profile_solvers`: each solver's time and accuracy on one problem, as a table or a plot.

This file checks the arguments and presents the results. `_worker.py` takes the measurements, in a
child process.
"""

import contextlib
import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import numpy as np
from tqdm import tqdm

from jax_dqp._crossing.types import MatrixLike, VectorLike
from jax_dqp._options import available_solvers, check_solver
from jax_dqp.diagnostics._concrete import concrete
from jax_dqp.diagnostics._report import Report
from jax_dqp.diagnostics._worker import Run, Worker

_GROUP_WIDTH = 0.8  # Of one solver's bars together, where the solvers are 1 apart.
# Bars rise from fixed floors, so that a negligible difference does not fill a logarithmic axis.
# They lie below any usual time, in ms, and below float64's rounding.
_TIME_FLOOR, _RESIDUAL_FLOOR = 0.1, 1e-18
_LEAST_RESIDUAL = 1e-17  # A residual of zero is drawn as this, so that its bar can be seen.


@dataclass(frozen=True, repr=False)
class SolverProfile(Report):
    """One row for each solver and tolerance.

    Examples:
        >>> report = profile_solvers(1.0, [-2.0], solvers=["piqp"], tols=[1e-6], progress=False)
        >>> [(row.solver, row.accurate) for row in report.rows]
        [('piqp', True)]
    """

    rows: tuple[Run, ...]

    @property
    def best(self) -> str | None:
        """The name of the fastest accurate solver, or None. The summary gives its `tol`."""
        return self._fastest.solver if self._fastest else None

    @property
    def _fastest(self) -> Run | None:
        """The accurate row with the least forward plus backward time."""
        accurate = (row for row in self.rows if row.accurate)
        return min(accurate, key=lambda row: row.forward_ms + row.backward_ms, default=None)

    def _summary(self) -> str:
        if self._fastest is None:
            return "No solver gave an accurate solution."
        return f"The fastest accurate solver is {self.best}, at tol={self._fastest.tol:g}."

    def plot(self) -> Any:
        """A matplotlib figure with each run's total time above, and its largest residual below.

        Bars are grouped by solver and coloured by tolerance. A run that is not accurate is pale,
        and one that gave no solution shows its status in place of a bar.
        """
        try:
            from matplotlib import pyplot
        except ImportError as error:
            raise ImportError("plot() needs matplotlib: pip install matplotlib") from error
        solvers = list(dict.fromkeys(row.solver for row in self.rows))
        tols = list(dict.fromkeys(row.tol for row in self.rows))
        figure, (times, errors) = pyplot.subplots(
            2, sharex=True, figsize=(8, 5), layout="constrained"
        )
        width = _GROUP_WIDTH / len(tols)
        for row in self.rows:
            column = tols.index(row.tol)
            x = solvers.index(row.solver) + width * (column + 0.5) - _GROUP_WIDTH / 2
            style = {"width": width, "color": f"C{column}", "alpha": 1.0 if row.accurate else 0.3}
            if not row.has_solution:
                place = times.get_xaxis_transform()
                times.text(x, 0.03, row.status, transform=place, rotation=90, ha="center", size=7)
                continue
            times.bar(x, row.forward_ms + row.backward_ms, **style)
            residual = max(row.primal_residual, row.dual_residual, row.duality_gap, _LEAST_RESIDUAL)
            errors.bar(x, residual, **style)
        keys = [pyplot.Rectangle((0, 0), 1, 1, color=f"C{i}") for i in range(len(tols))]
        figure.legend(keys, [f"tol={tol:g}" for tol in tols], loc="outside right upper")
        # A logarithmic axis needs at least one bar.
        scale = "log" if any(row.has_solution for row in self.rows) else "linear"
        times.set(yscale=scale, ylabel="forward + backward, ms", title=self._summary())
        errors.set(yscale=scale, ylabel="largest residual", xlabel="pale bars are not accurate")
        errors.set_ylim(_RESIDUAL_FLOOR, 1e3 * errors.get_ylim()[1])
        times.set_ylim(_TIME_FLOOR, 2 * max(times.get_ylim()[1], 1.0))
        errors.set(xlim=(-0.5, len(solvers) - 0.5), xticks=range(len(solvers)), xticklabels=solvers)
        return figure


def profile_solvers(
    P: MatrixLike | None,
    q: VectorLike,
    A: MatrixLike | None = None,
    b: VectorLike | None = None,
    C: MatrixLike | None = None,
    d: VectorLike | None = None,
    *,
    solvers: Sequence[str] | None = None,
    tols: Sequence[float] = (1e-8, 1e-5, 1e-2),
    time_limit: float = 60.0,
    progress: bool = True,
    **options: Any,
) -> SolverProfile:
    """Times `solve_qp` and its gradient in every argument, for each solver and tolerance.

    Each time is the best of up to five jitted calls on the CPU, none of which reuses the work of
    another. A solver that fails, crashes or runs too long becomes a row with that status. They
    run in a child process, which is why this takes names and no functions.

    `P`, `q`, `A`, `b`, `C` and `d` are as for `solve_qp`, and must not be traced.

    Args:
        solvers: Names, which may include "auto" and "device". The default is
            `available_solvers()`.
        tols: The values of `tol` to try.
        time_limit: The seconds allowed for one solve with its gradient.
        progress: Show a progress bar once the run has taken a few seconds.
        options: As for `solve_qp`.

    Returns:
        A report with one row for each solver and tolerance. Its `best` names the fastest solver
        whose solution passes `check_solution`, and its `plot()` draws the rows.

    Examples:
        >>> problem = {"P": 1.0, "q": [-2.0, 1.0], "lb": 0.0}
        >>> profile_solvers(**problem, solvers=["piqp"], tols=[1e-6], progress=False).best
        'piqp'
    """
    if "solver" in options or "tol" in options:
        raise TypeError("profile_solvers takes lists: pass solvers=[...] and tols=[...].")
    solvers = available_solvers() if solvers is None else solvers
    names = [solvers] if isinstance(solvers, str) else list(solvers)
    tols = np.atleast_1d(tols).tolist()
    if not names or not tols or not min(*tols, time_limit) > 0:
        raise ValueError(
            "solvers and tols must not be empty; tols and time_limit must be positive."
        )
    for name in names:
        if not isinstance(name, str):
            raise TypeError(f"solvers must be names, not {type(name).__name__}.")
        check_solver(name)
    call = concrete((P, q, A, b, C, d), options)
    # Tracing reports a mistake in the options here, and not once in every row. PIQP is always
    # installed, and takes every problem.
    jax.eval_shape(partial(call.solve, solver="piqp"), call.arrays_in_dtype())

    trials, rows = list(itertools.product(names, tols)), []
    with contextlib.closing(Worker(call)) as worker:
        for name, tol in tqdm(trials, "Profiling", delay=5, leave=False, disable=not progress):
            rows.append(worker.measure(name, float(tol), time_limit))
    return SolverProfile(tuple(rows))
