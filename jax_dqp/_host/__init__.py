"""Everything that runs inside the callbacks: NumPy and SciPy in float64, never JAX."""
