"""The proposer that calls DAQP, and all of the fast path that runs on the host."""
