"""Star trackers, gyros and reported thrust, with their errors and faults."""

from collections.abc import Sequence

import numpy as np
from scipy.spatial.transform import Rotation

from aff_onboard.arrays import Floats, Mask
from aff_onboard.epoch import AID_SPAN, DELTA_V, QUATERNION, TURN
from simulator.faults import AID_FAULTS, Fault
from simulator.rigid import Values, turn_rad
from simulator.scenario import Scenario

_KEYS = {"star_tracker": QUATERNION, "gyro": TURN, "thrust": DELTA_V}


class Aids:
    """It sees only attitudes and thrust, however the craft came by them."""

    def __init__(self, scenario: Scenario, random: np.random.Generator) -> None:
        formation, self._random = scenario.formation, random
        self._names, self._interval_s = formation.names, scenario.interval_s
        count = len(self._names)
        self._has = {key: np.isin(np.arange(count), formation.crafts_with(aid)) for aid, key in _KEYS.items()}
        self._carried = {key: has for key, has in self._has.items() if has.any()}
        self.present = bool(self._carried)
        self._lasting = random.normal(size=(3, count, 3))  # mounting, bias and scale, in sigmas
        self._faults: list[Fault] = []
        self._held: dict[int, Floats] = {}  # by the number of the fault that froze it
        self._before: tuple[Rotation, Floats] | None = None
        self._turn, self._gained_m_s = Rotation.identity(count), np.zeros((count, 3))  # since each craft's last packet
        self._reported: list[Values] = []  # each rigid body's quaternion at its last packet
        self._spike_rad, self._span_s = np.zeros((count, 3)), np.zeros(count)
        self.configure(scenario)

    def configure(self, scenario: Scenario) -> None:
        def sizes(real: float | tuple[float, ...] | None, aid: str, key: str) -> Floats:
            declared = (getattr(getattr(craft, aid), key, 0.0) for craft in scenario.formation.craft.values())
            return np.array([np.broadcast_to(value if real is None else real, 3) for value in declared])

        errors = scenario.errors
        self._tracker_rad = sizes(errors.tracker_sigma_rad, "star_tracker", "sigma_rad")
        self._gyro_rad_s = sizes(errors.gyro_noise_rad_s, "gyro", "noise_rad_s")
        self.mounting_rad, self.bias_rad_s, self.scale_error = self._lasting * [
            sizes(errors.tracker_alignment_sigma_rad, "star_tracker", "alignment_sigma_rad"),
            sizes(errors.gyro_bias_sigma_rad_s, "gyro", "bias_sigma_rad_s"),
            sizes(errors.thrust_error_share, "thrust", "error_share"),
        ]

    def add(self, fault: Fault) -> None:
        self._faults.append(fault)

    def measure(self, time_s: float, attitude: Floats, thrust_m_s: Floats, due: Mask) -> dict[str, Floats]:
        """Every epoch, from body-to-inertial matrices and all the inertial velocity that thrust has given so far."""
        now = Rotation.from_matrix(attitude, assume_valid=True)
        if self._before is not None:
            step = self._before[0].inv() * now
            halfway = self._before[0] * Rotation.from_rotvec(step.as_rotvec() / 2)
            self._gained_m_s += halfway.apply(thrust_m_s - self._before[1], inverse=True) * (1 + self.scale_error)
            self._turn, self._span_s = self._turn * step, self._span_s + self._interval_s
        self._before = now, thrust_m_s
        others = self._read(time_s, now, self._turn.as_rotvec(), due)
        self._turn = Rotation.from_quat(np.where(due[:, None], [0, 0, 0, 1], self._turn.as_quat()))
        return others

    def measure_bodies(
        self, time_s: float, quaternions: Sequence[Values], gained_m_s: Floats, due: Mask
    ) -> dict[str, Floats]:
        """The same of rigid bodies, which know what thrust gave them since the epoch before, in their own axes."""
        if self._reported:
            self._gained_m_s += gained_m_s * (1 + self.scale_error)
            self._span_s = self._span_s + self._interval_s
        pairs = list(zip(self._reported or quaternions, quaternions, strict=True))
        self._reported = [pair[is_due] for pair, is_due in zip(pairs, due.tolist(), strict=True)]
        now = Rotation.from_quat(np.array(quaternions)) if QUATERNION in self._carried else None
        return self._read(time_s, now, np.array([turn_rad(*pair) for pair in pairs]), due)

    def _read(self, time_s: float, now: Rotation | None, turned_rad: Floats, due: Mask) -> dict[str, Floats]:
        noise, span_s = self._random.normal(size=(2, len(due), 3)), np.where(self._span_s, self._span_s, np.nan)
        drift_rad = self.bias_rad_s * span_s[:, None] + self._gyro_rad_s * np.sqrt(span_s[:, None]) * noise[1]
        readings = {QUATERNION: np.full((len(due), 4), np.nan), TURN: turned_rad + drift_rad}
        if now is not None:
            error = Rotation.from_rotvec(self.mounting_rad + self._tracker_rad * noise[0])
            readings[QUATERNION] = (now * error).as_quat(True)
        for number, fault in enumerate(self._faults):
            if (age_s := time_s - fault.at_s + 1e-9) >= 0:
                self._spoil(number, fault, age_s, readings)
        readings[TURN] += self._spike_rad
        readings[DELTA_V] = np.where(np.isnan(span_s[:, None]), np.nan, self._gained_m_s)
        self._gained_m_s[due], self._spike_rad[due], self._span_s[due] = 0, 0, 0
        others = {k: np.where((has & due)[:, None], readings[k], np.nan) for k, has in self._carried.items()}
        return others | {AID_SPAN: np.where(due & (self._has[TURN] | self._has[DELTA_V]), span_s, np.nan)}

    def _spoil(self, number: int, fault: Fault, age_s: float, readings: dict[str, Floats]) -> None:
        chosen = self._has[_KEYS[AID_FAULTS[fault.kind]]] & [fault.craft in (None, name) for name in self._names]
        quaternion, duration_s = readings[QUATERNION], fault.duration_s or self._interval_s
        if fault.kind == "misfire":
            share = np.diff(np.clip([age_s - self._interval_s, age_s], 0, duration_s))[0] / duration_s
            self._gained_m_s[chosen] += share * np.array(fault.by_m_s)
        elif age_s < duration_s or (fault.duration_s is None and fault.kind.startswith("quaternion")):
            match fault.kind:
                case "tracker_blind":
                    quaternion[chosen] = np.nan
                case "tracker_frozen":
                    quaternion[chosen] = self._held.setdefault(number, quaternion[chosen])
                case "tracker_outlier":
                    if (chosen := chosen & np.isfinite(quaternion[:, 0])).any():
                        off = Rotation.from_rotvec(np.array(fault.by_rad))
                        quaternion[chosen] = (Rotation.from_quat(quaternion[chosen]) * off).as_quat()
                case "quaternion_sign":
                    quaternion[chosen] *= -1
                case "quaternion_transposed":
                    quaternion[chosen, :3] *= -1
                case "quaternion_scalar_first":
                    quaternion[chosen] = np.roll(quaternion[chosen], 1, axis=1)
                case "gyro_outage":
                    readings[TURN][chosen] = np.nan
                case "gyro_spike":
                    self._spike_rad[chosen] += np.array(fault.by_rad)
