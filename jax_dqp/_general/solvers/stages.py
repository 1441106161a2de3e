"""Finds the stages of a control problem, in whatever order its variables were written.

Each variable of such a problem is coupled only to those of its own stage and the neighbouring ones.
So |P| + |M|'|M| is a band matrix in the order of time, which reverse Cuthill-McKee recovers. PIQP's
multistage factorisation then works by dense blocks along the band (Schwan et al., 2025).
"""

import numpy as np
import qdldl
import scipy.sparse as sp
from scipy.sparse.csgraph import reverse_cuthill_mckee

from jax_dqp._core.problem import Array, Operator
from jax_dqp._general.linalg.fill import THICK

# Narrower blocks do not repay their overhead. They lose at a width of 8, and win at 27.
_LEAST_WIDTH = 20
# By dense blocks, this many operations take about as long as one of a sparse factorisation.
_BLOCK_SPEED = 4


def stage_order(P: Operator, M: Operator) -> Array | None:
    """The order of the variables, or None if a general sparse factorisation is the quicker."""
    P, M = (sp.csr_array(x != 0, dtype=float) for x in (P, M))
    if np.diff(M.indptr).max(initial=0) > THICK:  # One long row makes the band as wide.
        return None
    graph = sp.csr_array(P + M.T @ M)
    order = reverse_cuthill_mckee(graph, symmetric_mode=True)
    place, entries = np.argsort(order), graph.tocoo()
    width = float(np.abs(place[entries.row] - place[entries.col]).max(initial=0))
    if not _LEAST_WIDTH <= width <= THICK:
        return None
    # Factorising a band is cheap, and shows the columns that a general method would work on.
    K = sp.block_array([[P, M.T], [M, None]], format="csr")
    L, _, _ = qdldl.Solver(sp.csc_matrix(K + sp.diags_array(np.diff(K.indptr) + 1.0))).factors()
    counts = np.diff(L.indptr) + 1.0
    return order if len(order) * width**2 <= _BLOCK_SPEED * (counts**2).sum() else None
