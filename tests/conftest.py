import jax

# Finite differences need float64. Tests of float32 turn it off for themselves.
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 4)
# Most of the suite's time is compilation. The notebooks and child processes keep the default.
jax.config.update("jax_disable_most_optimizations", True)
