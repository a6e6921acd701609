"""Fisher errors for a config, with no maps."""

from typing import Any

import numpy as np

from kszhpc.cluster.hdf5 import writing
from kszhpc.cluster.world import World
from kszhpc.config.schema import Config, Simulate
from kszhpc.data.stored import stamp
from kszhpc.inference.fisher import Average
from kszhpc.inference.geometry import Geometry
from kszhpc.inference.mixed_templates import MixedFilter
from kszhpc.inference.spectra import Budget, Spectra, TemplatePower
from kszhpc.run import constraints, inputs, model
from kszhpc.run.directory import write_json
from kszhpc.run.fitting import fit_config
from kszhpc.run.search import anchored, base_setting
from kszhpc.run.simulation import plan_mock


def forecast(world: World, config: Config) -> dict[str, Any]:
    """At `fit.start`, for the patch of [simulate] or [prepare], periodic and evenly observed."""
    config = fit_config(config)
    if prepare := config.prepare:
        config = config.model_copy(
            update={
                "simulate": Simulate(pixels=prepare.pixels, pixel_arcmin=prepare.pixel_arcmin),
                "prepare": None,
            }
        )
    start, priors = constraints.start_and_priors(config)
    mock = plan_mock(world, config, with_galaxies=False)
    header, shells = mock.header, mock.shells
    geometry = Geometry.around(header.patch, inputs.band_for(config, header.patch), True, 0)
    mixing = header.photo_z.mixing(header.z_edges) if header.photo_z else None
    spectra = Spectra(
        sky_cl=mock.cmb_cl + mock.instrument.extra_cl,
        noise_cl=mock.instrument.noise_cl,
        beam=mock.instrument.beam,
        tracers=model.theory_tracers(config, header, shells),
        shot_noise=1 / header.number_density,
        ksz_amplitude=shells.ksz_amplitude(config.model.gas_fraction),
        velocity=shells.velocity
        if config.model.prior == "coupled"
        else shells.velocity.uncoupled(),
        mixing=mixing,
        linear=model.linear_galaxies(world, config, header, mixing),
    )
    power = (
        MixedFilter(spectra, mixing, geometry.band).power()
        if mixing
        else TemplatePower.linear(spectra, geometry.band)
    )
    setting = base_setting(
        config, Budget(geometry, spectra, power), shells.chi_mpc, header.number_density, 1.0
    )
    fisher = Average(anchored(setting, start, np.reciprocal)[0], start).fisher()
    record = constraints.constraints(setting.names, start, fisher, priors)
    return record | {"forecast": True, "large_scale_galaxies": bool(spectra.linear)} | stamp("fit")


def write_forecast(world: World, config: Config) -> dict[str, Any]:
    record, folder = forecast(world, config), config.output.directory
    with world.together(), writing(folder):
        if world.is_root:
            folder.mkdir(parents=True, exist_ok=True)
            write_json(folder / "forecast.json", record)
    return record
