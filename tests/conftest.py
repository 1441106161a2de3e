import jax

# Finite differences need float64. Tests of float32 turn it off for themselves.
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 4)
