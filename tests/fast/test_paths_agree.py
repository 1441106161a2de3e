"""The fast path is held to the general one, and must not get there by falling back on it."""

import functools

import jax
import numpy as np
import pytest

from benchmarks.problems import kinds
from benchmarks.problems.kinds import KINDS, ROWS, stack_of
from jax_dqp import Status
from tests.fast.paths import FAST, answers, count_fallbacks

COUNT = 32
SOME_HARD = {"C": [np.inf if row % 4 == 3 else 0.8 for row in range(ROWS)]}
OPTIONS = {
    "plain": {},
    "elastic": {"elastic": 0.8},
    "smoothed": {"smoothing": 0.05},
    "sparse, smoothed and partly soft": {"sparse": True, "smoothing": 0.05, "elastic": SOME_HARD},
}
# Any multipliers that balance these are right, and each path has its own least-norm ones.
MANY_MULTIPLIERS = kinds.dependent_equalities, kinds.more_active_rows_than_variables
MANY_IF_SOFT = kinds.repeated_rows, kinds.zero_rows


@functools.cache
def answers_by(name, solver):
    path = {"linear_solver": "lapack"} if solver == "general" else {"solver": solver}
    return answers(**OPTIONS[name], **path)


@functools.cache
def general_answers(name, kind, dtype):
    return jax.device_get(answers_by(name, "general")(stack_of(kind, COUNT, dtype)))


def mismatches(found, expected, tolerance, blank=False):
    """The examples in which two stacks differ, relative to each example's largest entry.

    Both must be NaN in the examples that are marked `blank`, and in no other.
    """
    found, expected = (x.reshape(len(x), -1) for x in (found, expected))
    sizes = np.maximum(np.abs(expected).max(axis=1), 1.0)
    close = np.abs(found - expected).max(axis=1) <= tolerance * sizes
    both_nan = np.isnan(found).all(axis=1) & np.isnan(expected).all(axis=1)
    return np.flatnonzero(~np.where(blank, both_nan, close)).tolist()


def test_a_nan_agrees_with_nothing_unless_it_is_expected():
    found, expected = np.array([np.nan, np.nan, 0.0]), np.array([0.0, np.nan, 0.0])
    assert mismatches(found, expected, 1e-6) == [0, 1]
    assert mismatches(found, expected, 1e-6, blank=True) == [0, 2]


@pytest.mark.parametrize("solver", FAST)
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("name", OPTIONS)
def test_the_paths_agree(monkeypatch, name, dtype, solver):
    tolerance, faults = 1e-6 if dtype == np.float64 else 2e-3, {}
    fast = answers_by(name, solver)
    for kind in KINDS:
        with jax.enable_x64(dtype == np.float64), monkeypatch.context() as patch:
            problems = stack_of(kind, COUNT, dtype)
            expected, expected_gradients = general_answers(name, kind, dtype)
            fallbacks = count_fallbacks(patch)
            found, gradients = jax.device_get(fast(problems))
        np.testing.assert_array_equal(found.status, expected.status, kind.__name__)
        assert found.z.dtype == dtype
        solved, differentiated = fallbacks()
        failed = np.count_nonzero(expected.status != Status.SOLVED)
        if max(solved - failed, differentiated) > COUNT // 16:
            faults[kind.__name__, "fallbacks"] = solved - failed, differentiated

        fields, arguments = ["z", "objective", "degenerate"], ["P", "q"]
        if kind not in MANY_MULTIPLIERS + MANY_IF_SOFT * (name == "elastic"):
            fields, arguments = [*fields, "lam", "mu", "mu_box"], list(gradients)
        pairs = {x: (getattr(found, x) * 1.0, getattr(expected, x) * 1.0) for x in fields}
        pairs |= {f"gradient in {x}": (gradients[x], expected_gradients[x]) for x in arguments}
        for label, pair in pairs.items():
            blank = (expected.status > Status.INACCURATE) & (
                label in fields and label != "degenerate"
            )
            if examples := mismatches(*pair, tolerance, blank):
                faults[kind.__name__, label] = examples
    assert not faults, "\n".join(f"{key}: {value}" for key, value in faults.items())


@pytest.mark.parametrize("solver", FAST)
def test_an_infeasible_member_is_proved_so_and_changes_no_other(monkeypatch, solver):
    good, bad = (stack_of(kind, COUNT, np.float64) for kind in (kinds.clean, kinds.infeasible))
    mixed = {name: np.concatenate([good[name][:-1], bad[name][-1:]]) for name in good}
    fast = answers_by("plain", solver)
    expected = jax.device_get(fast(good))
    fallbacks = count_fallbacks(monkeypatch)
    found = jax.device_get(fast(mixed))
    assert fallbacks() == (0, 0)
    assert found[0].status[-1] == Status.INFEASIBLE
    for mine, theirs in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        np.testing.assert_array_equal(mine[:-1], theirs[:-1])
    assert not any(gradient[-1].any() for gradient in found[1].values())
