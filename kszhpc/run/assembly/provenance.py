"""What a dataset was made from, and how a config differs from that."""

import json
import os
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from kszhpc.config.schema import Config
from kszhpc.data.fingerprint import Fingerprint, fingerprint, same_content
from kszhpc.data.header import Header
from kszhpc.files import FOLDER, HDF5, describe

SECTIONS = {"cosmology", "experiment", "survey", "simulate", "prepare"}
# The analysis takes these from the config, so it may differ from the dataset in them.
ANALYSIS_KEYS = (
    "cosmology.",
    "model.",
    "survey.sigma_z",
    "survey.nz_table",
    "survey.magnification_slope",
)
# These only say whether a mock stores more; a job that needs it and lacks it says so itself.
STORAGE_KEYS = ("simulate.store_electrons",)


@dataclass(frozen=True)
class Difference:
    text: str
    other_input: bool  # the config asks for other maps than the dataset holds


def _flattened(tree: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for name, value in tree.items():
        if isinstance(value, dict):
            yield from _flattened(value, f"{prefix}{name}.")
        elif isinstance(value, list) and value and isinstance(value[0], Path):
            yield from ((f"{prefix}{name}[{i}]", path) for i, path in enumerate(value))
        elif isinstance(value, list) and value and isinstance(value[0], dict):
            yield from _flattened(
                dict(zip(map(str, range(len(value))), value, strict=True)), f"{prefix}{name}."
            )
        else:
            yield prefix + name, value


def _shaping_keys(config: Config) -> dict[str, Any]:
    """Only values that differ from their defaults, so that a new key leaves old datasets valid."""
    tree = config.model_dump(include=SECTIONS, exclude_defaults=True)
    tree.get("simulate", {}).pop("large_scale_galaxies", None)  # the file records it
    tree["model"] = {"l_max": config.model.l_max} if config.prepare or config.makes_curved else {}
    if not config.prepare or config.prepare.agora:
        tree["model"] |= config.model.model_dump(include={"l_split", "gas_fraction"})
    if config.prepare and (catalogue := config.prepare.catalogue):
        tree["prepare"]["catalogue"]["frame"] = catalogue.frame
    return dict(_flattened(tree))


def _files(config: Config, key: str, path: Path) -> list[Path]:
    """All that hold an input's content."""
    if config.prepare and config.prepare.agora and key == "prepare.agora.directory":
        from kszhpc.readers.agora import shell_files

        return shell_files(config.prepare.agora)
    if (kind := describe(path)) == FOLDER:
        return sorted(p for p in path.rglob("*") if p.is_file() and not p.name.startswith("."))
    if kind == HDF5:
        from kszhpc.readers.columns_hdf5 import linked_files

        return [path, *filter(Path.exists, linked_files(path))]
    return [path]


def record(config: Config) -> str:
    """The dataset's attribute `made_from`, as JSON. See docs/files.md."""
    keys, inputs = {}, {}
    for key, value in _shaping_keys(config).items():
        if isinstance(value, Path):
            inputs[key] = {
                "path": str(value),
                "relative": os.path.relpath(value, config.data.path.parent),
                "files": {
                    _label(file, value): fingerprint(file)._asdict()
                    for file in _files(config, key, value)
                },
            }
        else:
            keys[key] = value
    return json.dumps({"keys": keys, "inputs": inputs}, sort_keys=True)


def _label(file: Path, path: Path) -> str:
    """Names a file within an input in a way that outlasts renaming or moving the input."""
    return "" if file == path else os.path.relpath(file, path if path.is_dir() else path.parent)


def differences(config: Config, header: Header) -> list[Difference] | None:
    """None for a dataset that does not say what made it."""
    now = _shaping_keys(config)
    if header.made_from:
        stored = json.loads(header.made_from)
        then, inputs = stored["keys"], stored["inputs"]
    elif header.recipe:
        then, inputs = _from_recipe(header.recipe, now), {}
    else:
        return None
    found = []
    for key in sorted(then.keys() | inputs.keys() | now.keys()):
        before, after = then.get(key), now.get(key)
        decides = not key.startswith((*ANALYSIS_KEYS, *STORAGE_KEYS))
        if key in inputs and isinstance(after, Path):
            if changed := _changed_input(config, key, after, inputs[key]):
                found.append(Difference(f"{key} ({after}) {changed[0]}", decides and changed[1]))
            continue
        if key in inputs:
            before = inputs[key]["path"]
        elif isinstance(after, Path) and before is not None:  # by its name alone
            after, decides = after.name, False
        if before != after:
            if key == "model.l_max" and before and after:  # the maps are whole up to it
                decides = after > before
            shown = ["not set" if value is None else value for value in (before, after)]
            found.append(Difference(f"{key} was {shown[0]} and is now {shown[1]}", decides))
    return found


def _from_recipe(recipe: str, now: dict[str, Any]) -> dict[str, Any]:
    """Release 0.1.0 kept the files' names, and fewer keys. What it lacks is taken to be as now."""
    then: dict[str, Any] = {}
    for key, value in _flattened(json.loads(recipe)):
        if f"{key}[0]" in now or key.endswith(("paths", "randoms", "galaxy_masks")):
            then |= {f"{key}[{index}]": name for index, name in enumerate(value)}
        else:
            then[key] = value
    unrecorded = ("model.", "prepare.catalogue.frame")
    return {key: value for key, value in now.items() if key.startswith(unrecorded)} | then


def _changed_input(
    config: Config, key: str, path: Path, stored: dict[str, Any]
) -> tuple[str, bool] | None:
    """What is known of a change, and whether it is certain. A deleted file is none."""
    if not path.exists():
        relative = os.path.relpath(path, config.data.path.parent)
        if stored["path"] == str(path) or stored["relative"] == relative:
            return None
        other_name = Path(stored["path"]).name != path.name
        return f"does not exist, and the dataset was made from {stored['path']}", other_name
    files = {_label(file, path): file for file in _files(config, key, path)}
    verdicts = [
        label in stored["files"] and same_content(file, Fingerprint(**stored["files"][label]))
        for label, file in files.items()
    ]
    if False in verdicts:
        if stored["path"] == str(path):
            return "has changed since the dataset was made", True
        return f"differs from {stored['path']}, which the dataset was made from", True
    if None in verdicts:
        return "was written or copied since, and is too large to compare in full", False
    return None
