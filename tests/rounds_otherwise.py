"""`python rounds_otherwise.py RANK COMMAND ...` runs a command in which that rank rounds otherwise.

It adds up its sums backwards, and its FFTs differ in the last bit, as another GPU's would.
"""

import os
import sys
from importlib import import_module

from kszhpc.cluster import launcher

if launcher.detect(os.environ).rank == int(sys.argv[1]):
    import jax.numpy as jnp

    plain_sum, plain_fft = jnp.sum, jnp.fft.rfft2
    jnp.sum = lambda x, axis=None: plain_sum(jnp.flip(x, axis), axis)
    jnp.fft.rfft2 = lambda x, **options: plain_fft(x * 3, **options) / 3
sys.exit(import_module(f"kszhpc.cli.{sys.argv[2]}").main(sys.argv[3:]))
