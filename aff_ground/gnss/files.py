"""A receiver's file or a navigation file, told by what it holds and never by its name."""

import itertools
import logging
import re
import zlib
from collections.abc import Iterable, Iterator
from pathlib import Path

from aff_ground.gnss import rinex, ubx
from aff_ground.gnss.ephemerides import Ephemerides
from aff_ground.gnss.ephemeris import Ephemeris
from aff_ground.gnss.frames import Framer
from aff_ground.gnss.records import Measurements
from aff_ground.gnss.rinex_navigation import read_ephemerides
from aff_ground.gnss.rinex_observations import read_epochs
from aff_onboard.errors import InputError

SWITCH_ON = "switch on UBX-RXM-RAWX and UBX-RXM-SFRBX (RXM-RAW and RXM-SFRB on older receivers)"
_CHUNK, _HEAD = 1 << 14, 1 << 18
_GZIP = b"\x1f\x8b"
_CONVERT = "convert it to RINEX, for instance with RTKLIB's convbin"
_FOREIGN = {
    rb"\A\x1f\x9d": "is compressed with `compress` (.Z); unpack it with `gzip -d`",
    rb"\APK\x03\x04": "is a zip archive; unpack it with `unzip`, and name the file inside",
    rb"\ABZh[1-9]1AY": "is compressed with bzip2; unpack it with `bzip2 -d`",
    rb"\A\xfd7zXZ": "is compressed with xz; unpack it with `xz -d`",
    rb"\A\x1f\x8b": "is gzipped twice; unpack it once with `gzip -d`",
    rb"(?s)\A.{257}ustar": "is a tar archive; unpack it with `tar xf`, and name the file inside",
    rb"\A.{60}CRINEX VERS": "is Hatanaka-compressed RINEX; expand it with crx2rnx (`pip install hatanaka` has it)",
    rb"\A#[a-d][PV]\d{4}": "holds precise orbits (SP3), which are not read; use a RINEX navigation file for --nav",
    rb"\A(\xff\xfe|\xfe\xff)": "is UTF-16 text; save it as ASCII, or use the file as the receiver wrote it",
    rb"(?i)\A\s*<(!doctype|html|\?xml)": "is a web page, perhaps from a download that failed; fetch the file again",
}
_STREAMS = {
    rb"(?s)\xd3[\x00-\x03].[\x3e\x3f\x43-\x46]": "RTCM 3",
    rb"(?s)\$@..[\xb0-\xbf][\x0f\x2f\x4f]": "Septentrio's SBF",
    rb"\xaa\x44\x12\x1c": "NovAtel's binary format",
}

log = logging.getLogger(__name__)


def read_receiver(path: Path, ephemerides: Ephemerides, other_systems: set[str]) -> Iterator[Measurements]:
    """A file's epochs. Ephemerides are added as they come, and the letters of systems that are left out."""
    kind, chunks = _opened(path)
    if kind == "navigation":
        raise InputError(f"{path}: holds ephemerides, not a receiver's observations; give it with --nav")
    lines = rinex.lines_of(chunks)
    records = _ubx(path, chunks, other_systems) if kind == "ubx" else read_epochs(path, lines, other_systems)
    count = 0
    for record in records:
        if isinstance(record, Ephemeris):
            ephemerides.add(record)
        else:
            count += 1
            yield record
    if not count and kind == "ubx":
        raise InputError(f"{path}: is a u-blox log with no raw measurements; {SWITCH_ON}, and log again under open sky")
    if not count:
        raise InputError(f"{path}: holds no whole epoch after its header")


def read_navigation(paths: Iterable[Path]) -> Ephemerides:
    ephemerides, barren = Ephemerides(), []
    for path in paths:
        kind, chunks = _opened(path)
        if kind == "observations":
            raise InputError(f"--nav {path}: holds a receiver's observations, not ephemerides; are the files swapped?")
        records = _ubx(path, chunks, set()) if kind == "ubx" else read_ephemerides(path, rinex.lines_of(chunks))
        found = [record for record in records if isinstance(record, Ephemeris)]
        for ephemeris in found:
            ephemerides.add(ephemeris)
        if not found:
            barren.append(f"{path}: holds no whole ephemeris of GPS, Galileo or QZSS")
    if barren and not ephemerides:
        raise InputError(f"--nav {barren[0]}; give a GPS or mixed navigation file")
    for line in barren:
        log.warning("warning: %s", line)
    return ephemerides


