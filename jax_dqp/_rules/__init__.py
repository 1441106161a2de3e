"""Above the paths: what JAX must be taught about a solve.

autodiff.py     The derivative rules, which call `_paths.py` to solve and to apply K⁻¹.
conditions.py   The reduced KKT conditions and the objective, which those rules differentiate.
elastic.py      What soft rows add to both.
matrix.py       The dense and sparse products that they are written with.
failures.py     How an eager call raises the error of a failed solve.
"""
