"""An independent curved sky, through kszhpc-prepare and kszhpc-map and back onto the sphere."""

import shutil
from pathlib import Path

import curved_sky
import healpy as hp
import numpy as np
import pytest
from pixell import curvedsky, enmap
from support import call, centred, relative, sets, slope

from kszhpc.cli import datasets, map

pytestmark = pytest.mark.xdist_group("curved")

TABLES = Path(__file__).resolve().parents[2] / "shared/samples/tables"
NOISE = TABLES / "SO_LAT_Nell_T_atmv1_baseline_fsky0p4_ILC_CMB.txt"
BEAM = TABLES / "act_planck_dr5.01_s08s18_f150_daynight_beam.txt"


@pytest.fixture(scope="module")
def sky(tmp_path_factory):
    """With the published SO noise curve and ACT beam where they are at hand, else white noise."""
    folder, ell = tmp_path_factory.mktemp("sky"), np.arange(curved_sky.L_MAX + 1)
    if TABLES.exists():
        beam = np.loadtxt(BEAM)[: len(ell), 1]
        noise = np.interp(ell, *np.loadtxt(NOISE)[:, :2].T) * beam**2
        experiment = f'noise_table = "{NOISE}"\nnoise_deconvolved = true\nbeam_table = "{BEAM}"'
    else:
        beam, noise = (
            hp.gauss_beam(np.radians(1.5 / 60), ell[-1]),
            np.full(len(ell), np.radians(5 / 60) ** 2),
        )
        experiment = 'preset = "so"'
    yield folder, curved_sky.write_sky(folder, noise, beam), f"[experiment]\n{experiment}\n"
    shutil.rmtree(folder)


@pytest.mark.slow
@pytest.mark.parametrize(("form", "posterior"), [("healpix", "joint"), ("car", "velocity")])
def test_velocities_come_back_with_their_sign_orientation_and_amplitude(
    sky, tmp_path, capsys, form, posterior
):
    folder, velocities, experiment = sky
    config = tmp_path / "config.toml"
    config.write_text(curved_sky.CONFIG + curved_sky.sections(folder, form) + experiment)
    output = call(datasets.prepare_main, capsys, config)
    output += call(map.main, capsys, config, f"--set=model.posterior={posterior}")
    assert "warning" not in output and (tmp_path / "dataset.png").exists()

    found = enmap.read_map(str(tmp_path / "run/velocity.fits"))
    places = np.asarray(found.posmap(safe=False))
    truth = np.array([curvedsky.alm2map_pos(alm, places) for alm in velocities])
    truth, found = centred(truth), centred(np.asarray(found))
    assert slope(truth, found) == pytest.approx(1, abs=0.1)
    assert relative(found, truth) < 0.5
    for turned in (found[:, ::-1], found[:, :, ::-1], found[::-1]):
        assert relative(turned, truth) > 1.5 * relative(found, truth)

    on_sphere = hp.read_map(tmp_path / "run/velocity_healpix.fits", field=1)
    seen = on_sphere != hp.UNSEEN
    assert seen.sum() * hp.nside2pixarea(256, degrees=True) == pytest.approx(6 * 7.33, rel=0.15)
    found, truth = on_sphere[seen], hp.alm2map(velocities[1].astype(complex), 256)[seen]
    assert relative(found - found.mean(), truth - truth.mean()) < 0.5


@pytest.mark.slow
def test_a_small_footprint_on_the_sphere_agrees_with_the_flat_patch(sky, tmp_path, capsys):
    folder, _, experiment = sky
    config, maps = tmp_path / "config.toml", []
    config.write_text(curved_sky.CONFIG + curved_sky.sections(folder, "car") + experiment)
    for name, more in (("flat", "prepare.pixels=[300,380]"), ("curved", "model.transforms=strips")):
        keys = (f"prepare.sky={name}", f"data.path={name}.h5", f"output.directory={name}", more)
        call(
            map.main,
            capsys,
            config,
            *sets(*keys, "model.posterior=velocity", "errors.null_tests=0", "model.l_split=300"),
        )
        maps.append(hp.read_map(tmp_path / name / "velocity_healpix.fits", field=(0, 1)))
    inner = hp.query_disc(256, hp.ang2vec(*curved_sky.CENTRE, lonlat=True), np.radians(4))
    flat, curved = (m[:, inner] - m[:, inner].mean(1, keepdims=True) for m in maps)
    assert relative(curved, flat) < 0.1 and slope(flat, curved) == pytest.approx(1, abs=0.03)