def stream_format(data: bytes) -> str | None:
    """The name of another maker's format that these bytes seem to be in."""
    return next((name for pattern, name in _STREAMS.items() if len(re.findall(pattern, data)) >= 4), None)


def is_nmea(data: bytes) -> bool:
    return re.search(rb"\$G[A-Z]{4},", data) is not None


def _opened(path: Path) -> tuple[str, Iterator[bytes]]:
    chunks, head = _unpacked(path), b""
    while len(head) < _HEAD and (chunk := next(chunks, None)) is not None:
        head += chunk
    return _kind(path, head), itertools.chain([head], chunks)


def _kind(path: Path, head: bytes) -> str:
    if not head.strip():
        raise InputError(f"{path}: is empty")
    for pattern, cause in _FOREIGN.items():
        if re.search(pattern, head):
            raise InputError(f"{path}: {cause}")
    for line in itertools.islice(rinex.lines_of([head]), 20):
        if rinex.FIRST_LABEL in (line := line.removeprefix("\xef\xbb\xbf")):
            rinex.version_of(path, line)
            if line[20] not in "ONGHLEJ":
                raise InputError(f"{path}: is RINEX of {line[20:40].strip()!r}, neither observations nor ephemerides")
            return "observations" if line[20] == "O" else "navigation"
    if Framer().feed(head):
        return "ubx"
    if name := stream_format(head):
        raise InputError(f"{path}: seems to be {name}, which is not read; {_CONVERT}")
    if is_nmea(head):
        raise InputError(f"{path}: holds NMEA sentences, which have no ranges or phases; on a u-blox, {SWITCH_ON}")
    raise InputError(
        f"{path}: is neither RINEX, whose first line ends in {rinex.FIRST_LABEL}, nor a u-blox log; "
        f"if it is another receiver's own format, {_CONVERT}"
    )


def _unpacked(path: Path) -> Iterator[bytes]:
    try:
        with path.open("rb") as file:
            first = file.read(_CHUNK)
            chunks = itertools.chain([first], iter(lambda: file.read(_CHUNK), b""))
            yield from _gunzipped(path, chunks) if first.startswith(_GZIP) else chunks
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None


def _gunzipped(path: Path, chunks: Iterator[bytes]) -> Iterator[bytes]:
    """Unlike `gzip.open`, gives all that a cut file holds."""
    stream, gave = zlib.decompressobj(wbits=31), False
    try:
        for data in chunks:
            while data := data.lstrip(b"\0") if stream.eof else data:
                stream = zlib.decompressobj(wbits=31) if stream.eof else stream
                if plain := stream.decompress(data):
                    gave = True
                    yield plain
                data = stream.unused_data
    except zlib.error:
        # What came before may be wrong too: gzip finds damage only some way after it.
        raise InputError(f"{path}: its gzip data are damaged; fetch or copy the file again") from None
    if not stream.eof and not gave:
        raise InputError(f"{path}: is cut short at the start of its gzip data; fetch or copy the file again")
    if not stream.eof:
        log.warning("warning: %s: its gzip data are cut short; using what is whole", path)


def _ubx(path: Path, chunks: Iterator[bytes], other_systems: set[str]) -> Iterator[Measurements | Ephemeris]:
    decoder = ubx.Decoder(other_systems)
    for chunk in chunks:
        yield from decoder.feed(chunk)
    if decoder.framer.is_mid_frame:
        log.warning("warning: %s: is cut short in its last message; using what comes before", path)
    if decoder.framer.damaged:
        log.warning("warning: %s: left out %d message(s) with a wrong checksum", path, decoder.framer.damaged)
