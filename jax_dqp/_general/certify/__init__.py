"""The KKT check, the active set and its refinement, and why a solve failed."""
