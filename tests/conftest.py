import dataclasses
import gc
import os
from unittest import mock

import jax
import pytest

from jax_dqp._general import entry
from jax_dqp._general.certify import diagnosis
from jax_dqp._general.solvers import handoff, registry
from tests.problems import SOLVERS

# Finite differences need float64. Tests of float32 turn it off for themselves.
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 4)

# Most of the suite's time is compilation. The notebooks and child processes keep the defaults.
jax.config.update("jax_disable_most_optimizations", True)
jax.config.update("jax_traceback_in_locations_limit", 0)
gc.set_threshold(50_000, 20, 100)  # Tracing makes many small objects that live long.
flags = "--xla_cpu_parallel_codegen_split_count=1"
if jax.__version_info__ < (0, 11):  # Later versions abort on this flag.
    flags += " --xla_cpu_use_fusion_emitters=false"
with mock.patch.dict(os.environ, XLA_FLAGS=flags):
    jax.numpy.zeros(2).block_until_ready()  # XLA reads its flags once.


@pytest.fixture(autouse=True)
def no_solver_rejects_our_call(request, monkeypatch):
    """The library tries another solver when one raises, which would hide a call that is wrong."""
    errors = []

    def watched(name, form, tol, options, *more, **keywords):
        try:
            return registry.run_solver(name, form, tol, options, *more, **keywords)
        except Exception as error:
            if not options:  # Otherwise the test's own settings may be at fault.
                errors.append(f"{name} raised {error!r}")
            raise

    for caller in (handoff, diagnosis):
        monkeypatch.setattr(caller, "run_solver", watched)
    yield
    if not request.node.get_closest_marker("solver_raises"):
        assert not errors


@pytest.fixture(params=SOLVERS)
def solver(request, monkeypatch):
    """Each solver in turn. Those of the general path share one name until the call is on the host.

    Their programs differ in nothing else, and compiling each would take most of the tests' time.
    """
    if request.param in ("auto", "daqp", "piqp"):
        yield request.param
        return
    real, renamed = entry.solve, []

    def solve(problem, guess, batch, plan, *more):
        if plan.options.solver == "piqp":
            named = {"solver": request.param, "solver_key": (request.param,)}
            plan = plan._replace(options=dataclasses.replace(plan.options, **named))
            renamed.append(plan)
        return real(problem, guess, batch, plan, *more)

    monkeypatch.setattr(entry, "solve", solve)
    yield "piqp"
    assert renamed
