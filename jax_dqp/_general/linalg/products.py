"""Shares the product of a large sparse matrix and a vector among threads.

Such products are most of an iterative method's time, and SciPy releases the GIL for them. Each
thread takes whole rows, so the result has the same bits with any number of threads.
"""

import contextlib
import itertools
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import scipy.sparse as sp

from jax_dqp._core.problem import Array, Operator
from jax_dqp._core.runtime.threads import free_threads

# The fewest entries for one thread. They take about three times as long as waking it does.
_LEAST_ENTRIES = 250_000


@contextlib.contextmanager
def product_with(matrix: Operator) -> Iterator[Callable[[Array], Array]]:
    """The function v → matrix @ v, for a NumPy or CSR array. Its threads end with the context."""
    count = min(free_threads(), matrix.nnz // _LEAST_ENTRIES) if sp.issparse(matrix) else 1
    if count < 2:
        yield matrix.__matmul__
        return
    edges = np.searchsorted(matrix.indptr, np.linspace(0, matrix.nnz, count + 1)[:-1]).tolist()
    own, *others = (_rows(matrix, *x) for x in itertools.pairwise([*edges, matrix.shape[0]]))
    with ThreadPoolExecutor(len(others)) as pool:

        def product(vector: Array) -> Array:
            try:
                futures = [pool.submit(block.__matmul__, vector) for block in others]
            except RuntimeError:  # Python refuses new work once it is shutting down.
                return matrix @ vector
            return np.concatenate([own @ vector, *(future.result() for future in futures)])

        yield product


def _rows(matrix: Operator, start: int, stop: int) -> Operator:
    """`matrix[start:stop]`, but it shares the entries, where slicing would copy them."""
    entries = slice(matrix.indptr[start], matrix.indptr[stop])
    block = sp.csr_array((stop - start, matrix.shape[1]))
    block.data, block.indices = matrix.data[entries], matrix.indices[entries]
    block.indptr = matrix.indptr[start : stop + 1] - matrix.indptr[start]
    return block
