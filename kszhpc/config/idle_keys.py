"""Keys that are set, but would have no effect.

One config serves every command, so a key is idle only if none of them would use it.
"""

from collections.abc import Collection, Iterator

from kszhpc.config.combinations import Test, Traits
from kszhpc.config.schema import Config

MAKING = ("simulate", "prepare", "survey", "experiment")  # the sections that shape a dataset


def _unset(name: str) -> Test:
    section, _, key = name.rpartition(".")
    return lambda config, _: not getattr(section_of(config, section), key, None)


# Keys of one section, when they are idle, and how to say that.
IDLE: tuple[tuple[str, str, Test, str], ...] = (
    *(
        (section, keys, _unset(needed), f"without {needed}")
        for section, keys, needed in (
            ("model", "determinant", "model.marginal_correction"),
            ("errors", "seed", "errors.samples"),
            ("errors", "hessian_block", "errors.hessian_l_max"),
            ("train", "*", "model.network"),
            ("experiment", "noise_column noise_form noise_deconvolved", "experiment.noise_table"),
            ("experiment", "extra_form", "experiment.extra_table"),
            ("simulate", "hole_arcmin", "simulate.holes"),
            ("prepare.catalogue", "weight_power", "prepare.catalogue.weight"),
            ("prepare.catalogue", "weight_table", "prepare.catalogue.weight_paths"),
            ("prepare.catalogue", "randoms_table randoms_weight", "prepare.catalogue.randoms"),
            ("prepare.catalogue", "randoms_smoothing_arcmin", "prepare.catalogue.randoms"),
        )
    ),
    (
        "model",
        "determinant marginal_correction",
        lambda c, _: c.model.posterior == "velocity",
        "in `velocity`",
    ),
    ("model", "correlated_noise", lambda c, _: c.model.electrons == "known", "on known electrons"),
    (
        "model",
        "feedback_mpc electron_correlation",
        lambda c, t: t.has_spectra and c.model.spectra != "theory" and not c.fit.fits_gas,
        'since the dataset has its own spectra; model.spectra = "theory" would replace those',
    ),
    (
        "model",
        "galaxy_l_max",
        lambda c, t: not (c.uses_large_scales or t.fitting),
        "without large-scale galaxies",
    ),
    ("model", "apodisation_arcmin", lambda c, _: c.model.masking == "exact", "with exact masks"),
    ("model", "masking apodisation_arcmin", lambda _, t: not t.masked, "with no mask or edge"),
    ("model", "padding_deg", lambda _, t: not t.padded, "on a periodic patch"),
    (
        "solver",
        "rate_velocity rate_density decay decay_steps",
        lambda c, _: c.method == "cg",
        "in CG",
    ),
    ("solver", "rate_density", lambda c, _: c.model.posterior == "velocity", "in `velocity`"),
    (
        "solver",
        "rate_cmb",
        lambda c, _: c.solver.coordinates != "pixel",
        "outside the paper's recipe",
    ),
    ("solver", "decay_steps", lambda c, _: c.solver.decay == 1, "without solver.decay"),
    ("cluster", "cuda_aware_mpi", lambda c, _: c.cluster.device == "cpu", "on the CPU"),
    ("survey", "z_min z_max", lambda c, _: c.survey.z_edges, "beside survey.z_edges"),
    ("survey", "density_factor", lambda c, _: c.has_real_galaxies, "on real galaxies"),
    (
        "simulate",
        "galaxy_bias f_nl",
        lambda c, _: not c.wants_large_scales,
        "without large-scale galaxies",
    ),
    ("experiment", "*", lambda _, t: t.foreign, "on a dataset that has its own"),
    (
        "survey",
        "bins z_min z_max z_edges density_factor per_arcmin2 bias",
        lambda _, t: t.foreign,
        "on a dataset that has its own",
    ),
)


def section_of(config: Config, name: str) -> object:
    found: object = config
    for part in name.split("."):
        found = getattr(found, part, None)
    return found


def idle_keys(config: Config, traits: Traits, sections: Collection[str]) -> Iterator[str]:
    """A warning for each such key of those sections that is not at its default."""
    said = set()
    for name, keys, is_idle, reason in IDLE:
        if name.partition(".")[0] in sections and (section := section_of(config, name)):
            for key in section.model_dump(exclude_defaults=True):  # type: ignore[attr-defined]
                listed = keys == "*" or key in keys.split()
                if listed and (name, key) not in said and is_idle(config, traits):
                    said.add((name, key))
                    yield f"{name}.{key} has no effect {reason}"
