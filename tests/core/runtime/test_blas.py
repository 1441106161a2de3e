"""BLAS has one thread during a callback, and afterwards what it had. There may be none to limit."""

import contextlib
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest
from threadpoolctl import ThreadpoolController, threadpool_info, threadpool_limits

from jax_dqp._core.runtime import blas
from jax_dqp._core.runtime.threads import run_all
from tests.core.runtime.child import outcome_of


def counts():
    return [x["num_threads"] for x in threadpool_info() if x.get("threading_layer") == "pthreads"]


@pytest.fixture
def three_threads():
    with threadpool_limits(3, "blas"):
        if set(counts()) != {3}:
            pytest.skip("this machine has no OpenBLAS to limit")
        before = counts()
        yield before


@contextlib.contextmanager
def elsewhere(context):
    """Another thread is inside `context` meanwhile."""
    with ThreadPoolExecutor(1) as other:
        stack = contextlib.ExitStack()
        other.submit(lambda: stack.enter_context(context())).result()
        try:
            yield other
        finally:
            other.submit(stack.close).result()


def test_every_thread_of_a_batch_is_limited(three_threads):
    with elsewhere(blas.serial_blas) as other:
        seen = other.submit(run_all, lambda _: set(counts()), range(4), most=4).result()
    assert seen == [{1}] * 4
    assert counts() == three_threads


def test_a_limit_that_ends_during_a_callback_is_undone(three_threads):
    with contextlib.ExitStack() as callback, threadpool_limits(2, "blas"):
        callback.enter_context(elsewhere(blas.serial_blas))
    assert counts() == three_threads


def test_blas_is_restored_after_an_error_and_threadpoolctl_is_never_changed(three_threads):
    kinds = {type(library) for library in ThreadpoolController().lib_controllers}
    before = [dict(vars(kind)) for kind in kinds]
    with pytest.raises(ZeroDivisionError), blas.serial_blas():
        with blas.serial_blas():
            assert [dict(vars(kind)) for kind in kinds] == before
        assert set(counts()) == {1}
        raise ZeroDivisionError
    assert counts() == three_threads and not blas.is_serial()


@pytest.mark.skipif(sys.platform != "linux", reason="forks a process that has threads")
def test_a_process_forked_during_a_solve_has_its_own_limits(three_threads):
    assert outcome_of("fork_during_a_solve") == [[3], [1], [3], [2]]


def test_pardiso_is_limited_from_its_first_call():
    pytest.importorskip("pypardiso")
    script = """
from threadpoolctl import threadpool_info
from jax_dqp import solve_qp
from jax_dqp._general.linalg import factor
import scipy.sparse as sp

def counts():
    return [x["num_threads"] for x in threadpool_info() if x["internal_api"] == "mkl"]

def spy(*arguments, real=factor.FACTORISATIONS["pardiso"], **keywords):
    result = real(*arguments, **keywords)
    inside.extend(counts())
    return result

inside, factor.FACTORISATIONS["pardiso"] = [], spy
P = sp.diags([-1.0, 3.0, -1.0], [-1, 0, 1], shape=(300, 300))
for name in ("qdldl", "pardiso"):
    solve_qp(P, [-1.0] * 300, lb=0.0, linear_solver=name)
assert set(inside) == {1} and counts() == [2], (inside, counts())
"""
    settings = "import os; os.environ.update(MKL_NUM_THREADS='2', MKL_DYNAMIC='FALSE')"
    run = subprocess.run([sys.executable, "-c", settings + script], capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
