"""The predicted fill, against a factorisation that was carried out."""

import numpy as np
import pytest
import qdldl
import scipy.sparse as sp

from benchmarks.problems import fields
from jax_dqp._general.linalg import fill
from jax_dqp._general.operators import Sparsity
from tests.problems import count_calls


def predicted(K):
    K = sp.csr_array(K).sorted_indices()
    return fill.predict_fill(Sparsity(K.shape, K.indptr, K.indices))


def stored(K):
    return qdldl.Solver(sp.csc_matrix(K)).factors()[0].nnz + K.shape[0]


@pytest.mark.parametrize("family", [fields.obstacle, fields.graph, fields.deconvolution])
def test_the_prediction_is_near_what_qdldl_stores(family):
    K = family(2000, 0)["P"]
    assert 0.8 < predicted(K).entries / stored(K) < 1.25


def test_a_shuffled_band_with_a_dense_row_is_thin_and_is_not_ordered(monkeypatch):
    orderings, n = count_calls(monkeypatch, fill, "_column_counts"), 5000
    band = sp.diags_array([1.0, 9.0, 1.0], offsets=[-3, 0, 3], shape=(n, n))
    K = sp.block_array([[band, np.ones((n, 1))], [np.ones((1, n)), [[-1.0]]]], format="csr")
    order = np.random.default_rng(0).permutation(n + 1)
    assert 1 <= predicted(K[order][:, order]).entries / stored(K) < 1.1
    assert not orderings


def test_a_graph_far_past_the_limit_is_ordered_only_in_part(monkeypatch):
    monkeypatch.setenv("JAX_DQP_FACTOR_MB", "50")
    orderings = count_calls(monkeypatch, fill, "_column_counts")
    assert not predicted(fields.graph(200_000, 0)["P"]).fits()
    assert max(graph.shape[0] for (graph,) in orderings) < 60_000
