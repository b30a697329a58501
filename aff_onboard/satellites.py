"""Channels whose transmitter is a navigation satellite. They come and go, so an epoch lists those that it has.

The driver knows formats, ephemerides and time scales; what it sends needs none of them.
"""

import re
from typing import Any

import numpy as np
from numpy.typing import NDArray

from aff_onboard.arrays import Floats, Ints
from aff_onboard.errors import InputError
from aff_onboard.formation import MAX_SATELLITE_ANTENNAS, Formation

LIGHT_M_S = 299_792_458.0
# By RINEX's letter for a system and its number for a band: GPS, Galileo and QZSS.
CARRIERS_HZ = {
    "G": {1: 1575.42e6, 2: 1227.60e6, 5: 1176.45e6},
    "E": {1: 1575.42e6, 5: 1176.45e6, 6: 1278.75e6, 7: 1207.14e6, 8: 1191.795e6},
    "J": {1: 1575.42e6, 2: 1227.60e6, 5: 1176.45e6},
}
SYSTEMS = "".join(CARRIERS_HZ)
PER_SYSTEM, BANDS = 100, 10  # a satellite's number is its system's place times the first, plus its PRN
SATELLITE_RADIUS_M = (1.5e7, 5e7)  # from the Earth's centre: wider than any navigation satellite's orbit
MAX_SIGHTINGS = 96  # of one antenna at one epoch
# The further numbers that a satellite's channel may carry, and the range of each.
SATELLITE_NUMBERS = {"strength_db_hz": (0.0, 99.0), "ephemeris": (0.0, 1e15)}

_CHANNEL = [("craft", "i8"), ("antenna", "i8"), ("satellite", "i8"), ("band", "i8")]  # craft and antennas from 0
SIGHTING = np.dtype(
    [
        *_CHANNEL,
        ("range_m", "f8"),  # this and the phase are less the satellite's clock
        ("phase_cycles", "f8"),
        ("range_sigma_m", "f8"),
        ("phase_sigma_m", "f8"),
        ("time_offset_s", "f8"),
        ("lock_lost", "?"),
        ("satellite_m", "f8", 3),  # where it was when it sent, in the Earth's axes of that instant
        ("strength_db_hz", "f8"),
        ("ephemeris", "f8"),  # channels are differenced only if they have the same
    ]
)
# What an estimator made of each.
SIGHTING_RESIDUAL = np.dtype(
    [
        *_CHANNEL,
        *((key, "f8") for key in ("elevation_rad", "range_m", "phase_m")),
        *((key, "?") for key in ("range_used", "phase_used", "phase_fixed")),
    ]
)
Sightings = NDArray[Any]

_WAVELENGTHS_M = np.array([[LIGHT_M_S / hz.get(band, np.nan) for band in range(BANDS)] for hz in CARRIERS_HZ.values()])


def blank_sightings(count: int) -> Sightings:
    """With every number missing."""
    sightings = np.zeros(count, SIGHTING)
    for key in SIGHTING.names or ():
        if SIGHTING[key].base.kind == "f":
            sightings[key] = np.nan
    return sightings


def satellite_number(name: str) -> int:
    """Of a name such as G05. Raises InputError."""
    if not re.fullmatch(rf"[{SYSTEMS}][0-9]{{2}}", name):
        raise InputError(f"{name[:40]!r} is no satellite: write G, E or J, for GPS, Galileo or QZSS, and two digits")
    return SYSTEMS.index(name[0]) * PER_SYSTEM + int(name[1:])


def satellite_name(number: int) -> str:
    return f"{SYSTEMS[number // PER_SYSTEM]}{number % PER_SYSTEM:02d}"


def find_sighting(formation: Formation, receiver: str, rx_antenna: int, name: str, band: int) -> tuple[int, ...]:
    """A channel's craft, antenna, satellite and band, as a sighting holds them. Raises InputError."""
    craft, number = formation.index(receiver), satellite_number(name)
    if rx_antenna not in range(1, (count := len(formation.craft[receiver].satellite_antennas)) + 1):
        raise InputError(f"rx_antenna {rx_antenna}: {receiver} has {count} satellite_antennas, numbered from 1")
    if band not in (bands := CARRIERS_HZ[name[0]]):
        raise InputError(f"band {band}: {name} sends on {', '.join(map(str, bands))}, as RINEX numbers them")
    return craft, rx_antenna - 1, number, band


def require_in_orbit(name: str, radius_m: float) -> None:
    if not SATELLITE_RADIUS_M[0] < radius_m < SATELLITE_RADIUS_M[1]:
        raise InputError(f"{name} would be {radius_m:.4g} m from the Earth's centre; give its x, y and z in metres")


def wavelengths_m(sightings: Sightings) -> Floats:
    wavelength_m: Floats = _WAVELENGTHS_M[sightings["satellite"] // PER_SYSTEM, sightings["band"]]
    return wavelength_m


def channel_numbers(sightings: Sightings) -> Ints:
    """The same for a channel at every epoch, and in the order of craft, antenna, satellite and band."""
    antenna = sightings["craft"] * MAX_SATELLITE_ANTENNAS + sightings["antenna"]
    number: Ints = (antenna * len(SYSTEMS) * PER_SYSTEM + sightings["satellite"]) * BANDS + sightings["band"]
    return number


def antenna_numbers(channel: Ints) -> Ints:
    """From channels' numbers: the craft times `MAX_SATELLITE_ANTENNAS`, plus the antenna."""
    return channel // (len(SYSTEMS) * PER_SYSTEM * BANDS)


def label(names: tuple[str, ...], sighting: Any) -> str:
    craft, antenna, number, band = (int(sighting[key]) for key, _ in _CHANNEL)
    return f"{satellite_name(number)}>{names[craft]}.{antenna + 1}/{band}"


def retagged_sightings(sightings: Sightings, later_s: float) -> Sightings:
    """For an epoch whose time is this much before their tag."""
    if later_s:
        sightings = sightings.copy()
        sightings["time_offset_s"] = np.nan_to_num(sightings["time_offset_s"]) + later_s
    return sightings


def together(parts: list[Sightings]) -> Sightings | None:
    return None if not parts else parts[0] if len(parts) == 1 else np.concatenate(parts, dtype=SIGHTING)
