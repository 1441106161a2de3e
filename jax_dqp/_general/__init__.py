"""The general path: NumPy and SciPy in float64, inside callbacks, and never JAX.

A solve goes down through `entry.py`, `batch.py`, `repair.py`, `single.py` and `search.py`, or from
`batch.py` to `bundle.py`. Those files drive the steps, which are the folders.
"""
