"""The linear algebra that the polish, the smoothing and the backward pass share.

From the top down: `kkt.py` assembles the reduced KKT system of an active set, `saddle.py` solves
it even if it is singular, `rank.py` tells whether it is, and `factor.py` and `ldl.py` factorise it.
`fill.py` predicts the cost.
"""
