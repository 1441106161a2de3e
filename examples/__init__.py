"""Small programs that the tests run. Run one as `python -m examples.<name>`."""
