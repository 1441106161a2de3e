"""The third step: from a solver's proposal to a checked solution and its active set, or a reason.

`optimality.py` measures a point's KKT error, and `active_set.py` reads an active set off it.
`polish.py` corrects both, and `confirmation.py` decides whether they are exact. Where a solver has
stopped short, `interior.py` goes on with the Newton steps of `barrier.py`. `settle.py` takes the
choices that a degenerate solution leaves open, and `answer.py` puts the result in the caller's
terms. If no point passes, `diagnosis.py` and `rays.py` find out why.
"""
