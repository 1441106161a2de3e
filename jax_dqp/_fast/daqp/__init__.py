"""The proposer that calls DAQP, and all of the fast path that runs on the host.

Each kernel adds to the time of the first call, so beside DAQP the work that only some problems need
is done in callbacks, which compile to nothing. `propose.py` is the side that JAX traces.
"""
