"""What the fast path asks of the host, in NumPy. XLA checks every proposal made here."""
