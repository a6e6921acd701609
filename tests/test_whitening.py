import jax
import numpy as np
import pytest
from support import relative

from kszhpc.inference.posteriors.whitening import LARGE, Whitening


@pytest.mark.parametrize("bins", [LARGE // 4000, LARGE // 4000 + 1])
def test_products_equal_numpys_and_transpose_by_autodiff(bins):
    random = np.random.default_rng(0)
    factor, u, force = (
        random.standard_normal(shape, np.float32)
        for shape in ((40, 3, bins), (bins, 40, 100), (3, 40, 100))
    )
    whitening = Whitening(factor, factor, range(3))
    velocity, transpose = jax.vjp(lambda u: whitening.fields(u)["velocity"], u)
    assert relative(velocity, (factor @ u.swapaxes(0, 1)).swapaxes(0, 1)) < 1e-5
    assert relative(whitening.pull_back({"velocity": force}), transpose(force)[0]) < 1e-5
