"""The proposer that never leaves XLA. Start at `propose.py`; `search.py` has its one loop."""
