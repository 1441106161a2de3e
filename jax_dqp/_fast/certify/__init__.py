"""The KKT check, certificates that there is no solution, the active set, and degeneracy."""
