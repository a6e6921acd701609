"""The rules of docs/architecture.md that can be read off the source."""

import re

from support import ROOT


def offenders(pattern, *folders):
    files = [path for folder in folders for path in (ROOT / "kszhpc" / folder).rglob("*.py")]
    assert files
    return [path.name for path in files if re.search(pattern, path.read_text())]


def test_the_inference_leaves_flat_geometry_to_the_sky():
    assert offenders(r"fft2|\.l_step|\.(ny|nx|ly|lx)\b", "sky")
    assert not offenders(r"fft2|\.l_step|\.(ny|nx|ly|lx|grid|box)\b", "inference", "theory")


def test_parts_do_not_ask_each_others_kind_or_read_the_config():
    assert not offenders(r"isinstance\(|\bConfig\b|kszhpc\.(run|cli)", "inference")
