import os
from unittest import mock

import jax

# Finite differences need float64. Tests of float32 turn it off for themselves.
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 4)

# Most of the suite's time is compilation. The notebooks and child processes keep the defaults.
jax.config.update("jax_disable_most_optimizations", True)
if jax.__version_info__ < (0, 11):  # Later versions abort on this flag.
    with mock.patch.dict(os.environ, XLA_FLAGS="--xla_cpu_use_fusion_emitters=false"):
        jax.numpy.zeros(2).block_until_ready()  # XLA reads its flags once.
