"""Names for the kinds of array and pytree that pass through the code on JAX's side."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any, TypeAlias, TypeVar

import jax
import numpy as np
import scipy.sparse as sp
from jax.experimental import sparse

from jax_dqp._core.problem import Array

Either: TypeAlias = Array | jax.Array  # JAX takes both, and the caller's arrays may be either.
Xp = TypeVar("Xp", Array, jax.Array)  # For a function that runs on the host and in XLA alike.
DType: TypeAlias = np.dtype[np.generic]
Axes: TypeAlias = frozenset[Hashable]  # Those of a `shard_map` along which a value varies.
Tree = TypeVar("Tree")  # A pytree of arrays, which a function returns in the same form.
PyTree: TypeAlias = Any  # One of the caller's own form.

# What a caller may pass.
VectorLike: TypeAlias = jax.typing.ArrayLike | Sequence[float]
MatrixLike: TypeAlias = (
    VectorLike | Sequence[Sequence[float]] | sparse.BCOO | sparse.BCSR | sp.sparray | sp.spmatrix
)
Penalties: TypeAlias = jax.typing.ArrayLike | Mapping[str, VectorLike | None]
