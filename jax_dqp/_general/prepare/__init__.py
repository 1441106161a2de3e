"""The first step: from the caller's problem to a `ScaledQP` with merged constraints, and back.

The work is layered by what it depends on, so that the cache can reuse each layer: `pattern.py`
needs only where the entries are, `structure.py` the matrices' values, `limits.py` the limits too,
and `scaled_qp.py` adds q.
"""
