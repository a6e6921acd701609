"""The two kinds of pixels that a dataset can have. Both hold maps as (ny, nx) arrays."""

from kszhpc.sky.patch import Patch
from kszhpc.sky.sphere.rings import Rings

Grid = Patch | Rings
