"""Fisher errors for a config, with no maps."""

from typing import Any

import numpy as np

from kszhpc.cluster.world import World
from kszhpc.config.schema import Config, Simulate
from kszhpc.data.stored import stamp
from kszhpc.inference.fit.average_sky import AverageSky
from kszhpc.inference.model.cmb_power import CmbPower
from kszhpc.run.assembly.problem import prior_for, wiener_for
from kszhpc.run.assembly.simulation import mock_survey
from kszhpc.run.assembly.spectra import theory_spectra
from kszhpc.run.fit import constraints
from kszhpc.run.fit.fitting import fit_config
from kszhpc.run.fit.search import anchored, fit_model
from kszhpc.run.job.plan import plan_ahead, sky_for


def forecast(world: World, config: Config) -> dict[str, Any]:
    """At `fit.start`, for the patch of [simulate] or [prepare], periodic and evenly observed."""
    if not (config.prepare or config.simulate):
        config = config.changed(simulate=Simulate())
    config = fit_config(config)
    patch = plan_ahead(config, fitting=True).sky.patch
    start, priors = constraints.start_and_priors(config)
    header, instrument, *_ = mock_survey(world, config, patch)
    sky = sky_for(config, patch, periodic=True)
    spectra, shells = theory_spectra(world, config, header, instrument, sky)
    power = CmbPower(sky, spectra, wiener_for(sky, spectra).power(sky.band))
    prior = prior_for(world, config, header, sky, spectra, None)
    model = fit_model(config, power, prior, shells.chi_mpc, 1.0)
    fisher = AverageSky(anchored(model, start, np.reciprocal)[0], start).fisher()
    record = constraints.constraints(model.names, start, fisher, priors)
    record |= {"forecast": True, "large_scale_galaxies": config.model.galaxy_prior}
    return record | stamp("fit")
