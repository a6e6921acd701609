"""The one place that goes from a kind of pixels to what is built on them."""

from kszhpc.cluster.world import ALONE, World
from kszhpc.sky.flat.mock import FlatMock
from kszhpc.sky.flat.sky import FlatSky
from kszhpc.sky.grid import Grid
from kszhpc.sky.interface import Sky
from kszhpc.sky.mock import MockBox
from kszhpc.sky.patch import Band, Patch

# The sphere's modules load healpy, which a flat job need not wait for.


def sky_on(patch: Grid, band: Band, periodic: bool, padding_deg: float, transforms: str) -> Sky:
    if isinstance(patch, Patch):
        return FlatSky.around(patch, band, periodic, padding_deg)
    from kszhpc.sky.sphere.strip_sky import sphere_around

    return sphere_around(patch, band, transforms)


def mock_on(patch: Grid, periodic: bool, l_split: int, strips: World = ALONE) -> MockBox:
    if isinstance(patch, Patch):
        return FlatMock(patch, periodic, l_split)
    from kszhpc.sky.sphere.mock import SphereMock

    return SphereMock(patch, l_split, strips)


def mock_sky(patch: Grid, band: Band) -> Sky:
    """It says how a mock's maps can be split."""
    if isinstance(patch, Patch):
        return FlatSky.around(patch, band, True, 0)
    from kszhpc.sky.sphere.mock import SphereMock

    return SphereMock.sky_of(patch, band.l_split)


def coarse_shape(patch: Grid, l_split: int) -> tuple[int, ...]:
    """Of a map on the result's coarse pixels."""
    if isinstance(patch, Patch):
        from kszhpc.sky.flat import modes

        return modes.coarse_shape(patch, l_split)
    from kszhpc.sky.sphere.coarse import HealpixCut

    return HealpixCut.coarse(patch, l_split).pixels.shape
