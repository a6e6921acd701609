"""What a file says of its frame and ordering, and how that is weighed against the config."""

import logging
import re
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

from kszhpc.errors import InputError

log = logging.getLogger(__name__)

Header = Mapping[str, Any]  # with keys in upper case

FRAMES = ("equatorial", "galactic")
_SYSTEMS = {
    "equatorial": r"C|Q|EQ|EQU|EQUAT\w*|CEL\w*|ICRS|FK5|J2000(\.0)?|RA.?DEC",
    "galactic": r"G|GAL\w*",
}
_OTHER_SYSTEMS = r"E|\w*ECL\w*|S(UPER)?GAL\w*|FK4.*|B19\d\d.*|GAPPT|ALTAZ|[GH]CRS|CIRS|TETE"
_SURE_KEYS = ("COORDSYS", "SKYCOORD", "RADESYS", "RADECSYS")
_LOOSE_KEYS = ("FRAME", "COORD", "COORDS", "COORDTYPE", "COORDINATES", "SYSTEM")


def settle(
    path: Path, key: str, stated: str | None, configured: str | None, choices: Collection[str]
) -> str:
    """A property that the file or the config must give. The config wins, but not silently.

    What is `stated` need not be one of the `choices`. It is then refused by name.
    """
    what = key.rpartition(".")[2]
    listed = " or ".join(f'"{choice}"' for choice in choices)
    if configured:
        if stated and stated != configured:
            log.warning("%s: the file says %s, but %s = %s is used", path, stated, key, configured)
        return configured
    if stated is None:
        raise InputError(f"{path}: the header does not give the {what}. Set {key} to {listed}.")
    if stated not in choices:
        raise InputError(
            f"{path}: its {what} is {stated}, which is not supported. Convert the file; or, if it "
            f"is wrong about that, set {key} to {listed}."
        )
    return stated


def stated_frame(header: Header, by_axes: str | None = None) -> str | None:
    """One of FRAMES, a description of another, or None. `by_axes` is what the axes' names say."""
    if by_axes not in (None, "equatorial"):
        return by_axes
    said: dict[str, str] = {}
    for key in (*_SURE_KEYS, *_LOOSE_KEYS):
        value = str(header.get(key, "")).strip().upper()
        first = value.split()[0].strip(",;") if value else ""
        known = [name for name, spelt in _SYSTEMS.items() if re.fullmatch(spelt, first)]
        if known and not re.search(r"B19\d\d", value):
            said.setdefault(known[0], f"{key} = {value}")
        elif known or re.fullmatch(_OTHER_SYSTEMS, first):
            return f"{'ecliptic' if first == 'E' else value} ({key} = {value})"
        elif key in _SURE_KEYS and value not in ("", "UNKNOWN", "NONE", "N/A"):
            return f"{key} = {value}"
    if "galactic" in said:
        return (
            f"unclear: {said['galactic']}, but its axes are RA and Dec" if by_axes else "galactic"
        )
    return _other_equinox(header) or ("equatorial" if said else by_axes)


def _other_equinox(header: Header) -> str | None:
    """EPOCH is an old name for EQUINOX, but today mostly the date of the positions."""
    if any(str(header.get(key)).strip().upper() == "ICRS" for key in ("RADESYS", "FRAME")):
        return None
    for key, latest in (("EQUINOX", 3000), ("EPOCH", 1984)):
        if found := re.fullmatch(r"[BJ]?(\d{4}\.?\d*)", str(header.get(key)).strip().upper()):
            other = abs(float(found[1]) - 2000) > 0.01 and float(found[1]) < latest
            return f"that of another equinox than J2000 ({key} = {found[0]})" if other else None
    return None


def stated_ordering(header: Header) -> str | None:
    text = str(header.get("ORDERING", "")).strip().upper()
    named = {"RING": "ring", "NEST": "nested"}.get(text[:4], f"ORDERING = {text}" if text else None)
    if header.get("NEST") not in (0, 1):
        return named
    flagged = "nested" if header["NEST"] else "ring"
    return flagged if named in (None, flagged) else f"unclear: {text}, but NEST = {header['NEST']}"
