"""Hints to glibc's allocator. Under any other they do nothing."""

import ctypes
import functools
import sys
from typing import Any

import numpy as np

_LARGE_VARIABLES = 300_000  # Below this, what the allocator keeps is too little to matter.
_BLOCK_BYTES = 31 << 20  # Just under the largest that glibc will keep.


@functools.cache
def keep_temporaries() -> None:
    """Saves up to a third of our time on large problems, which otherwise goes to page faults.

    glibc returns freed memory to the system until it has once freed a large block (mallopt(3),
    "dynamic mmap threshold"). This block is never touched, so it costs nothing elsewhere.
    """
    np.empty(_BLOCK_BYTES, np.uint8)


def release_if_large(variables: int) -> None:
    """Callbacks run on several threads, and each one's heap would stay at its own peak."""
    if variables >= _LARGE_VARIABLES:
        release()


def release() -> None:
    """Returns freed memory to the system."""
    if _malloc_trim() is not None:
        _malloc_trim()(0)


@functools.cache
def _malloc_trim() -> Any:
    return getattr(ctypes.CDLL(None), "malloc_trim", None) if sys.platform == "linux" else None
