"""The observations table. It is checked whole before the first epoch is given out, and spooled to disk meanwhile."""

import logging
import tempfile
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import compress
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from aff_ground.tables import sightings
from aff_ground.tables.aids import read_aids, with_aids
from aff_ground.tables.writer import TableWriter, cells_of
from aff_onboard.aids import declared
from aff_onboard.arrays import Floats, Ints, Mask
from aff_onboard.channels import ChannelKey, Channels
from aff_onboard.epoch import Epoch
from aff_onboard.errors import InputError
from aff_onboard.formation import Formation
from aff_onboard.messages import CHANNEL_NUMBERS
from aff_onboard.satellites import SIGHTING, label
from aff_onboard.tags import Part, joined
from simulator.tables.cells import Cells, convert, format_time
from simulator.tables.reader import Block, read_blocks

_REQUIRED = ("time_s", "receiver", "rx_antenna", "transmitter")
_KEY = ("receiver", "rx_antenna", "transmitter", "tx_antenna", "band")
_VALUES = (*CHANNEL_NUMBERS, "lock_lost")
_ROW = np.dtype([("time_ns", "i8"), ("line", "i8"), ("channel", "i8"), ("values", "f8", len(_VALUES))])
_ROW_WITH_SIGHTING = np.dtype([*_ROW.descr, ("sighting", SIGHTING)])  # a satellite's `channel` is beyond the radio's
_BATCH_ROWS, _BATCH_EPOCHS = 1 << 14, 256
_ROUNDED_RUN = 12  # this many coarse values in a row do not happen by chance

Rows = NDArray[Any]

log = logging.getLogger(__name__)


def read_observations(path: Path, formation: Formation, aids: Path | None = None) -> Iterator[Epoch]:
    """Epochs in time order, however the rows are ordered. Raises InputError at once for a bad table."""
    channels, aid_rows = Channels(formation), None if aids is None else read_aids(aids, formation)
    spool = tempfile.TemporaryFile()  # noqa: SIM115 - the iterator that is returned closes it
    try:
        in_order, last_ns = True, np.iinfo(np.int64).min
        for rows in read_rows(path, channels):
            in_order = in_order and last_ns <= rows["time_ns"][0] and bool((np.diff(rows["time_ns"]) >= 0).all())
            last_ns = rows["time_ns"][-1]
            spool.write(rows.tobytes())
        spool.flush()
        if not in_order:
            table = np.memmap(spool, _row_of(channels), "r+")
            table[:] = table[np.argsort(table["time_ns"], kind="stable")]
            table.flush()
        for rows in _batches(spool, channels):
            _refuse_conflicts(rows, path, channels)
            if formation.has_satellites:
                sightings.refuse_crowds(path, formation, rows[rows["channel"] >= len(channels)])
    except BaseException:
        spool.close()
        raise
    if aids is None and (aided := [name for name in formation.names if declared(formation, name)]):
        log.warning("the formation declares aids on %s, but %s holds none: give --aids FILE", ", ".join(aided), path)
    epochs = joined(channels, _instants(spool, channels))
    return epochs if aid_rows is None else with_aids(epochs, aid_rows, channels)


def read_rows(path: Path, channels: Channels) -> Iterator[Rows]:
    """Blocks of `time_ns`, `line`, `channel` and `values`, in the file's own order."""
    further = sightings.COLUMNS if channels.formation.has_satellites else ()
    cells, optional = Cells(("time_s", *CHANNEL_NUMBERS, *further)), ("tx_antenna", "band", *_VALUES, *further)
    return (_parse(block, cells, channels) for block in read_blocks(path, _REQUIRED, optional))


def _row_of(channels: Channels) -> np.dtype[Any]:
    return _ROW_WITH_SIGHTING if channels.formation.has_satellites else _ROW


