"""The pixels that [prepare] asks for: a flat patch, or the box of rings around the survey."""

from collections.abc import Callable

import numpy as np

from kszhpc.cluster.world import World
from kszhpc.config.schema import Config
from kszhpc.prepare.footprint import bounding_box
from kszhpc.prepare.pieces import Arrays, Pieces
from kszhpc.prepare.target import Target, projection_for
from kszhpc.run.assembly import inputs
from kszhpc.sky.sphere.area import RingArea
from kszhpc.sky.sphere.rings import Rings


def target_for(
    world: World, config: Config, made_from: str, interrupt: Callable[[], None]
) -> Target:
    """`made_from` names the input, so that the pieces of another are not taken up."""
    settings, path = config.prepare, config.data.path
    assert settings
    if not config.makes_curved:
        projection = projection_for(settings)
        return Target(projection, inputs.band_for(config, projection.patch))
    rings = inputs.whole_sphere(config, settings.frame)
    pieces = Pieces(path.with_name(f"{path.name}.pieces"), f"{made_from} {rings}", interrupt)

    def search() -> Arrays:
        box = bounding_box(settings, rings)
        return {"box": np.array([box.first_ring, box.first_column, box.ny, box.nx])}

    found = world.once(lambda: pieces.keep("footprint", search))["box"].tolist()
    patch = Rings(rings.count, *found, frame=rings.frame)  # type: ignore[misc]
    return Target(RingArea.of(patch), inputs.band_for(config, patch), pieces)
