"""A run's course in bounded memory. Epochs are pooled by their largest values, so that no spike is lost."""

import numpy as np

from aff_ground.offline.scoring import ARCSEC_PER_RAD, Errors
from aff_ground.tables.poses import Poses
from aff_onboard.arrays import Floats
from aff_onboard.estimate import Estimate

MODE_ORDER = ("fixed", "float", "range", "coast", "none")  # a pool shows its worst
_MAX_CELLS = 200_000  # of residuals


class History:
    """Each series is (pool, craft) or (pool, channel). A rolling history forgets; any other pools more coarsely."""

    def __init__(self, names: tuple[str, ...], channel_labels: list[str], rolling: bool) -> None:
        self.names, self.channel_labels, self._rolling = names, channel_labels, rolling
        self._most = int(np.clip(_MAX_CELLS // max(1, len(channel_labels)), 100, 600 if rolling else 1500))
        self._pool_epochs, self.origin_ns = 1, 0
        self.time_s: Floats = np.zeros(0)
        self.series: dict[str, Floats] = {}
        self.position_m = np.full((len(names), 3), np.nan)
        self.quaternion_xyzw = np.full((len(names), 4), np.nan)
        self._last_ns: int | None = None
        self._shift_ns = 0

    def add(self, poses: Poses, errors: Errors, estimates: list[Estimate] | None) -> None:
        new = {
            "mode": (poses.modes[..., None] == MODE_ORDER).argmax(axis=2) * 1.0,
            "integer_cycles": poses.fields["integer_sigma_cycles"][..., 0],
            "sigmas": np.fmax(_largest(errors.ratio("position_m")), _largest(errors.ratio("attitude_rad"))),
            "position_mm": 1e3 * _largest(errors.error["position_m"]),
            "attitude_arcsec": ARCSEC_PER_RAD * _largest(errors.error["attitude_rad"]),
            "position_mm_band": 3e3 * _largest(poses.fields["position_sigma_m"]),
            "attitude_arcsec_band": 3 * ARCSEC_PER_RAD * _largest(poses.fields["attitude_sigma_rad"]),
        }
        if estimates is not None:
            new["range_residual"], new["phase_residual"] = 1e3 * np.abs([e.residual_m for e in estimates]).swapaxes(
                0, 1
            )
        starts = np.arange(0, len(poses), max(1, len(poses) // 2) if self._rolling else self._pool_epochs)
        self.time_s = np.append(self.time_s, self._onward_s(poses.time_ns.tolist())[starts])
        for key, values in new.items():
            pooled = np.fmax.reduceat(values, starts)
            self.series[key] = np.concatenate([self.series[key], pooled]) if key in self.series else pooled
        while len(self.time_s) > self._most:
            kept = np.arange(len(self.time_s))[-self._most :] if self._rolling else np.arange(0, len(self.time_s), 2)
            self.time_s, self.series = self.time_s[kept], {k: np.fmax.reduceat(v, kept) for k, v in self.series.items()}
            self._pool_epochs *= 1 if self._rolling else 2
        self.position_m, self.quaternion_xyzw = poses.fields["position_m"][-1], poses.fields["quaternion_xyzw"][-1]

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


def _largest(values: Floats) -> Floats:
    largest: Floats = np.fmax.reduce(np.abs(values), axis=2)
    return largest
