"""Solves the Netlib linear programs as BCOO under jit, beside plain PIQP and plain HiGHS."""

import json
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
import piqp
import scipy.io
import scipy.optimize
import scipy.sparse as sp
from tqdm import tqdm

from benchmarks import common
from benchmarks.problems import workloads
from jax_dqp import Status, clear_caches, solve_qp

QUICK_BYTES = 12_000  # The quick setting takes the files below this size.
STAND_INS = (np.inf, 1e9, 1e12)  # What people write for "no limit".
ACCURACY = 1e-6
NOTICEABLE = 0.1  # Seconds.


class Program(NamedTuple):
    """min q'z subject to Az = b, d_lower ≤ Cz ≤ d and lb ≤ z ≤ ub."""

    q: np.ndarray
    A: Any
    b: np.ndarray
    C: Any
    d_lower: np.ndarray
    d: np.ndarray
    lb: np.ndarray
    ub: np.ndarray


class Run(NamedTuple):
    status: str
    objective: float
    violation: float
    seconds: float

    def is_right(self, optimum: float | None) -> bool:
        """A program that is infeasible only by rounding may also be solved."""
        if optimum is None and self.status == "SOLVED":
            return self.violation <= 1e-8
        if optimum is None:
            return self.status == "INFEASIBLE"
        close = abs(self.objective - optimum) <= ACCURACY * max(1.0, abs(optimum))
        return self.status == "SOLVED" and close and self.violation <= ACCURACY


def read(path: Path, no_limit: float = np.inf) -> Program:
    stored = scipy.io.loadmat(path)
    q, b = (stored[name].astype(float).ravel() for name in "cb")
    A, C = (sp.csc_matrix(stored[name], dtype=float) for name in "AG")
    limits = [stored[name].astype(float).ravel() for name in ("h_l", "h_u", "x_l", "x_u")]
    limits = [np.where(np.abs(x) >= 1e20, np.copysign(no_limit, x), x) for x in limits]
    return Program(q, A, b, C, *limits)


def optima(folder: Path) -> dict[str, float | None]:
    """None for an infeasible program."""
    return json.loads((folder / "objectives.json").read_text())


def violation(program: Program, z: np.ndarray) -> float:
    """The worst of any constraint, over one plus the size of its own terms."""
    _, A, b, C, d_lower, d, lb, ub = program
    rows = sp.vstack([A, C, sp.identity(len(z))])
    lower, upper = np.concatenate([b, d_lower, lb]), np.concatenate([b, d, ub])
    excess = np.maximum(rows @ z - upper, lower - rows @ z)
    return float((excess / (1 + abs(rows) @ np.abs(z))).max())


@jax.jit
def _solve(P: Any, program: dict[str, Any]) -> Any:
    return solve_qp(P, **program, throw=False)


def run_ours(program: Program) -> Run:
    """Compilation is not timed. Everything else is, including the analysis of the matrices."""
    P = workloads.to_jax(sp.csc_matrix((len(program.q),) * 2))
    arguments = P, {name: workloads.to_jax(x) for name, x in program._asdict().items()}
    compiled = _solve.lower(*arguments).compile()
    clear_caches()
    seconds, found = common.timed(compiled, *arguments)
    z = np.asarray(found.z)
    return Run(Status(int(found.status)).name, program.q @ z, violation(program, z), seconds)


def plain_piqp(program: Program) -> None:
    solver = piqp.SparseSolver()
    solver.setup(sp.csc_matrix((len(program.q),) * 2), *program)
    solver.solve()


def plain_highs(program: Program) -> None:
    q, A, b, C, d_lower, d, lb, ub = program
    rows = sp.vstack([A, C]), np.concatenate([b, d_lower]), np.concatenate([b, d])
    scipy.optimize.milp(q, constraints=rows, bounds=(lb, ub))


def main() -> None:
    parser = common.parser(__doc__)
    parser.add_argument("problems", nargs="*", help="names to run in place of a setting")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    folder = common.require_data("netlib")
    known = optima(folder)
    names = options.problems or [
        path.stem
        for path in sorted(folder.glob("*.mat"))
        if options.full or path.stat().st_size < QUICK_BYTES
    ]
    rows, wrong, ratios = [], [], {}
    for name in tqdm(names):
        programs = [read(folder / f"{name}.mat", no_limit) for no_limit in STAND_INS]
        plain = [common.timed(solver, programs[0])[0] for solver in (plain_piqp, plain_highs)]
        runs = [run_ours(program) for program in programs]
        wrong += [name] * (not all(run.is_right(known[name]) for run in runs))
        if runs[0].seconds > NOTICEABLE:
            ratios[name] = runs[0].seconds / max(plain)
        times = [1e3 * seconds for seconds in (*plain, *(run.seconds for run in runs))]
        rows.append([name, runs[0].status, *times, ratios.get(name)])
    ours = [f"no limit as {no_limit:g}, ms" for no_limit in STAND_INS]
    common.print_table(["problem", "status", "PIQP, ms", "HiGHS, ms", *ours, "ratio"], rows)
    if ratios:
        worst = max(ratios, key=ratios.__getitem__)
        print(
            f"Over the slower plain solver, for the {len(ratios)} above {NOTICEABLE} s: median "
            f"{np.median(list(ratios.values())):.2f}, worst {ratios[worst]:.2f} ({worst})."
        )
    print(f"Right in all {len(STAND_INS)} forms: {len(names) - len(wrong)} of {len(names)}.")
    if wrong:
        raise SystemExit(f"Wrong: {', '.join(wrong)}.")


if __name__ == "__main__":
    main()
