"""Adapters that give every QP solver the same signature."""
