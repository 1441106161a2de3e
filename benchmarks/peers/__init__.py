"""jax-dqp and other QP layers behind shared interfaces. A peer is imported only when it runs."""