def _parse(block: Block, cells: Cells, channels: Channels) -> Rows:
    if "range_m" not in block.columns and "phase_cycles" not in block.columns:
        raise InputError(f"{block.path}: the header has neither range_m nor phase_cycles")
    rows = np.zeros(len(block.lines), _row_of(channels))
    rows["time_ns"], rows["line"] = cells.times_ns(block), block.lines
    for index, (column, (least, most)) in enumerate(CHANNEL_NUMBERS.items()):
        rows["values"][:, index] = values = cells.numbers(block, column, most)
        for row in np.flatnonzero(values < least)[:1]:
            raise block.error(row, f"{column}: {values[row]:g} is below {least:g}")
    if "lock_lost" in block.columns:
        rows["values"][:, -1] = convert(block, "lock_lost", cells.flag)
    radio = np.array([channels.of_band("range_sigma_m"), channels.of_band("phase_sigma_m"), channels.wavelength_m])
    if channels.formation.has_satellites:
        nominal_m = _parse_with_satellites(block, cells, channels, rows, radio)
    else:
        rows["channel"] = _channels_of(block, cells, channels.find)
        nominal_m = radio[:, rows["channel"]]
    (range_m, cycles), own_m = rows["values"].T[:2], rows["values"].T[2:4]
    range_sigma_m, phase_sigma_m = np.where(np.isnan(own_m), nominal_m[:2], own_m)
    _refuse_rounding(block, "range_m", range_m, rows["channel"], range_sigma_m)
    _refuse_rounding(block, "phase_cycles", cycles, rows["channel"], phase_sigma_m / nominal_m[2])
    return rows


def _parse_with_satellites(block: Block, cells: Cells, channels: Channels, rows: Rows, radio: Floats) -> Floats:
    """Fill in the channels and sightings. Returns, as `radio` holds by channel, each row's sigmas and wavelength."""
    rows["sighting"], sighted = sightings.numbers_of(block, cells, rows["values"])
    nominal_m, own = np.empty((3, len(rows))), rows["sighting"][sighted]
    if not sighted.all():
        rows["channel"][~sighted] = found = _channels_of(_chosen(block, ~sighted), cells, channels.find)
        nominal_m[:, ~sighted] = radio[:, found]
    if sighted.any():
        keys = _channels_of(_chosen(block, sighted), cells, partial(sightings.find, channels.formation))
        number, nominal_m[:, sighted] = sightings.identify(own, keys, channels.formation)
        rows["sighting"][sighted], rows["channel"][sighted] = own, len(channels) + number
    return nominal_m


def _chosen(block: Block, rows: Mask) -> Block:
    kept = rows.tolist()
    columns: dict[str, Sequence[str]] = {
        name: [*compress(block.columns[name], kept)] for name in _KEY if name in block.columns
    }
    return Block(block.path, [*compress(block.lines, kept)], columns)


def _channels_of(block: Block, cells: Cells, find: Callable[[ChannelKey, int], Any]) -> list[Any]:
    """A table names the same few channels over and over, so each spelling is read once."""
    columns = {**dict.fromkeys(_KEY[3:], ("1",) * len(block.lines)), **block.columns}
    spellings = list(zip(*(columns[name] for name in _KEY), strict=True))
    rows = sorted(dict(zip(reversed(spellings), reversed(range(len(spellings))), strict=True)).values())
    firsts = Block(block.path, [block.lines[row] for row in rows], {n: [columns[n][row] for row in rows] for n in _KEY})
    readers: list[Callable[[str], Any]] = [str, cells.whole, str, *[lambda cell: cells.whole(cell or "1")] * 2]
    index_of = {}
    for number, key in enumerate(zip(*map(convert, [firsts] * len(_KEY), _KEY, readers), strict=True)):
        try:
            index_of[spellings[rows[number]]] = find(key[:4], key[4])
        except InputError as error:
            raise firsts.error(number, str(error)) from None
    return list(map(index_of.__getitem__, spellings))


def _refuse_rounding(block: Block, column: str, values: Floats, channel: Ints, sigma: Floats) -> None:
    """Values rounded to a step of over twice their sigma would make every sigma downstream a lie."""
    step = 10 ** np.ceil(np.log10(2 * sigma))
    for order in (np.argsort(channel, kind="stable"), np.arange(len(values))):  # down a channel, and down the table
        order = order[np.isfinite(values[order])]
        steps = values[order] / step[order]
        coarse = (np.abs(steps - np.rint(steps)) < 1e-6 + 4e-16 * np.abs(steps)) & (np.abs(steps) < 1e13)
        if coarse.sum() >= _ROUNDED_RUN:
            runs = np.lib.stride_tricks.sliding_window_view(np.where(coarse, steps, np.nan), _ROUNDED_RUN)
            for start in np.flatnonzero(np.ptp(runs, axis=1) > 0)[:1]:
                row = int(order[start])
                raise block.error(
                    row,
                    f"{column}: {block.columns[column][row]!r} and others are rounded to {step[row]:g} or more, "
                    f"too coarsely for a sigma of {sigma[row]:g}; export the table with all its digits",
                )


