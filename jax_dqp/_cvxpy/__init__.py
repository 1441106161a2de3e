"""The CVXPY front end: `from_cvxpy`, which turns a CVXPY problem into calls of `solve_qp`.

It works in three steps, which `layer.py` drives.

1. When a layer is built, `extraction.py` reads the problem into a `Model` (`model.py`): a QP whose
   coefficients are affine in the parameters. Only this step imports CVXPY.
2. At the first call in each floating type, `program.py` simplifies the model and fixes where each
   coefficient goes in the arguments of `solve_qp`. The result is a `Program`.
3. At each call, `evaluation.py` computes those arguments in JAX and reads the outputs from the
   solution, and `objective.py` computes the problem's value.
"""
