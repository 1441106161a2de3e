"""Tells glibc's allocator when to keep freed memory, and when to return it to the system.

The general path makes many large temporary arrays. Memory that the allocator keeps is reused
without page faults, which saves time, but still counts as the process's. Under any other allocator
these functions have no effect.
"""

import ctypes
import functools
import sys
from typing import Any

import numpy as np

# The number of variables from which each callback first returns freed memory. With a smaller value,
# more calls pay for page faults to release little. With a larger one, the peak of memory rises.
_LARGE_VARIABLES = 300_000
# The size of the block that `keep_temporaries` frees. glibc ignores one of more than 32 MiB, and
# after a smaller one it would keep only smaller temporaries.
_BLOCK_BYTES = 31 << 20


@functools.cache
def keep_temporaries() -> None:
    """Makes glibc keep freed blocks of up to `_BLOCK_BYTES`. Only the first call does anything.

    glibc returns every large block to the system until it has once freed a larger one (mallopt(3),
    "dynamic mmap threshold"). So we allocate and free one, which costs nothing since it is never
    written. On large problems that saves up to a third of our time, which went to page faults.
    """
    np.empty(_BLOCK_BYTES, np.uint8)


def release_if_large(variables: int) -> None:
    """Returns freed memory before work on a problem with very many variables.

    XLA runs callbacks on several threads. Each has its own heap, which would stay at its own peak.
    """
    if variables >= _LARGE_VARIABLES:
        release()


def release() -> None:
    """Returns freed memory to the system."""
    if _malloc_trim() is not None:
        _malloc_trim()(0)


@functools.cache
def _malloc_trim() -> Any:
    """glibc's function `malloc_trim`, or None under another C library."""
    return getattr(ctypes.CDLL(None), "malloc_trim", None) if sys.platform == "linux" else None
