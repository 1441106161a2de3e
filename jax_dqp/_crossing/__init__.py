"""Below the paths: how their code gets into a JAX program. Nothing here knows how to solve a QP.

batching.py    Gives a path the whole batch of a `vmap` at once.
sharding.py    Runs each example once, on one device of a mesh.
lowering.py    Traces the fast path in float64, and only when the program is lowered.
callbacks.py   Calls NumPy code on the host.
failures.py    Raises an error from inside a compiled program.
"""
