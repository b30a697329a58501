"""Whether one craft's satellite channels can be used: enough of them, and in the right units."""

from collections.abc import Iterator

import numpy as np

from aff_ground.receivers.units import Verdict, unit_mistake
from aff_onboard.arrays import Mask
from aff_onboard.formation import Formation
from aff_onboard.messages import Packet
from aff_onboard.satellites import PER_SYSTEM, SYSTEMS, Sightings, channel_numbers, wavelengths_m

_LEAST_SATELLITES = 4  # for a place and a clock
_RANGE_M = (1e7, 6e7)  # to any navigation satellite, with some tens of milliseconds of a receiver's clock
_MOVED_M = 20.0  # well above a range's noise
_LEAST_CHANGES = 6
_RATIO_TOLERANCE = 0.03  # bands 2 and 5 differ by 4%


def judge_satellites(packets: list[Packet], formation: Formation, craft: int) -> Iterator[Verdict]:
    parts = [packet.satellites for packet in packets if packet.satellites is not None]
    if not parts:
        yield "satellites", False, "none in any packet; a satellite's channel needs satellite_m"
        return
    sighted = np.concatenate(parts)
    antennas = range(len(formation.craft[formation.names[craft]].satellite_antennas))
    if silent := [str(antenna + 1) for antenna in antennas if antenna not in sighted["antenna"]]:
        yield "channels", False, f"never measured: satellite antenna {', '.join(silent)}"
    counts = [len(np.unique(part["satellite"][np.isfinite(part["range_m"])])) for part in parts]
    text = f"{min(counts)} to {max(counts)} in view, on {', '.join(_signals(sighted))}"
    enough = bool(np.median(counts) >= _LEAST_SATELLITES)
    yield "satellites", enough, text + f"; a place takes ranges to {_LEAST_SATELLITES}" * (not enough)
    range_m = sighted["range_m"][np.isfinite(sighted["range_m"])]
    if len(range_m) and not _RANGE_M[0] < (usual_m := float(np.median(range_m))) < _RANGE_M[1]:
        yield "range", False, f"a satellite's is about {usual_m:.3g}, and should be over 2e7; is range_m in metres?"
    elif np.isnan(sighted["phase_cycles"]).all():
        yield "satellites", True, "they have no phases, so no fix will come of them"
    else:
        yield _agreement(sighted)


def _signals(sighted: Sightings) -> dict[str, Mask]:
    """The channels of each system and band, by a name such as G/1."""
    system = np.array(list(SYSTEMS))[sighted["satellite"] // PER_SYSTEM]
    return {
        f"{letter}/{band}": (system == letter) & (sighted["band"] == band)
        for letter in SYSTEMS
        for band in np.unique(sighted["band"][system == letter]).tolist()
    }


def _agreement(sighted: Sightings) -> Verdict:
    """From epoch to epoch, a phase must change as its range does. Medians keep slips and clock jumps out of it."""
    sighted = sighted[np.argsort(channel_numbers(sighted), kind="stable")]
    later, wavelength_m = sighted[1:], wavelengths_m(sighted)[1:]
    by_range_m, by_phase_m = np.diff(sighted["range_m"]), np.diff(sighted["phase_cycles"]) * wavelength_m
    usable = (np.diff(channel_numbers(sighted)) == 0) & ~later["lock_lost"]
    usable &= (np.abs(by_range_m) > _MOVED_M) & np.isfinite(by_phase_m)
    if usable.sum() < _LEAST_CHANGES:
        return "phase", True, "not compared with the satellites' ranges: too little moved"
    for name, own in _signals(later).items():
        if (own := own & usable).sum() < _LEAST_CHANGES:
            continue
        if abs((ratio := float(np.median(by_phase_m[own] / by_range_m[own]))) - 1) > _RATIO_TOLERANCE:
            cause = unit_mistake(ratio, float(wavelength_m[own][0])) or "check its units, and its band"
            return "phase", False, f"on {name}, changes {ratio:.3g} times as much as the range; {cause}"
    return "phase", True, "changes as the range does, for the satellites"
