"""What a job would need, without reading its maps."""

from kszhpc.config.schema import Config
from kszhpc.data.dataset import Dataset
from kszhpc.errors import InputError
from kszhpc.inference.geometry import Geometry
from kszhpc.run import inputs
from kszhpc.run.capacity import Capacity
from kszhpc.run.reconstruction import capacity_for
from kszhpc.sky.patch import Patch


def planned_capacity(config: Config) -> Capacity:
    """From the dataset's header if it exists, else from the section that would make it."""
    if config.data.path.exists():
        with Dataset(config.data.path) as dataset:
            return capacity_for(config, dataset)
    mock, survey, recipe = config.simulate, config.survey, config.simulate or config.prepare
    if recipe is None:
        raise InputError(f"data.path: {config.data.path} does not exist. Mend the path.")
    patch = Patch(recipe.pixels[0], recipe.pixels[1], recipe.pixel_arcmin)
    periodic = bool(mock and mock.periodic)
    uneven = mock and (mock.holes or mock.edge or mock.noise_variation > 1 or mock.completeness < 1)
    bins = len(survey.z_edges) - 1 if survey.z_edges else survey.bins
    if config.prepare and (agora := config.prepare.agora):
        bins = (agora.last_shell - agora.first_shell + 1) // agora.merge
    band = inputs.band_for(config, patch)
    geometry = Geometry.around(patch, band, periodic, config.model.padding_deg)
    photo_z = bool(survey.sigma_z or survey.nz_table)
    return Capacity(config, geometry, bins, bool(uneven) or not periodic, photo_z)


def dry_run(config: Config, ranks: int) -> str:
    capacity = planned_capacity(config)
    if not 1 <= ranks <= capacity.bins:
        raise InputError(
            f"{ranks} ranks for {capacity.bins} redshift bins: use 1 to {capacity.bins}."
        )
    return capacity.describe(ranks)
