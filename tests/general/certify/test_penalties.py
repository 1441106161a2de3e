"""A huge penalty on slack variables that stay at zero must excuse no error in the others."""

import jax
import numpy as np
import pytest

from jax_dqp import solve_qp

POINTS, FEATURES = 25, 4
LABELS = np.resize([-1.0, 1.0], POINTS)


def soft_margin(seed, units, **options):
    """A separable SVM with features in these units, and the error of its w.

    The reference is the hard-margin problem on features of unit size, which has no penalty.
    """
    X = np.random.default_rng(seed).standard_normal((POINTS, FEATURES)) + 2 * LABELS[:, None]
    margins = np.column_stack([X, np.ones(POINTS)]) * LABELS[:, None]
    P = np.repeat([1.0, 0.0], [FEATURES, 1 + POINTS])
    is_slack = np.arange(len(P)) > FEATURES
    C = -np.hstack([margins * [*[units] * FEATURES, 1], np.eye(POINTS)])
    lb = np.where(is_slack, 0.0, -np.inf)
    with jax.enable_x64(True):
        hard = solve_qp(P[~is_slack], np.zeros(FEATURES + 1), C=-margins, d=-1.0)
        soft = solve_qp(P, 1e3 * is_slack, C=C, d=-1.0, lb=lb, throw=False, **options)
    w, expected = np.asarray(soft.z)[:FEATURES] * units, np.asarray(hard.z)[:FEATURES]
    return soft, np.abs(w - expected).max() / np.abs(expected).max()


def test_the_solution_is_exact_and_not_flagged():
    for seed in range(20):
        found, error = soft_margin(seed, units=1e4)
        assert found.ok and error < 1e-9 and not found.degenerate


@pytest.mark.parametrize("refine", [True, False])
def test_past_what_the_solvers_resolve_no_wrong_point_is_solved(refine):
    results = [soft_margin(seed, units=1e5, refine=refine) for seed in range(12)]
    assert any(found.ok for found, _ in results)
    assert all(error < 1e-3 for found, error in results if found.ok)
