"""The benchmarks run, and the experiments show what they claim. Nothing here checks a time."""

import time

import jax
import numpy as np
import pytest

from benchmarks import (
    applications,
    cliffs,
    common,
    growth,
    mapping,
    medium,
    regions,
    scaling,
    speed,
    streams,
)
from benchmarks.peers.layers import OURS
from benchmarks.problems import application_workloads, meshes, workloads


@pytest.mark.parametrize(
    "case",
    [
        speed.Case("warm", lambda: workloads.simplex(500), drift=1e-3),
        speed.Case("batch", lambda: workloads.layer(8, 4, own_matrices=True)),
    ],
    ids=lambda case: case.name,
)
def test_our_answers_agree_with_the_bare_solvers(case):
    assert speed.measure(case, OURS, seconds=0.0).error < speed.AGREEMENT


@pytest.mark.parametrize("family", scaling.FAMILIES)
def test_each_family_is_solved(family):
    assert scaling.measure(family, 200, OURS).gap < 1e-6


def test_the_growth_benchmark_times_and_counts():
    cost = growth.measure("graph", 2000)
    assert 13_000 < cost.entries <= 14_000 and cost.iterations > 50 and not cost.factorisations


@pytest.mark.parametrize("mode", ["warm", "batch"])
def test_the_bare_solvers_get_the_same_medium_problems(mode):
    ours, *bare = (medium.measure("portfolio", runner, mode, 0.0)[1] for runner in medium.RUNNERS)
    assert max(np.linalg.norm(z - ours) for z in bare) < medium.AGREEMENT * np.linalg.norm(ours)


def test_an_application_is_solved():
    application = application_workloads.transport(side=3, count=2)
    first, milliseconds = applications.prepare(application, OURS)
    marginals = application.draw(np.random.default_rng(0))["b"]
    np.testing.assert_allclose(first.z @ application.fixed["A"].T, marginals)
    assert milliseconds(0.0) > 0


def test_a_cliffs_cases_are_the_kinds_that_they_are_named_for():
    (solve, hard), (_, clean) = cliffs.comparisons()["repeated rows"]
    flags = [jax.vmap(solve)(draw(4, 0)).degenerate.tolist() for draw in (hard, clean)]
    assert flags == [[True] * 4, [False] * 4]


def test_a_peer_is_wrong_where_it_is_infeasible_or_costs_more():
    stream = {"P": np.eye(2), "q": -np.ones(2), "C": np.ones((1, 2)), "d": np.ones(1)}
    stream = {name: np.stack([x] * 3) for name, x in stream.items()}
    z = np.array([[0.5, 0.5], [1.0, 0.0], [0.6, 0.6]])
    assert (streams.errors(stream, z, z[[0] * 3]) > streams.AGREEMENT).tolist() == [
        False,
        True,
        True,
    ]


def test_a_run_past_its_limit_is_stopped():
    assert common.isolated(0.1, time.sleep, 600) == "time limit"


def test_refinement_recovers_the_regions():
    thetas = np.random.default_rng(0).uniform(-3, 3, (60, 2))
    exact = regions.solve(thetas, solver="daqp").active
    assert (regions.solve(thetas, **regions.LOOSE).active == exact).all()
    assert (regions.solve(thetas, **regions.LOOSE, refine=False).active != exact).any()


def test_the_cross_becomes_injective():
    folder = common.data_folder("meshes")
    if folder is None:
        pytest.skip(f"{common.DATA_SETTING} does not name the data folder")
    mesh = meshes.read_obj(folder / "cross.obj")
    run = mapping.learn(mesh, regulariser=0.0)
    assert meshes.flipped(mesh.faces, run.harmonic).sum() == 41
    assert run.active == meshes.flipped(mesh.faces, run.positions).sum() == 0
