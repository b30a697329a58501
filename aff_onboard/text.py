"""Opening text as people save it, for every reader: UTF-8, UTF-16, UTF-32 or Windows-1252."""

import codecs
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO, TextIO

from aff_onboard.errors import InputError

_MARKS = (  # UTF-32's little-endian mark begins with UTF-16's
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_BLOCK_BYTES = 1 << 20


@contextmanager
def open_text(path: Path, max_bytes: int | None = None) -> Iterator[TextIO]:
    """Every kind of line end reads as a newline."""
    try:
        if path.exists() and not path.is_file():
            raise InputError(f"{path}: {'a folder' if path.is_dir() else 'a pipe or a device'}, not a file")
        if max_bytes is not None and path.stat().st_size > max_bytes:
            raise InputError(f"{path}: larger than the limit of {max_bytes} bytes for such a file")
        with path.open("rb") as raw:
            encoding = _encoding_of(raw, path)
        file = path.open(encoding=encoding)
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None
    with file:
        try:
            yield file
        except UnicodeError:
            raise InputError(f"{path}: not valid {encoding} text; save it as UTF-8") from None


def _encoding_of(raw: BinaryIO, path: Path) -> str:
    block = raw.read(_BLOCK_BYTES)
    for mark, encoding in _MARKS:
        if block.startswith(mark):
            return encoding
    if block.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b")):
        raise InputError(f"{path}: a workbook or an archive, not text; save or unpack it as CSV")
    even, odd = block[0:4096:2], block[1:4096:2]
    if odd.count(0) > len(odd) / 2 > even.count(0):
        return "utf-16-le"
    if even.count(0) > len(even) / 2 > odd.count(0):
        return "utf-16-be"
    if 0 in block[:4096]:
        raise InputError(f"{path}: binary data, not text")
    decoder = codecs.getincrementaldecoder("utf-8")()
    try:
        while block:
            decoder.decode(block)
            block = raw.read(_BLOCK_BYTES)
        decoder.decode(b"", final=True)
    except UnicodeDecodeError:
        # Code pages differ only in names and comments, and a misread name matches no craft, which is an error.
        return "cp1252"
    return "utf-8"
