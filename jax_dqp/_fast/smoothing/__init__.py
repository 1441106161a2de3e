"""The point where each multiplier times its slack is κ, and the Newton step towards it."""
