"""The rows of an observations table whose transmitter is a satellite: those that give its place."""

from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from aff_ground.tables.writer import cells_of
from aff_onboard.arrays import Floats, Ints, Mask
from aff_onboard.channels import ChannelKey
from aff_onboard.errors import InputError
from aff_onboard.formation import Formation
from aff_onboard.messages import CHANNEL_NUMBERS
from aff_onboard.satellites import (
    MAX_SIGHTINGS,
    SATELLITE_NUMBERS,
    SATELLITE_RADIUS_M,
    SIGHTING,
    Sightings,
    channel_numbers,
    find_sighting,
    require_in_orbit,
    satellite_name,
    wavelengths_m,
)
from simulator.tables.cells import Cells, format_time
from simulator.tables.reader import Block

_PLACE = ("satellite_x_m", "satellite_y_m", "satellite_z_m")
COLUMNS = (*_PLACE, *SATELLITE_NUMBERS)


def numbers_of(block: Block, cells: Cells, values: Floats) -> tuple[Sightings, Mask]:
    """Every row as a sighting of no channel yet, and those that are one. `values` are the radio's columns."""
    sightings = np.zeros(len(values), SIGHTING)
    for key, column in zip((*CHANNEL_NUMBERS, "lock_lost"), values.T, strict=True):
        sightings[key] = column
    for key, (least, most) in SATELLITE_NUMBERS.items():
        sightings[key] = cells.numbers(block, key, most)
        for row in np.flatnonzero(sightings[key] < least)[:1]:
            raise block.error(row, f"{key}: {sightings[key][row]:g} is below {least:g}")
    sightings["satellite_m"] = place_m = np.column_stack([cells.numbers(block, column) for column in _PLACE])
    sighted, radius_m = np.isfinite(place_m).any(axis=1), np.linalg.norm(place_m, axis=1)
    in_orbit = (radius_m > SATELLITE_RADIUS_M[0]) & (radius_m < SATELLITE_RADIUS_M[1])
    for row in np.flatnonzero(sighted & ~in_orbit).tolist():
        try:
            require_in_orbit(repr(block.columns["transmitter"][row][:40]), radius_m[row])
        except InputError as error:
            raise block.error(row, str(error)) from None
    return sightings, np.asarray(sighted)


def find(formation: Formation, key: ChannelKey, band: int) -> tuple[int, ...]:
    return find_sighting(formation, *key[:3], band)


def identify(sightings: Sightings, keys: list[tuple[int, ...]], formation: Formation) -> tuple[Ints, Floats]:
    """Give each its channel. Returns their numbers; and rows of their range sigmas, phase sigmas and wavelengths."""
    sightings["craft"], sightings["antenna"], sightings["satellite"], sightings["band"] = np.transpose(keys)
    nominal = formation.satellites.range_sigma_m, formation.satellites.phase_sigma_m, wavelengths_m(sightings)
    return channel_numbers(sightings), np.array(np.broadcast_arrays(*nominal))


def refuse_crowds(path: Path, formation: Formation, rows: NDArray[Any]) -> None:
    for tag_ns, sightings in by_tag(rows).items():
        if len(sightings) > MAX_SIGHTINGS:
            antennas, counts = np.unique(sightings[["craft", "antenna"]], return_counts=True)
            if counts.max() > MAX_SIGHTINGS:
                name = formation.names[antennas[counts.argmax()][0]]
                raise InputError(
                    f"{path}: at {format_time(tag_ns)} s, an antenna of {name} "
                    f"has {counts.max()} satellite channels; the limit is {MAX_SIGHTINGS}"
                )


def by_tag(rows: NDArray[Any]) -> dict[int, Sightings]:
    """A row that is repeated counts once."""
    rows = rows[np.lexsort((rows["channel"], rows["time_ns"]))]
    rows = rows[(np.diff(rows["time_ns"], prepend=0) != 0) | (np.diff(rows["channel"], prepend=-1) != 0)]
    tags_ns, starts = np.unique(rows["time_ns"], return_index=True)
    return dict(zip(tags_ns.tolist(), np.split(rows["sighting"].copy(), starts[1:]), strict=False))


def keys_of(time_s: str, names: tuple[str, ...], sightings: Sightings) -> list[str]:
    """The cells from time_s to tx_antenna."""
    channels = sightings[["craft", "antenna", "satellite"]].tolist()
    return [f"{time_s},{names[craft]},{antenna + 1},{satellite_name(number)}," for craft, antenna, number in channels]


def lines_of(time_s: str, names: tuple[str, ...], sightings: Sightings) -> list[str]:
    measured, optional = [*CHANNEL_NUMBERS][:2], [*CHANNEL_NUMBERS][2:]
    groups = measured, ["lock_lost"], optional, ["band"], ["satellite_m", *SATELLITE_NUMBERS]
    parts = (cells_of(1 * np.column_stack([sightings[key] for key in keys])) for keys in groups)
    return [*map(",".join, zip(keys_of(time_s, names, sightings), *parts, strict=False))]
