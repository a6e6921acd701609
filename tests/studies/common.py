"""What the studies share: their arguments, and a config in a scratch folder."""

import argparse
import tempfile
from contextlib import contextmanager
from pathlib import Path

import kszhpc

MASK = ["simulate.holes=40", "simulate.edge=0.2", "simulate.noise_variation=3"]


def parser_for(description, cases, seeds):
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("cases", nargs="*", default=list(cases), help=", ".join(cases))
    parser.add_argument("--seeds", type=int, default=seeds)
    return parser


@contextmanager
def scratch_config(sections=""):
    with tempfile.TemporaryDirectory() as scratch:
        path = Path(scratch, "config.toml")
        path.write_text(f"[output]\noverwrite = true\n[data]\npath = 'mock.h5'\n{sections}")
        yield path


def new_mock(path, keys):
    """The config with these keys, once its mock is made."""
    config = kszhpc.load_config(path, keys)
    kszhpc.make_dataset(config, overwrite=True)
    return config
