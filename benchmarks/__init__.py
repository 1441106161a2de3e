"""Benchmarks and experiments. Run one as `python -m benchmarks.<name>` from the checkout."""
