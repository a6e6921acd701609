"""Finding the shells of the Agora simulation (Omori 2022) by their documented names."""

import re
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path

from kszhpc.config.survey_files import Agora
from kszhpc.errors import InputError

_NAME = re.compile(r"mdpl2_(density|vlos)_(\d+)_(\d+(?:\.\d+)?)_(\d+(?:\.\d+)?)\.fits(\.gz)?")


@dataclass(frozen=True)
class AgoraShell:
    density: Path  # particle counts
    velocity: Path
    near_mpc_h: float
    far_mpc_h: float


def _present(settings: Agora) -> dict[tuple[str, int], re.Match[str]]:
    """The files of the wanted shells, by their kind and number."""
    names = (_NAME.fullmatch(path.name) for path in sorted(settings.directory.glob("mdpl2_*")))
    return {
        (name[1], int(name[2])): name
        for name in filter(None, names)
        if settings.first_shell <= int(name[2]) <= settings.last_shell
    }


def shell_files(settings: Agora) -> list[Path]:
    return [settings.directory / name[0] for name in _present(settings).values()]


def find_shells(settings: Agora) -> list[list[AgoraShell]]:
    """The shells of each bin."""
    numbers = range(settings.first_shell, settings.last_shell + 1)
    if not numbers or len(numbers) % settings.merge:
        raise InputError(
            f"prepare.agora: shells {settings.first_shell} to {settings.last_shell} cannot be "
            f"merged in groups of {settings.merge}. Mend first_shell, last_shell or merge."
        )
    found, shells = _present(settings), []
    for number in numbers:
        for kind in ("density", "vlos"):
            if (kind, number) not in found:
                raise InputError(
                    f"{settings.directory} has no mdpl2_{kind}_{number}_<near>_<far>.fits. Check "
                    "prepare.agora.directory and the range of shells."
                )
        density, velocity = found["density", number], found["vlos", number]
        paths = (settings.directory / name[0] for name in (density, velocity))
        shells.append(AgoraShell(next(paths), next(paths), float(density[3]), float(density[4])))
    for inner, outer in pairwise(shells):
        if inner.far_mpc_h != outer.near_mpc_h:
            raise InputError(
                f"{outer.density}: by its name it does not start where {inner.density.name} ends."
            )
    return [
        shells[first : first + settings.merge] for first in range(0, len(shells), settings.merge)
    ]
