from dataclasses import replace

import numpy as np
import pytest
from dense import multipoles
from hypothesis import example, given, settings
from hypothesis import strategies as st
from support import relative

from kszhpc.cluster.world import slab
from kszhpc.sky.flat.convolution import Convolution
from kszhpc.sky.flat.modes import Waves, coarse_points, coarse_shape
from kszhpc.sky.flat.power import FlatBandPowers, gaussian_field, harmonics
from kszhpc.sky.flat.synthesis import WaveSynthesis
from kszhpc.sky.flat.tiles import ByTiles, order_for
from kszhpc.sky.patch import Band, Patch
from kszhpc.sky.synthesis import ByBins, correlate, superpose

sides = st.integers(20, 120)


def random_coefficients(modes):
    return (np.random.default_rng(0).standard_normal(modes.shape) * modes.used).astype(np.float32)


@given(sides, sides, st.booleans())
def test_modes_are_orthonormal_and_fill_the_disc(ny, nx, with_mean):
    patch = Patch(ny, nx, 2.0)
    modes = Waves(patch, 700, with_mean)
    assert modes.used.sum() == np.count_nonzero(multipoles(patch) <= 700) - 1 + with_mean
    coefficients = random_coefficients(modes)
    field = modes.evaluate(coefficients, modes.waves(*coarse_points(patch, 700)))
    assert field.shape == coarse_shape(patch, 700)
    assert np.mean(field**2) * patch.area_sr == pytest.approx(np.sum(coefficients**2), rel=1e-5)


@settings(max_examples=10)
@given(sides, sides, st.sampled_from([0, 8, 13]))
@example(96, 192, 0)  # several blocks in a row
@example(100, 150, 42)  # a map that ends inside a block
@example(97, 101, 0)  # prime sides, which are not interpolated
def test_synthesis_equals_direct_summation_and_has_its_transpose(ny, nx, margin):
    grid = Patch(ny, nx, 1.7)
    modes = Waves(Patch(ny + margin, nx + margin, 1.7), 700, with_mean=True)
    synthesis, coefficients = WaveSynthesis.build(modes, grid), random_coefficients(modes)
    direct = modes.evaluate(
        coefficients, modes.waves(*(np.arange(n) * grid.pixel_rad for n in grid.shape))
    )
    fast = np.asarray(synthesis.to_map(coefficients))
    assert relative(fast.reshape(grid.shape), direct) < 1e-3
    other = (
        fast + np.random.default_rng(1).standard_normal(fast.shape).astype(np.float32) * fast.std()
    )
    back = np.asarray(synthesis.from_map(other))
    assert np.sum(back * coefficients) == pytest.approx(np.sum(other * fast), rel=1e-4)


@pytest.mark.parametrize(("shape", "margin", "height"), [((96, 192), 0, 8), ((100, 150), 42, 9)])
def test_tiles_give_what_whole_maps_give(shape, margin, height):
    """The second's tiles do not divide the map."""
    modes = Waves(Patch(shape[0] + margin, shape[1] + margin, 1.7), 700, with_mean=True)
    whole, random = WaveSynthesis.build(modes, Patch(*shape, 1.7)), np.random.default_rng(0)
    assert whole.order == ByBins() and whole.rows[0] > height
    tiled = replace(whole, order=ByTiles(height))
    pull, *templates = random.standard_normal((4, *whole.rows), np.float32)
    velocity = np.float32(random.standard_normal((3, *modes.shape)) * modes.used)
    for product, other in ((superpose, velocity), (correlate, pull)):
        found, expected = (product(each, np.array(templates), other) for each in (tiled, whole))
        assert relative(np.asarray(found), np.asarray(expected)) < 1e-6


def test_only_a_large_map_on_a_few_threads_goes_by_tiles():
    assert order_for((512, 4, 2048), 512, 1) == ByTiles(16)
    for threads in (None, 64):
        assert order_for((512, 4, 2048), 512, threads) == ByBins()
    assert order_for((2048, 1, 2048), 2048, 1) == ByBins()  # whose samples are whole maps


@pytest.mark.parametrize(("shape", "tolerance"), [((40, 33), 1e-9), ((600, 520), 3e-3)])
def test_convolution_equals_the_sum_over_modes(shape, tolerance):
    patch, band = Patch(*shape, 1.72), Band(700, 6000)
    modes, ell = Waves(patch, 700, False), np.arange(patch.l_corner + 1.0)
    first, second = band.restrict(1 / (ell + 100)), band.restrict(ell**2)
    found = Convolution(patch, band, modes)(first[None], second)[0]
    x, y = (cl[band.index(multipoles(patch))] for cl in (first, second))
    rows = np.rint(modes.ly / patch.l_step[0]).astype(int)
    direct = np.array(
        [[np.sum(x * np.roll(y, (j, i), (0, 1))) for i in range(len(modes.lx))] for j in rows[::7]]
    )
    plane = np.full((len(rows), len(modes.lx)), np.nan)
    plane[::7] = direct / patch.area_sr
    expected = modes.from_half_plane(plane)
    compared = np.isfinite(expected) & modes.used
    np.testing.assert_allclose(found[compared], expected[compared], rtol=tolerance)


def test_a_gaussian_field_has_its_spectrum():
    patch = Patch(200, 301, 2.0)
    field = gaussian_field(patch, 1 / (patch.ell() + 500), np.random.default_rng(0))
    bands, modes = (
        FlatBandPowers(patch, np.array([1000, 2000, 5000])),
        harmonics(field, patch.area_sr),
    )
    np.testing.assert_allclose(
        bands.cross(modes, modes), bands.mean(1 / (patch.ell() + 500)), rtol=0.05
    )


@given(st.integers(1, 300), st.integers(1, 300))
def test_slabs_share_out_the_bins_evenly(bins, ranks):
    slabs = [slab(bins, ranks, rank) for rank in range(ranks)]
    assert [a for part in slabs for a in part] == list(range(bins))
    assert max(map(len, slabs)) - min(map(len, slabs)) <= 1
