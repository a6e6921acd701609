"""Keys that are each valid but contradict each other."""

from collections import Counter
from collections.abc import Iterator
from itertools import pairwise

from kszhpc.config import combinations
from kszhpc.config.schema import Config, Experiment, Survey
from kszhpc.config.section import MAX_BINS, MAX_REDSHIFT
from kszhpc.config.survey_files import Prepare


def conflicts(config: Config) -> Iterator[str]:
    if (model := config.model).l_split >= model.l_max:
        yield f"model.l_split = {model.l_split} must be below model.l_max = {model.l_max}."
    yield from combinations.conflicts(config, combinations.Traits())
    yield from _experiment(config.experiment)
    yield from _survey(config.survey)
    if config.prepare:
        yield from _prepare(config.prepare)
    if config.simulate and config.prepare:
        yield "[simulate] and [prepare] both say how to make data.path. Keep one."
    if (config.train.path is None) != (config.train.validation_path is None):
        yield "give both train.path and train.validation_path, or neither."
    nside = config.output.healpix_nside
    if nside and nside & (nside - 1):
        yield f"output.healpix_nside = {nside} is not a power of two."


def _experiment(experiment: Experiment) -> Iterator[str]:
    for one, other in (("noise_uk_arcmin", "noise_table"), ("beam_arcmin", "beam_table")):
        if getattr(experiment, one) is not None and getattr(experiment, other) is not None:
            yield f"experiment.{one} and experiment.{other} are both set. Keep one."
    has_beam = experiment.beam_arcmin or experiment.beam_table or experiment.preset
    if experiment.noise_table and has_beam and experiment.noise_deconvolved is None:
        yield (
            "experiment.noise_table comes with a beam, so set experiment.noise_deconvolved: true "
            "if the table is divided by the beam² (as published ILC curves are), else false."
        )


def _survey(survey: Survey) -> Iterator[str]:
    edges = survey.z_edges
    if edges is None and survey.z_min >= survey.z_max:
        yield f"survey.z_min = {survey.z_min} must be below survey.z_max = {survey.z_max}."
    if edges is not None:
        rising = all(a < b for a, b in pairwise(edges))
        if not (
            2 <= len(edges) <= MAX_BINS + 1 and rising and 0 <= edges[0] < edges[-1] <= MAX_REDSHIFT
        ):
            yield f"survey.z_edges must be 2 to {MAX_BINS + 1} rising redshifts from 0 to {MAX_REDSHIFT:g}."
        if "bins" in survey.model_fields_set and survey.bins != len(edges) - 1:
            yield f"survey.bins = {survey.bins}, but survey.z_edges has {len(edges)} edges. Keep one."
    if survey.sigma_z and survey.nz_table:
        yield "survey.sigma_z and survey.nz_table are both set. Keep one."


def _prepare(prepare: Prepare) -> Iterator[str]:
    if abs(prepare.centre_deg[1]) > 90:
        yield "prepare.centre_deg is [longitude, latitude] in degrees, and its latitude is past 90."
    if (prepare.cmb is None) == (prepare.agora is None):
        yield "give either [prepare.cmb] or [prepare.agora]."
    sources = (prepare.galaxies is not None) + (prepare.catalogue is not None)
    if sources > 1 or (sources == 0 and prepare.agora is None):
        yield "give either [prepare.galaxies] or [prepare.catalogue]."
    if prepare.agora and (prepare.galaxies or prepare.ivar or prepare.cmb_mask):
        yield "[prepare.agora] makes its own maps: drop [prepare.galaxies], .ivar and .cmb_mask."
    catalogue, maps = prepare.catalogue, prepare.galaxies
    for name, paths in (
        ("catalogue.paths", catalogue and catalogue.paths),
        ("catalogue.randoms", catalogue and catalogue.randoms),
        ("galaxies.paths", maps and maps.paths),
    ):
        if paths == [] and name.endswith("paths"):
            yield f"prepare.{name} is empty. Name a file."
        for path, count in Counter(paths or ()).items():
            if count > 1:
                yield f"prepare.{name} lists {path} twice, so it would count twice. List it once."
    if len({table is None for table in (prepare.gg_table, prepare.ge_table, prepare.ee_table)}) > 1:
        yield "give all of prepare.gg_table, ge_table and ee_table, or none."
