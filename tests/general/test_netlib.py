"""A quick part of the Netlib set, as given and with large numbers for its absent limits."""

import numpy as np
import pytest
import scipy.sparse as sp
import scipy.sparse.linalg

from benchmarks import netlib
from benchmarks.common import DATA_SETTING, data_folder
from tests.problems import count_calls

FOLDER = data_folder("netlib")
pytestmark = pytest.mark.skipif(
    FOLDER is None, reason=f"{DATA_SETTING} does not name the data folder"
)


QUICK = "cplex2 lotfi modszk1 pang pilot-ja pilot-we scsd6 vol1"


@pytest.mark.parametrize("name", QUICK.split())
def test_has_its_status_and_objective(name):
    for no_limit in (*netlib.STAND_INS, 1e8):
        run = netlib.run_ours(netlib.read(FOLDER / f"{name}.mat", no_limit))
        assert run.is_right(netlib.optima(FOLDER)[name]), (no_limit, run)


def dual_of(name, no_limit=np.inf):
    """Its optimum is minus that of the program. It is unbounded if the program is infeasible."""
    q, A, b, C, d_lower, d, lb, ub = netlib.read(FOLDER / f"{name}.mat")
    rows = sp.vstack([C, sp.identity(len(q))], format="csr")
    rows, limits = sp.vstack([rows, -rows], format="csr"), np.concatenate([d_lower, lb, -d, -ub])
    finite = np.isfinite(limits)
    cost, columns = -np.append(b, limits[finite]), sp.vstack([A, rows[finite]]).T.tocsc()
    lower = np.where(np.arange(len(cost)) < len(b), -no_limit, 0.0)
    no_rows = sp.csc_matrix((0, len(cost))), np.zeros(0), np.zeros(0)
    return netlib.Program(cost, columns, q, *no_rows, lower, np.full(len(cost), no_limit))


def test_a_large_degenerate_program_goes_to_the_simplex_before_a_costly_refinement(monkeypatch):
    pivoted = count_calls(monkeypatch, scipy.sparse.linalg, "splu")
    assert netlib.run_ours(dual_of("woodw")).is_right(-netlib.optima(FOLDER)["woodw"])
    assert not pivoted


def test_a_ray_that_far_limits_stop_stays_within_its_other_bounds():
    assert netlib.run_ours(dual_of("klein2")).status == "UNBOUNDED"
    run = netlib.run_ours(dual_of("klein2", 1e12))
    assert run.status == "SOLVED" and run.violation <= netlib.ACCURACY
