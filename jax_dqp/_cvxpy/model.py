"""The `Model`: a QP whose coefficients are affine in the parameters, held in SciPy arrays.

`extraction.py` makes it from a CVXPY problem, and `program.py` lays it out for `solve_qp`. It holds
no object of CVXPY's, and it is what a pickled layer stores.

Let θ be the stored entries of all the parameters, one parameter after another, followed by a 1.
Under CVXPY's DPP rules every coefficient of the QP is k'θ for a fixed sparse vector k. The
functions here do arithmetic on such coefficients without knowing θ.
"""

from collections.abc import Mapping
from typing import NamedTuple, TypeAlias

import numpy as np
import scipy.sparse as sp

from jax_dqp._core.problem import Array

# A vector of coefficients, as the matrix K of shape (coefficients, len(θ)) whose product Kθ gives
# their values. Indexing its rows selects coefficients. Its last column holds the constant parts.
Coefficients: TypeAlias = sp.csr_array


class Entries(NamedTuple):
    """A sparse matrix of coefficients, with `values[k]` at (`row[k]`, `column[k]`).

    No position is repeated.
    """

    row: Array
    column: Array
    values: Coefficients

    def where(self, keep: Array) -> "Entries":
        """The entries that the boolean mask `keep` selects, at the same positions."""
        if keep.all():
            return self
        return Entries(self.row[keep], self.column[keep], self.values[keep])


class Parameter(NamedTuple):
    """What a call needs to know about a `cvxpy.Parameter`."""

    name: str
    shape: tuple[int, ...]
    signs: tuple[int, ...]  # Holds 1 if it is declared nonnegative, and -1 if nonpositive.
    symmetric: bool
    # For a sparse or diagonal parameter, the positions that it stores, as one index array for each
    # axis. None means every position. Either way they enter θ in row-major order.
    pattern: tuple[Array, ...] | None

    @property
    def stored_count(self) -> int:
        """How many entries of θ belong to this parameter."""
        return int(np.prod(self.shape)) if self.pattern is None else len(self.pattern[0])


class Constraint(NamedTuple):
    """One of the user's constraints."""

    rows: Array  # The row of G for each of its entries, in the constraint's shape.
    is_equality: bool


class Output(NamedTuple):
    """Where one of the layer's outputs is found in a solution."""

    # In the output's shape. For a dual, each entry's row. For a variable, each entry's index in z,
    # or -1 where the variable's declared structure makes the entry zero.
    indices: Array
    is_dual: bool


class Model(NamedTuple):
    """Minimise ½ z'Pz + q'z + offset, where each row of Gz equals h or is at most h.

    z holds the user's variables and the auxiliary ones that CVXPY adds, n in all. The entries of P
    and G are in row-major order. Attributes such as `nonneg` have become rows of G.
    """

    parameters: tuple[Parameter, ...]
    P: Entries  # (n, n)
    q: Coefficients  # (n,)
    offset: Coefficients  # (1,)
    G: Entries  # (rows, n)
    h: Coefficients  # (rows,)
    is_equality: Array  # (rows,)
    is_auxiliary: Array  # (n,)
    user_constraints: Mapping[int, Constraint]  # By CVXPY's id, in the order of the problem.
    outputs: tuple[Output, ...]
    maximise: bool  # Whether the user maximises the negative of this objective.
    # If the objective to minimise is a·‖r‖ + b, this holds (a, b) and the QP minimises ‖r‖².
    norm: Coefficients | None


def sum_duplicates(row: Array, column: Array, values: Coefficients) -> Entries:
    """The matrix with these entries, in row-major order. Repeats are added, and zeros dropped."""
    width = column.max(initial=0) + 1
    positions, slot = np.unique(row.astype(np.int64) * width + column, return_inverse=True)
    sums = scatter(values, slot, len(positions))
    return Entries(positions // width, positions % width, sums).where(~is_zero(sums))


def scatter(values: Coefficients, indices: Array, size: int) -> Coefficients:
    """A vector of `size` zeros, with `values[k]` added at `indices[k]`."""
    terms = values.tocoo()
    result = sp.csr_array((terms.data, (indices[terms.row], terms.col)), (size, values.shape[1]))
    result.eliminate_zeros()  # A stored zero times an infinite entry of θ would be NaN.
    return result


def scale(values: Coefficients, factors: Array) -> Coefficients:
    """The products `factors[k] * values[k]`, for constant factors."""
    data = values.data * np.repeat(factors, np.diff(values.indptr))
    return sp.csr_array((data, values.indices, values.indptr), values.shape)


def is_zero(values: Coefficients) -> Array:
    """Which coefficients store no term, and so are zero whatever the parameters."""
    return np.diff(values.indptr) == 0


def constant_or_zero(values: Coefficients) -> Array:
    """The value of each coefficient that is constant, and 0 for one that depends on a parameter."""
    constant_part = values[:, [-1]]
    is_constant = np.diff(values.indptr) == np.diff(constant_part.indptr)
    return np.where(is_constant, constant_part.toarray()[:, 0], 0.0)
