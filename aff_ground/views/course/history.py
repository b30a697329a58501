"""A run's course in bounded memory. Epochs are pooled by their extremes, so that no spike is lost."""

import copy
import math
from dataclasses import replace

import numpy as np

from aff_ground.offline.antenna_lines import about_measured_axes
from aff_ground.offline.lacking import beyond_reach
from aff_ground.offline.scoring import ARCSEC_PER_RAD, MODE_ORDER, Errors
from aff_ground.offline.sighting import bearing_sigmas_rad
from aff_ground.tables.actuations import Actuations
from aff_ground.tables.local_axes import local_axes, origin_of
from aff_ground.tables.orbit_axes import sigmas_along
from aff_ground.tables.poses import Poses
from aff_ground.views.course.markers import Marker, marker_of, thinned
from aff_ground.views.course.orbit_axes import orbit_from_inertial
from aff_ground.views.course.quantities import ACTUATOR_QUANTITIES, quantities_of
from aff_ground.views.course.residuals import ResidualStatistics, residuals_of
from aff_ground.views.course.sky import SkyRecord
from aff_onboard.arrays import Floats
from aff_onboard.channels import Channels
from aff_onboard.estimate import Estimate
from aff_onboard.estimation.model.gravity import ReferenceOrbit
from aff_onboard.formation import Formation

_MAX_CELLS = 240_000  # in all series: about a megabyte of a report
_CHANNEL_CELLS = 6
_SKY_CELLS = 40


