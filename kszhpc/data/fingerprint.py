"""Telling whether a file's content has changed, without reading many gigabytes."""

import hashlib
import os
from pathlib import Path
from typing import NamedTuple

from kszhpc.errors import InputError

BLOCKS, BLOCK_BYTES = 256, 2**16  # spread evenly; they are all of a file of up to 16 MB
LARGEST_WHOLE = 2**29


class Fingerprint(NamedTuple):
    size: int
    modified_ns: int
    sampled: str  # SHA-256 of the blocks
    whole: str | None  # and of the file, if it is between that size and LARGEST_WHOLE


def _digest(path: Path, size: int, whole: bool) -> str:
    try:
        with open(path, "rb") as stream:
            if whole or size <= BLOCKS * BLOCK_BYTES:
                return hashlib.file_digest(stream, "sha256").hexdigest()
            digest = hashlib.sha256()
            for block in range(BLOCKS):
                offset = block * (size - BLOCK_BYTES) // (BLOCKS - 1)
                digest.update(os.pread(stream.fileno(), BLOCK_BYTES, offset))
            return digest.hexdigest()
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}. Check the path.") from None


def fingerprint(path: Path) -> Fingerprint:
    found = path.stat()
    size = found.st_size
    whole = _digest(path, size, True) if BLOCKS * BLOCK_BYTES < size <= LARGEST_WHOLE else None
    return Fingerprint(size, found.st_mtime_ns, _digest(path, size, False), whole)


def same_content(path: Path, known: Fingerprint) -> bool | None:
    """None for a very large file that has a new date and agrees wherever it is sampled."""
    found = path.stat()
    if found.st_size != known.size or _digest(path, known.size, False) != known.sampled:
        return False
    if found.st_mtime_ns == known.modified_ns or known.size <= BLOCKS * BLOCK_BYTES:
        return True
    return _digest(path, known.size, True) == known.whole if known.whole else None
