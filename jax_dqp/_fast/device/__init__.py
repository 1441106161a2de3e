"""The proposer that never leaves XLA: interior-point steps and their polish."""