class History:
    """Each series has a row for each pool. A rolling history forgets; any other pools more coarsely."""

    def __init__(
        self,
        names: tuple[str, ...],
        channel_labels: list[str],
        rolling: bool,
        formation: Formation | None = None,
        actuations: Actuations | None = None,
        in_orbit: bool = False,
        on_earth: bool = False,
    ) -> None:
        """`in_orbit` says that the estimates hold their own orbit, for want of a formation that has one; and
        `on_earth`, that it is their place in the Earth's frame.
        """
        self.names, self.channel_labels, self._rolling = names, channel_labels, rolling
        wavelength_m = math.inf if formation is None else Channels(formation).wavelength_m
        self.on_earth, self._formation = on_earth or (formation is not None and formation.frame == "earth"), formation
        in_orbit &= not self.on_earth
        self.sky = SkyRecord(len(names)) if formation is not None and formation.has_satellites else None
        self.absent = {"attitude_arcsec"} if "attitude" in beyond_reach(formation) else set()
        self.absent |= {"position_mm", "distance_mm", "bearing_arcsec"} if len(names) == 1 else set()
        self.inertial = in_orbit or (formation is not None and formation.frame == "inertial")
        self._orbit = None if formation is None or formation.orbit is None else ReferenceOrbit(formation.orbit)
        self._in_orbit = in_orbit or self._orbit is not None
        self.quantities = quantities_of(formation, self._in_orbit, self.on_earth)
        self._actuations = actuations
        if actuations is not None:
            self.quantities = (*self.quantities, *ACTUATOR_QUANTITIES)
        craft_cells = 10 + sum(len(q.axes) * (2 if q.sigmas is None else 3) for q in self.quantities)
        cells = craft_cells * len(names) + _CHANNEL_CELLS * len(channel_labels) + _SKY_CELLS * (self.sky is not None)
        self._most = int(np.clip(_MAX_CELLS // cells, 100, 600 if rolling else 1500))
        self.residuals, self._wavelength_m = ResidualStatistics(len(channel_labels)), wavelength_m
        self.markers: list[Marker] = []
        self._pool_epochs, self.origin_ns = 1, 0
        self.time_s: Floats = np.zeros(0)
        self.series: dict[str, Floats] = {}
        self.position_m = np.full((len(names), 3), np.nan)
        self.quaternion_xyzw = np.full((len(names), 4), np.nan)
        self.orbit_axes: Floats | None = None  # with these two, of the last epoch
        self._last_ns: int | None = None
        self._shift_ns = 0

    def add(self, poses: Poses, errors: Errors, estimates: list[Estimate] | None) -> None:
        distance_m = errors.error["distance_m"]
        attitude_sigma_rad = about_measured_axes(self._formation, poses.fields["attitude_sigma_rad"])
        new = {  # a pool shows its worst mode
            "mode": np.where(poses.modes == "", np.nan, (poses.modes[..., None] == MODE_ORDER).argmax(axis=2)),
            "integer_cycles": poses.fields["integer_sigma_cycles"][..., 0],
            "sigmas": np.fmax(_largest(errors.ratio("position_m")), _largest(errors.ratio("attitude_rad"))),
            "position_mm": 1e3 * _largest(errors.error["position_m"]),
            "attitude_arcsec": ARCSEC_PER_RAD * _largest(errors.error["attitude_rad"]),
            "distance_mm": 1e3 * _largest(np.fmax(distance_m, distance_m.swapaxes(1, 2))),
            "bearing_arcsec": ARCSEC_PER_RAD * errors.error["bearing_rad"][..., 0],
            "distance_mm_band": 3e3 * _largest(poses.fields["distance_sigma_m"]),
            "bearing_arcsec_band": 3 * ARCSEC_PER_RAD * bearing_sigmas_rad(poses)[..., 0],
            "position_mm_band": 3e3 * _largest(poses.fields["position_sigma_m"]),
            "attitude_arcsec_band": 3 * ARCSEC_PER_RAD * _largest(attitude_sigma_rad),
        }
        axes = orbit_from_inertial(self._orbit, poses.time_ns, poses) if self._in_orbit else None
        axes = local_axes(origin_of(poses.fields)) if self.on_earth else axes
        if self._actuations is not None:
            asked = self._actuations.at(poses.time_ns)
            poses = replace(poses, fields=poses.fields | {"force_n": asked[..., :3], "torque_n_m": asked[..., 3:]})
        for quantity in self.quantities:
            turn, values = axes if quantity.in_orbit_axes else None, quantity.values(poses, errors)
            new |= _signed(quantity.name, values if turn is None else _turned(values, turn))
            if quantity.sigmas is not None:
                sigmas = quantity.sigmas(poses, errors)
                if turn is not None:
                    sigmas = sigmas_along(turn[:, None], sigmas, poses.fields["position_correlation"])
                new[f"{quantity.name}/band"] = 3 * sigmas
        onward_s = self._onward_s(poses.time_ns.tolist())
        if estimates is not None:
            residual_m, used = residuals_of(estimates, self._wavelength_m)
            self.residuals.add(residual_m, used)
            new["range_residual"], new["phase_residual"] = 1e3 * np.abs(residual_m).swapaxes(0, 1)
            new |= _signed("used", np.where(used, residual_m, np.nan))
            new |= _signed("left_out", np.where(used, np.nan, residual_m))
            new |= {} if self.sky is None else self.sky.add(estimates)
            timed = zip(onward_s.tolist(), estimates, strict=True)
            self.markers = self.markers + [marker_of(time_s, event) for time_s, e in timed for event in e.events]
        starts = np.arange(0, len(poses), max(1, len(poses) // 2) if self._rolling else self._pool_epochs)
        self.time_s = np.append(self.time_s, onward_s[starts])
        for key, values in new.items():
            pooled = np.fmax.reduceat(values, starts)
            self.series[key] = np.concatenate([self.series[key], pooled]) if key in self.series else pooled
        while len(self.time_s) > self._most:
            kept = np.arange(len(self.time_s))[-self._most :] if self._rolling else np.arange(0, len(self.time_s), 2)
            self.time_s, self.series = self.time_s[kept], {k: np.fmax.reduceat(v, kept) for k, v in self.series.items()}
            self._pool_epochs *= 1 if self._rolling else 2
        self.markers = thinned([marker for marker in self.markers if marker.time_s >= self.time_s[0]])
        self.position_m, self.quaternion_xyzw = poses.fields["position_m"][-1], poses.fields["quaternion_xyzw"][-1]
        self.orbit_axes = None if axes is None else axes[-1]

    def span(self, key: str) -> tuple[Floats, Floats]:
        """The least and the greatest of a signed series in each pool."""
        return -self.series.get(f"{key}/negated", np.zeros(0)), self.series.get(f"{key}/value", np.zeros(0))

    def has(self, key: str, part: str = "value") -> bool:
        return bool(np.isfinite(self.series.get(f"{key}/{part}", np.nan)).any())

    def snapshot(self) -> "History":
        """A copy that later epochs leave alone, for another thread."""
        kept = copy.copy(self)
        kept.series, kept.residuals = dict(self.series), copy.copy(self.residuals)
        return kept

    def _onward_s(self, times_ns: list[int]) -> Floats:
        """Seconds from the first epoch. Where time starts again, as in a looped replay, the axis goes on."""
        onward_s = []
        for time_ns in times_ns:
            if self._last_ns is None:
                self.origin_ns, self._shift_ns = time_ns, -time_ns
            elif time_ns <= self._last_ns:
                self._shift_ns += self._last_ns - time_ns + 10**9
            self._last_ns = time_ns
            onward_s.append((time_ns + self._shift_ns) / 1e9)
        return np.array(onward_s)


def _signed(key: str, values: Floats) -> dict[str, Floats]:
    """Pools keep their largest values, so the least are kept as the largest of the negatives."""
    return {f"{key}/value": values, f"{key}/negated": -values}


def _turned(vectors: Floats, axes: Floats) -> Floats:
    """A known coordinate's error is NaN, and must not take the other two with it."""
    return np.where(np.isnan(vectors).all(axis=2, keepdims=True), np.nan, np.nan_to_num(vectors) @ axes.mT)


def _largest(values: Floats) -> Floats:
    largest: Floats = np.fmax.reduce(np.abs(values), axis=2)
    return largest