def _batches(spool: IO[bytes], channels: Channels) -> Iterator[Rows]:
    """Whole epochs, some thousands of rows at a time."""
    spool.seek(0)
    rest = np.zeros(0, _row_of(channels))
    while data := spool.read(_BATCH_ROWS * rest.itemsize):
        rows = np.concatenate([rest, np.frombuffer(data, rest.dtype)])
        cut = int(np.searchsorted(rows["time_ns"], rows["time_ns"][-1]))
        rest = rows[cut:]
        if cut:
            yield rows[:cut]
    yield rest


def _refuse_conflicts(rows: Rows, path: Path, channels: Channels) -> None:
    """A row may be repeated, but one channel cannot have two values at one time."""
    if ((np.diff(rows["time_ns"]) > 0) | (np.diff(rows["channel"]) > 0)).all():
        return
    rows = rows[np.lexsort((rows["channel"], rows["time_ns"]))]
    twice = np.flatnonzero((np.diff(rows["time_ns"]) == 0) & (np.diff(rows["channel"]) == 0))
    for first, second in zip(rows[twice], rows[twice + 1], strict=True):
        if not np.array_equal(first["values"], second["values"], equal_nan=True):
            is_radio = first["channel"] < len(channels)
            name = channels.label(first["channel"]) if is_radio else label(channels.names, first["sighting"])
            raise InputError(
                f"{path}: line {second['line']}: {name} "
                f"at {format_time(int(first['time_ns']))} s has other values on line {first['line']}; "
                "were the times rounded? If they step back instead, `aff check` says where"
            )


def _instants(spool: IO[bytes], channels: Channels) -> Iterator[Part]:
    with spool:
        for rows in _batches(spool, channels):
            times_ns, epoch = np.unique(rows["time_ns"], return_inverse=True)
            is_radio = rows["channel"] < len(channels)
            sighted = {} if is_radio.all() else sightings.by_tag(rows[~is_radio])
            for first in range(0, len(times_ns), _BATCH_EPOCHS):
                part = times_ns[first : first + _BATCH_EPOCHS].tolist()
                chosen = is_radio & (epoch // _BATCH_EPOCHS == first // _BATCH_EPOCHS)
                values = np.full((len(part), len(_VALUES), len(channels)), np.nan)
                values[epoch[chosen] - first, :, rows["channel"][chosen]] = rows["values"][chosen]
                yield from map(Part, part, values, map(sighted.get, part))


class ObservationWriter(TableWriter):
    def __init__(self, path: Path, formation: Formation) -> None:
        self._channels = channels = Channels(formation)
        further = sightings.COLUMNS if formation.has_satellites else ()
        band = ("band",) if further or channels.band_count > 1 else ()
        super().__init__(path, (*_REQUIRED, "tx_antenna", *_VALUES[:2], "lock_lost", *_VALUES[2:-1], *band, *further))
        self._prefixes = [",".join(map(str, key)) for key in channels.keys]
        self._ends = [f",{number + 1}" * len(band) + "," * len(further) for number in channels.band.tolist()]

    def write(self, epoch: Epoch, craft: int | None = None) -> None:
        """The whole epoch, or one craft's share of it."""
        time_s, values, channels = format_time(epoch.time_ns), epoch.rows(), self._channels
        own = np.ones(len(channels), dtype=bool) if craft is None else channels.receiver == craft
        said = own & (np.isfinite(values[:2]).any(axis=0) | epoch.lock_lost)
        said[np.flatnonzero(own)[:1]] |= not said.any()  # still an epoch
        measured, optional = cells_of(values[:2].T), cells_of(values[2:-1].T)
        self.write_lines(
            f"{time_s},{self._prefixes[c]},{measured[c]},{int(epoch.lock_lost[c])},{optional[c]}{self._ends[c]}"
            for c in np.flatnonzero(said)
        )
        if (sighted := epoch.satellites) is not None:
            sighted = sighted if craft is None else sighted[sighted["craft"] == craft]
            self.write_lines(sightings.lines_of(time_s, channels.names, sighted))
