"""From the caller's problem to a merged, scaled one, and back."""
