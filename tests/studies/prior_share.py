"""The coupled prior's share of one rank's `velocity` step, on the paper's patch of random numbers.

python tests/studies/prior_share.py [--bins 240] [--slab 30] [--pixels 2048]
"""

import argparse
import timeit

import jax
import jax.numpy as jnp
import numpy as np

from kszhpc.inference.posteriors.whitening import Whitening
from kszhpc.sky.flat.sky import FlatSky
from kszhpc.sky.patch import Band, Patch
from kszhpc.sky.synthesis import correlate, superpose


def seconds(work):
    return np.median(timeit.repeat(lambda: jax.block_until_ready(work()), number=1, repeat=3))


def main(bins, slab, pixels):
    sky = FlatSky.around(Patch(pixels, pixels, 1.72 * 2048 / pixels), Band(700, 6000), True, 0)
    synthesis, (rings, width) = sky.synthesis, sky.modes.shape
    random = np.random.default_rng(0)
    factor, u, templates = (
        jnp.asarray(random.standard_normal(shape, np.float32))
        for shape in ((rings, slab, bins), (bins, rings, width), (slab, *synthesis.rows))
    )
    whitening = Whitening(factor, factor, range(slab))
    fields = whitening.fields(u)
    velocity = fields["velocity"]
    prior = seconds(lambda: (whitening.fields(u), whitening.gradient(u, fields)))
    maps = seconds(
        lambda: correlate(synthesis, templates, superpose(synthesis, templates, velocity))
    )
    print(f"prior {prior:.3f} s, maps {maps:.3f} s: a share of {prior / (prior + maps):.1%}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    for name, default in (("bins", 240), ("slab", 30), ("pixels", 2048)):
        parser.add_argument(f"--{name}", type=int, default=default)
    main(**vars(parser.parse_args()))
