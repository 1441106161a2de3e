"""The predicted fill, against a factorisation that was carried out."""

import numpy as np
import pytest
import qdldl
import scipy.sparse as sp

from benchmarks.problems import workloads
from jax_dqp._general.linalg import fill
from jax_dqp._general.operators import Sparsity


def random_graph(n, density, seed=0):
    half = sp.random(n, n, density, random_state=np.random.default_rng(seed))
    return sp.csr_array(half + half.T + n * sp.identity(n)).sorted_indices()


@pytest.mark.parametrize("density", [0.0, 0.005, 0.02, 0.3])
def test_the_column_counts_are_those_of_a_dense_cholesky_factor(density):
    for seed in range(5):
        K = random_graph(60, density, seed)
        expected = np.count_nonzero(np.linalg.cholesky(K.toarray()), axis=0)
        assert fill._column_counts(K).tolist() == expected.tolist()


@pytest.mark.parametrize("K", [workloads.grid_laplacian(13**3).P, random_graph(1500, 0.002)])
def test_the_prediction_is_near_what_qdldl_stores(K):
    K = sp.csr_array(K).sorted_indices()
    predicted = fill.predict_fill(Sparsity(K.shape, K.indptr, K.indices))
    stored = qdldl.Solver(sp.csc_matrix(K)).factors()[0].nnz + K.shape[0]
    assert 0.8 < predicted.entries / stored < 1.25
