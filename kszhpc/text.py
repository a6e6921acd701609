"""Opening text files however an editor or a spreadsheet saved them."""

import codecs
from pathlib import Path
from typing import TextIO

from kszhpc.errors import InputError

MAX_TEXT_BYTES = 256 * 2**20

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_SIGNATURES = (
    (b"SIMPLE  =", "a FITS file"),
    (b"\x89HDF", "an HDF5 file"),
    (b"\x1f\x8b", "a gzip file"),
    (b"PK\x03\x04", "a zip archive (npz or a spreadsheet)"),
    (b"\x93NUMPY", "a NumPy .npy file"),
    (b"\x89PNG", "a PNG image"),
    (b"%PDF", "a PDF document"),
    (b"PAR1", "a Parquet file"),
    *((bytes([0x80, protocol]), "a Python pickle") for protocol in (2, 3, 4, 5)),
)


def first_bytes(path: Path) -> bytes:
    """The start of a file, or an error that says why it cannot be read."""
    try:
        with open(path, "rb") as stream:
            return stream.read(4096)
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}. Check the path.") from None


def describe(path: Path) -> str:
    """What kind of file this is, by its content."""
    head = first_bytes(path)
    for signature, kind in _SIGNATURES:
        if head.startswith(signature):
            return kind
    if not head:
        return "an empty file"
    return "a binary file" if _encoding(head) is None else "a text file"


def _encoding(head: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    if b"\0" not in head:
        return "utf-8"
    # ASCII saved as UTF-16 without a mark has a zero in every other byte.
    for zeros, letters, encoding in (
        (head[1::2], head[::2], "utf-16-le"),
        (head[::2], head[1::2], "utf-16-be"),
    ):
        if zeros.count(0) > 0.9 * len(zeros) and b"\0" not in letters:
            return encoding
    return None


def open_text(path: Path, role: str) -> TextIO:
    """Open `path` with universal newlines. Undecodable bytes become U+FFFD.

    They are harmless in a comment, and fail to parse anywhere else.
    """
    kind = describe(path)
    if kind != "a text file":
        raise InputError(f"{path}: this is {kind}, but {role} must be plain text.")
    return open(path, encoding=_encoding(first_bytes(path)), errors="replace")


def read_text(path: Path, role: str) -> str:
    """The whole of a small text file."""
    with open_text(path, role) as stream:
        if path.stat().st_size > MAX_TEXT_BYTES:
            raise InputError(
                f"{path}: {role} may be {MAX_TEXT_BYTES >> 20} MB at most. Is this the right file?"
            )
        return stream.read()
