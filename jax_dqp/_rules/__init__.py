"""What JAX must be taught: the conditions, derivatives, batching, sharding and callbacks."""
