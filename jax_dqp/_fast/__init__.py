"""The fast path: a proposer gives a point, and XLA polishes, checks, smooths and differentiates."""
