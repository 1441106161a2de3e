"""The front end for functions: `minimize_quadratic`, which turns JAX code into a QP's matrices.

`minimize.py` drives the steps, and docs/architecture.md lists them. A value *moves* if it depends
on the variables, and is otherwise a *constant*, even if it is learned.
"""
