"""The general path: NumPy and SciPy in float64, inside callbacks, and never JAX."""
