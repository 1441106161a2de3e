"""The reduced KKT system, saddle-point solves and factorisations."""
