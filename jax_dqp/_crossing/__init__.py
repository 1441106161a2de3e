"""Below the paths: callbacks, batching, sharding, lowering, and errors raised on the host."""
