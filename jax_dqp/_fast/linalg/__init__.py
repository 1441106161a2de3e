"""Factorising, refining, singular systems, and the forms that XLA compiles well."""
