"""What the estimator made of the satellites: at one epoch as rows of plain text, and over a run."""

from collections.abc import Sequence

import numpy as np

from aff_ground.views.formats.terminal import number
from aff_onboard.arrays import Floats, Mask
from aff_onboard.estimate import Estimate
from aff_onboard.satellites import BANDS, PER_SYSTEM, SIGHTING_RESIDUAL, SYSTEMS, Sightings, satellite_name

Table = tuple[list[str], list[list[str]]]

COUNTS = ("in view", "used", "fixed")
SATELLITES = len(SYSTEMS) * PER_SYSTEM
_KINDS = ("range", "phase")
_SCALES = (1.0, 1e3)  # a range's residual is shown in metres, and a phase's in millimetres
_NONE = np.zeros(0, SIGHTING_RESIDUAL)


def _sighted(estimate: Estimate | None) -> Sightings:
    return _NONE if estimate is None or estimate.satellites is None else estimate.satellites


def _counted(sighted: Sightings) -> tuple[Mask, Mask, Mask]:
    """The channels that make their satellite count as each of COUNTS."""
    used = sighted["range_used"] | sighted["phase_used"]
    return np.ones(len(sighted), dtype=bool), used, sighted["phase_used"] & sighted["phase_fixed"]


def _left_out(sighted: Sightings) -> Mask:
    """One that has no residual was not rejected: it is too low, or no other antenna has it."""
    each = [np.isfinite(sighted[f"{kind}_m"]) & ~sighted[f"{kind}_used"] for kind in _KINDS]
    return np.asarray(each[0] | each[1])


def _rms(values: Floats) -> float:
    values = values[np.isfinite(values)]
    return float(np.sqrt(np.mean(values**2))) if len(values) else np.nan


def _antennas(names: Sequence[str], sighted: Sightings) -> dict[str, Sightings]:
    pairs = sorted(set(zip(sighted["craft"].tolist(), sighted["antenna"].tolist(), strict=True)))
    return {f"{names[c]}.{a + 1}": sighted[(sighted["craft"] == c) & (sighted["antenna"] == a)] for c, a in pairs}


def antenna_rows(names: Sequence[str], estimate: Estimate | None) -> Table:
    """For each antenna: its satellites, the RMS of the residuals that were used, and who had one left out."""
    rows = []
    for label, own in _antennas(names, _sighted(estimate)).items():
        counts = [str(len(np.unique(own["satellite"][chosen]))) for chosen in _counted(own)]
        rms = [scale * _rms(own[f"{k}_m"][own[f"{k}_used"]]) for k, scale in zip(_KINDS, _SCALES, strict=True)]
        left_out = " ".join(map(satellite_name, np.unique(own["satellite"][_left_out(own)]).tolist()))
        rows.append([label, *counts, number(rms[0], 2), number(rms[1], 1), left_out])
    return ["antenna", *COUNTS, "range RMS m", "phase RMS mm", "left out"], rows


def satellite_rows(names: Sequence[str], estimate: Estimate | None) -> Table:
    """For each satellite and antenna, each band's number and its mark, as the radio's channels have."""
    sighted, rows = _sighted(estimate), []
    antennas = _antennas(names, sighted)
    for satellite in np.unique(sighted["satellite"]).tolist():
        elevation_rad = np.fmax.reduce(sighted["elevation_rad"][sighted["satellite"] == satellite])
        rows.append([satellite_name(satellite), number(np.degrees(elevation_rad), 0)])
        for own in antennas.values():
            own = np.sort(own[own["satellite"] == satellite], order="band")
            states = [_left_out(own), _counted(own)[2], own["phase_used"], own["range_used"]]
            marks = np.select(states, list("x#or"), ".")
            rows[-1].append(" ".join(f"{band}{mark}" for band, mark in zip(own["band"], marks, strict=True)))
    return ["satellite", "elevation°", *antennas], rows


class SkyRecord:
    """Totals for each satellite and band, over every antenna."""

    def __init__(self, craft_count: int) -> None:
        self._craft_count = craft_count
        self._sums = np.zeros((8, SATELLITES * BANDS))  # sighted, fixed; then measured, used and Σ² of each kind
        self._elevation_rad = np.full((2, SATELLITES * BANDS), np.nan)  # the least and the greatest

    def add(self, estimates: Sequence[Estimate]) -> dict[str, Floats]:
        """Returns these epochs' series for a history, which pools by the largest: so the counts are negated."""
        each = [_sighted(estimate) for estimate in estimates]
        sighted, epoch = np.concatenate(each), np.repeat(np.arange(len(each)), [len(own) for own in each])
        signal = sighted["satellite"] * BANDS + sighted["band"].clip(0, BANDS - 1)
        weights = [np.ones(len(sighted)), _counted(sighted)[2]]
        series: dict[str, Floats] = {}
        for kind, scale in zip(_KINDS, _SCALES, strict=True):
            residual = scale * sighted[f"{kind}_m"]
            used = np.isfinite(residual) & sighted[f"{kind}_used"]
            weights += [np.isfinite(residual), used, np.where(used, residual, 0) ** 2]
            series[f"sky_{kind}"] = worst = np.full((len(each), SATELLITES), np.nan)
            np.fmax.at(worst, (epoch, sighted["satellite"]), np.abs(residual))
        self._sums += [np.bincount(signal, weight, self._sums.shape[1]) for weight in weights]
        np.fmin.at(self._elevation_rad[0], signal, sighted["elevation_rad"])
        np.fmax.at(self._elevation_rad[1], signal, sighted["elevation_rad"])
        has = np.zeros((len(each), self._craft_count, len(COUNTS), SATELLITES), dtype=bool)
        for count, chosen in enumerate(_counted(sighted)):
            has[epoch[chosen], sighted["craft"][chosen], count, sighted["satellite"][chosen]] = True
        return series | {"sky_counts/negated": -1.0 * has.sum(axis=3)}

    @property
    def has_any(self) -> bool:
        return bool(self._sums[0].any())

    def rows(self) -> Table:
        rows = []
        for signal in np.flatnonzero(self._sums[0]).tolist():
            sighted, fixed, *kinds = self._sums[:, signal]
            elevations = " to ".join(number(angle, 0) for angle in np.degrees(self._elevation_rad[:, signal]))
            rows.append([satellite_name(signal // BANDS), str(signal % BANDS), elevations])
            for (measured, used, squares), decimals in zip((kinds[:3], kinds[3:]), (2, 1), strict=True):
                rms = np.sqrt(squares / used) if used else None
                rows[-1] += [number(rms, decimals), f"{used:.0f} of {measured:.0f}"]
            rows[-1].append(f"{fixed / sighted:.0%}")
        return ["satellite", "band", "elevation°", "range RMS, m", "used", "phase RMS, mm", "used", "fixed"], rows
