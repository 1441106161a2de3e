"""The third step: from a solver's proposal to a checked solution and its active set, or a reason.

`optimality.py` measures a point's KKT error, and `active_set.py` polishes the point. `settle.py`
takes the choices that a degenerate solution leaves open, and `answer.py` puts the result in the
caller's terms. If no point passes, `diagnosis.py` finds out why.
"""
