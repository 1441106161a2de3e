"""The limits on memory that the environment can set. Each is read whenever it is needed."""

import os

FACTOR_SETTING = "JAX_DQP_FACTOR_MB"
# One factorisation of this size takes about a minute, and a laptop can hold it beside JAX.
_FACTOR_MB = 4000
DENSE_SETTING = "JAX_DQP_DENSE_MB"
# That is a P of 14,000 variables. A solve holds about eight copies, which 16 GB have room for.
_DENSE_MB = 1600
# The cache's budget holds the factors of a few problems of 100,000 variables.
_CACHE_MB = 512


def factor_limit() -> int:
    """The most bytes that one sparse factorisation may be predicted to take."""
    return _bytes(FACTOR_SETTING, _FACTOR_MB)


def dense_limit() -> int:
    """The most bytes that one problem's dense matrices may take together, in float64."""
    return _bytes(DENSE_SETTING, _DENSE_MB)


def cache_budget() -> int:
    """The most bytes that the cache's entries may take, besides those of the latest problem."""
    return _bytes("JAX_DQP_CACHE_MB", _CACHE_MB)


def _bytes(name: str, default: int) -> int:
    setting = os.environ.get(name) or str(default)
    if not setting.isdecimal():
        raise ValueError(f"{name} must be a whole number of megabytes, not {setting!r}.")
    return int(setting) * 10**6
