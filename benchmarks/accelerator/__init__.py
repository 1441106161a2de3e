"""Checks and times the library on JAX's default back end. `__main__.py` is the command."""
