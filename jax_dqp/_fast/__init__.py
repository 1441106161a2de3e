"""The fast path: a proposer gives a point, and XLA checks, smooths and differentiates it.

It works in float64 on stacks, whose shapes `prepare/stacks.py` describes. Start reading at the two
drivers, `forward.py` and `backward.py`.
"""
