"""The range of designs that has been tested, each as (least, most), and where a formation lies outside it."""

import itertools
from collections.abc import Iterator, Sequence

import numpy as np

from aff_onboard.arrays import Floats
from aff_onboard.channels import key_on, signal_on
from aff_onboard.formation import Formation
from aff_onboard.signals import Signal

WAVELENGTH_M = (0.008, 0.14)
RANGE_SIGMA_M = (0.01, 1.0)
RANGE_SIGMA_CYCLES = (0.8, 10.0)  # a radio's code is coarser where its carrier is longer
PHASE_SIGMA_CYCLES = (0.001, 0.015)
FURTHER_PHASE_SIGMA_CYCLES = (7e-5, 0.015)  # a further band may be as sharp in metres as the first
SPAN_M = (0.25, 2.0)  # a craft's widest extent of receivers along a body axis
DISTANCE_M = (20.0, 250e3)
FARTHEST_OF_THREE_M = 20e3  # with more than a pair

_ROUNDING = 1.05  # a value at an end may be written to two figures


def untested_values(formation: Formation) -> list[str]:
    signal = formation.signal
    spans_m = {
        f"the span of craft.{name}.receivers": float(np.ptp(craft.receivers, axis=0).max())
        for name, craft in formation.craft.items()
        if len(craft.receivers) > 1
    }
    phase = f"signal.phase_sigma_m, {signal.phase_sigma_m:g} m,"
    absolute = [
        *_outside({"signal.wavelength_m": signal.wavelength_m}, WAVELENGTH_M, "m"),
        *_outside({"signal.range_sigma_m": signal.range_sigma_m}, RANGE_SIGMA_M, "m"),
    ]
    code = {f"signal.range_sigma_m, {signal.range_sigma_m:g} m,": signal.range_sigma_m / signal.wavelength_m}
    return [
        *(absolute or _outside(code, RANGE_SIGMA_CYCLES, "cycles")),
        *_outside({phase: signal.phase_sigma_m / signal.wavelength_m}, PHASE_SIGMA_CYCLES, "cycles"),
        *_outside(spans_m, SPAN_M, "m"),
        *(words for band in range(1, len(signal.more_bands) + 1) for words in _untested_band(signal, band)),
    ]


def _untested_band(signal: Signal, band: int) -> Iterator[str]:
    own = signal_on(signal, band)
    yield from _outside({key_on(band, "wavelength_m"): own.wavelength_m}, WAVELENGTH_M, "m")
    if own.range_sigma_m != signal.range_sigma_m:
        yield from _outside({key_on(band, "range_sigma_m"): own.range_sigma_m}, RANGE_SIGMA_M, "m")
    phase = f"{key_on(band, 'phase_sigma_m')}, {own.phase_sigma_m:g} m,"
    yield from _outside({phase: own.phase_sigma_m / own.wavelength_m}, FURTHER_PHASE_SIGMA_CYCLES, "cycles")


def untested_distances(names: Sequence[str], position_m: Floats) -> list[str]:
    """`position_m` is (craft, 3), or that for each of many epochs; NaN where it is not known."""
    nearest_m, farthest_m = {}, {}
    for one, other in itertools.combinations(range(len(names)), 2):
        distance_m = np.linalg.norm(position_m[..., one, :] - position_m[..., other, :], axis=-1).reshape(-1)
        if len(known_m := distance_m[np.isfinite(distance_m)]):
            label = f"the distance from {names[one]} to {names[other]}"
            nearest_m[label], farthest_m[label] = float(known_m.min()), float(known_m.max())
    tested_m = DISTANCE_M if len(names) == 2 else (DISTANCE_M[0], FARTHEST_OF_THREE_M)
    return list(_outside(nearest_m, tested_m, "m", farthest_m))


def _outside(
    values: dict[str, float], tested: tuple[float, float], unit: str, greatest: dict[str, float] | None = None
) -> Iterator[str]:
    """Only the worst at each end. `greatest` is for values that vary; `values` are then their least."""
    below = [(value, label) for label, value in values.items() if value * _ROUNDING < tested[0]]
    above = [(-value, label) for label, value in (greatest or values).items() if value > tested[1] * _ROUNDING]
    for value, label in (min(found) for found in (below, above) if found):
        rounded = float(f"{abs(value):.3g}")
        yield f"{label} is {rounded:.10g} {unit} (tested: {tested[0]:g} to {tested[1]:g})"
