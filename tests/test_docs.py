import re
import sys

import h5py
import numpy as np
import pytest
from pixell import enmap
from support import ROOT, centred, run, slope

import kszhpc


@pytest.mark.slow
def test_the_tutorial_runs_and_finds_the_velocities(tmp_path):
    page = (ROOT / "docs/tutorial.md").read_text()
    for before, language, code in re.findall(r"(.*?)```(\w+)\n(.*?)```", page, re.DOTALL):
        if name := re.search(r"Save this as\s`(.+?)`", before):
            (tmp_path / name[1]).write_text(code)
        else:
            status, output = run(
                ["bash", "-ec", code] if language == "sh" else [sys.executable, "-c", code],
                tmp_path,
            )
            assert status == 0 and "warning" not in output, output
    velocity, cmb = (
        enmap.read_map(str(tmp_path / name)) for name in ("run/velocity.fits", "cmb.fits")
    )
    with h5py.File(tmp_path / "sky.h5") as sky:
        coarse = enmap.enmap(sky["truth/velocity"][()])
    places = cmb.sky2pix(velocity.posmap(safe=False), safe=False) * coarse.shape[-1] / cmb.shape[-1]
    truth, velocity = (
        np.asarray(coarse.at(places, unit="pix", border="nearest")),
        np.asarray(velocity),
    )
    truth, velocity = centred(truth), centred(velocity)
    assert (
        0.85 < slope(truth, velocity) < 1.15
        and np.corrcoef(truth.ravel(), velocity.ravel())[0, 1] > 0.8
    )


def test_links_resolve_and_the_api_is_listed():
    for page in (ROOT / "README.md", *ROOT.glob("docs/*.md")):
        for target in re.findall(r"\]\(([^)#]+\.[^)#]+)", page.read_text()):
            assert "://" in target or (page.parent / target).exists(), f"{page.name}: {target}"
    listed = (ROOT / "docs/python.md").read_text()
    assert all(f"`{name}" in listed and getattr(kszhpc, name) for name in kszhpc.__all__)
