"""A solver's state in one HDF5 file, in global bin order. See docs/files.md."""

import json
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import h5py
import jax
import jax.numpy as jnp
import numpy as np

from kszhpc.cluster.hdf5 import Contents, open_file, write_shared
from kszhpc.cluster.world import World
from kszhpc.data.stored import VERSIONS, attribute, checksum, stamp
from kszhpc.errors import InputError, KszError
from kszhpc.sky.patch import Array

KEEP = 2


class DamagedCheckpoint(KszError):
    """A checkpoint that cannot be read, or whose checksums fail."""


@dataclass(frozen=True)
class Record:
    """What a checkpoint holds besides the state."""

    identity: dict[str, Any]  # the data and model that it belongs to
    history: list[list[float]]  # -2 ln P and convergence after each step


def existing(directory: Path) -> list[Path]:
    """Newest first."""
    found = (re.fullmatch(r"step-(\d+)\.h5", path.name) for path in directory.glob("step-*.h5"))
    return [directory / m[0] for m in sorted(filter(None, found), key=lambda m: -int(m[1]))]


def _leaves(state: Any) -> Iterator[tuple[str, Any, str]]:
    """Each leaf's name in the file, and whether it is a "slab", all "bins" or "whole"."""
    for path, leaf in jax.tree_util.tree_leaves_with_path(state):
        name = jax.tree_util.keystr(path, simple=True, separator="/")
        parts = name.split("/")
        yield name, leaf, "slab" if "slab" in parts else "bins" if "velocity" in parts else "whole"


@jax.jit
def _take(leaf: jax.Array, index: int) -> jax.Array:
    return leaf[index]


_put = jax.jit(lambda leaf, index, values: leaf.at[index].set(values), donate_argnums=0)


def save(world: World, directory: Path, bins: int, state: Any, record: Record) -> Path:
    """Write the state, then delete all but the newest checkpoints."""
    own, leaves = world.slab(bins), list(_leaves(state))
    binned = [
        (name, leaf if kind == "slab" else world.from_first(leaf), kind)
        for name, leaf, kind in leaves
        if kind != "whole"
    ]
    layout = {f"state/{name}": (leaf.shape[1:], leaf.dtype) for name, leaf, _ in binned}
    layout |= {f"checksums/{name}": ((), np.uint32) for name, _, _ in binned}

    def produce(index: int) -> dict[str, Array]:
        arrays = {}
        for name, leaf, kind in binned:
            values = np.asarray(_take(leaf, index - own.start if kind == "slab" else index))
            arrays[f"state/{name}"] = values
            arrays[f"checksums/{name}"] = np.array(checksum(values), np.uint32)
        return arrays

    def finish() -> Contents:
        whole = {name: np.asarray(leaf) for name, leaf, kind in leaves if kind == "whole"}
        whole["record"] = np.frombuffer(json.dumps(vars(record)).encode(), np.uint8)
        arrays = {f"state/{name}": values for name, values in whole.items()}
        arrays |= {f"checksums/{name}": np.uint32(checksum(v)) for name, v in whole.items()}  # type: ignore[misc]
        # A fixed-length string lives in the checksummed header, not in HDF5's unchecked heap.
        return arrays, stamp("checkpoint") | {"format": np.bytes_(stamp("checkpoint")["format"])}

    path = directory / f"step-{len(record.history):06d}.h5"
    write_shared(world, path, bins, layout, produce, finish)
    if world.is_root:
        for old in existing(directory)[KEEP:]:
            old.unlink(missing_ok=True)
    return path


def _checked(file: h5py.File, name: str, index: int | None = None) -> Array:
    where = () if index is None else index
    values = np.asarray(file[f"state/{name}"][where])
    if checksum(values) != file[f"checksums/{name}"][where]:
        raise ValueError(f"{name}{'' if index is None else f', bin {index},'} fails its checksum")
    return values


_DAMAGE = (OSError, KeyError, ValueError, RuntimeError, TypeError, IndexError)


def read_record(path: Path) -> Record:
    try:
        with open_file(path) as file:
            if attribute(file, "format") != "kszhpc-checkpoint":
                raise ValueError("it is not marked as a checkpoint")
            if attribute(file, "version") > VERSIONS["checkpoint"]:
                raise InputError(f"{path}: a newer kszhpc wrote this checkpoint. Upgrade kszhpc.")
            return Record(**json.loads(_checked(file, "record").tobytes()))
    except _DAMAGE as error:
        raise DamagedCheckpoint(f"{path} is damaged ({error})") from None


def load(world: World, path: Path, bins: int, like: Any) -> Any:
    """The state, cut for this number of ranks. `like` gives its structure and shapes."""
    own, values = world.slab(bins), []
    with world.together():
        try:
            with open_file(path) as file:
                for name, leaf, kind in _leaves(like):
                    if kind == "whole":
                        values.append(jnp.array(_checked(file, name).reshape(leaf.shape)))
                        continue
                    stack = jnp.zeros(leaf.shape, leaf.dtype)
                    for row, index in enumerate(own if kind == "slab" else range(bins)):
                        stored = _checked(file, name, index).reshape(leaf.shape[1:])
                        stack = _put(stack, row, stored).block_until_ready()
                    values.append(stack)
        except _DAMAGE as error:
            raise DamagedCheckpoint(f"{path} is damaged ({error})") from None
    return jax.tree.unflatten(jax.tree.structure(like), values)
