"""What each craft's aids report at an instant, with their faults."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.spatial.transform import Rotation

from aff_onboard.arrays import Floats, Mask
from aff_onboard.epoch import AID_SPAN, DELTA_V, QUATERNION, TURN
from simulator.aids.sensors import Gyros, Navigation, Trackers, sizes
from simulator.faults.kinds import AID_FAULTS, Fault
from simulator.motion.rigid import Values, turn_rad
from simulator.satellites.earth import SPIN_RAD_S
from simulator.scenario import Scenario

_KEYS = {"star_tracker": QUATERNION, "gyro": TURN, "thrust": DELTA_V}


@dataclass(frozen=True, slots=True)
class Instant:
    """An epoch, or a time between two at which some tracker reads."""

    time_s: float
    step_s: float  # since the instant before
    is_epoch: bool
    due: Mask  # the craft that send a packet
    tracking: Mask  # those whose tracker reads now


class Aids:
    """It sees only attitudes and thrust, however the craft came by them."""

    def __init__(self, scenario: Scenario, random: np.random.Generator) -> None:
        formation, self._random = scenario.formation, random
        self._names, self._interval_s = formation.names, scenario.interval_s
        count, self._on_earth = len(self._names), formation.frame == "earth"
        self._has = {key: np.isin(np.arange(count), formation.crafts_with(aid)) for aid, key in _KEYS.items()}
        self._carried = {key: has for key, has in self._has.items() if has.any()}
        self.present = bool(self._carried)
        alignment, bias, self._thrust_scale = random.normal(size=(3, count, 3))
        tracker_random, gyro_random, navigation_random = random.spawn(3)
        self.trackers, self.gyros = Trackers(scenario, alignment, tracker_random), Gyros(scenario, bias, gyro_random)
        self.navigation = Navigation(scenario, navigation_random) if formation.crafts_with("navigation") else None
        self._thrust_sign = np.array([[-1.0 if scenario.craft[name].thrust_reversed else 1.0] for name in self._names])
        self._faults: list[Fault] = []
        self._held: dict[int, Floats] = {}  # by the number of the fault that froze it
        self._before: tuple[Rotation, Floats] | None = None
        self._turn, self._gained_m_s = Rotation.identity(count), np.zeros((count, 3))  # since each craft's last packet
        self._reported: list[Values] = []  # each rigid body's quaternion at its last packet
        self._spike_rad, self._span_s = np.zeros((count, 3)), np.zeros(count)
        self._configure_thrust(scenario)

    @property
    def mounting_rad(self) -> Floats:
        """The trackers' error of alignment."""
        return self.trackers.alignment_rad

    @property
    def bias_rad_s(self) -> Floats:
        """The gyros', at the start."""
        return self.gyros.bias_rad_s

    def configure(self, scenario: Scenario) -> None:
        self.trackers.configure(scenario)
        self.gyros.configure(scenario)
        self._configure_thrust(scenario)

    def _configure_thrust(self, scenario: Scenario) -> None:
        share = sizes(scenario, scenario.errors.thrust_error_share, "thrust", "error_share")
        self.scale_error = self._thrust_scale * share

    def add(self, fault: Fault) -> None:
        if self.navigation is not None and AID_FAULTS[fault.kind] == "navigation":
            self.navigation.faults.append(fault)
        else:
            self._faults.append(fault)

    def measure(self, instant: Instant, attitude: Floats, thrust_m_s: Floats, seen: Floats | None) -> dict[str, Floats]:
        """Every instant, from body-to-inertial matrices and all the inertial velocity that thrust has given so far.

        `seen` has the attitudes that late trackers saw.
        """
        now = Rotation.from_matrix(attitude, assume_valid=True)
        if self._before is not None:
            step = self._before[0].inv() * now
            halfway = self._before[0] * Rotation.from_rotvec(step.as_rotvec() / 2)
            self._run_on(instant, halfway.apply(thrust_m_s - self._before[1], inverse=True))
            if self._on_earth:  # a gyro also feels the Earth turn
                step = self._before[0].inv() * Rotation.from_rotvec([0, 0, SPIN_RAD_S * instant.step_s]) * now
            self._turn = self._turn * step
        self._before = now, thrust_m_s
        tracked = now if seen is None else Rotation.from_matrix(seen, assume_valid=True)
        others = self._read(instant, tracked, self._turn.as_rotvec())
        self._turn = Rotation.from_quat(np.where(instant.due[:, None], [0, 0, 0, 1], self._turn.as_quat()))
        return others

    def measure_bodies(
        self, instant: Instant, quaternions: Sequence[Values], gained_m_s: Floats, seen: Sequence[Values] | None
    ) -> dict[str, Floats]:
        """The same of rigid bodies, which know what thrust gave them since the instant before, in their own axes."""
        if self._reported:
            self._run_on(instant, gained_m_s)
        pairs = list(zip(self._reported or quaternions, quaternions, strict=True))
        self._reported = [pair[is_due] for pair, is_due in zip(pairs, instant.due.tolist(), strict=True)]
        tracked = Rotation.from_quat(np.array(seen or quaternions)) if QUATERNION in self._carried else None
        return self._read(instant, tracked, np.array([turn_rad(*pair) for pair in pairs]))

    def _run_on(self, instant: Instant, gained_m_s: Floats) -> None:
        self._gained_m_s += gained_m_s * (1 + self.scale_error)
        self._span_s = self._span_s + instant.step_s
        self.gyros.run_on(instant.time_s, instant.step_s)

    def _read(self, instant: Instant, tracked: Rotation | None, turned_rad: Floats) -> dict[str, Floats]:
        due = instant.due
        noise, span_s = self._random.normal(size=(2, len(due), 3)), np.where(self._span_s, self._span_s, np.nan)
        readings = {
            QUATERNION: np.full((len(due), 4), np.nan) if tracked is None else self.trackers.read(tracked, noise[0]),
            TURN: self.gyros.read(turned_rad, span_s, noise[1], due),
        }
        for number, fault in enumerate(self._faults):
            if (age_s := instant.time_s - fault.at_s + 1e-9) >= 0:
                self._spoil(number, fault, age_s, instant, readings)
        readings[TURN] += self._spike_rad
        readings[DELTA_V] = np.where(np.isnan(span_s[:, None]), np.nan, self._thrust_sign * self._gained_m_s)
        self._gained_m_s[due], self._spike_rad[due], self._span_s[due] = 0, 0, 0
        others = {
            key: np.where((has & (instant.tracking if key == QUATERNION else due))[:, None], readings[key], np.nan)
            for key, has in self._carried.items()
        }
        return others | {AID_SPAN: np.where(due & (self._has[TURN] | self._has[DELTA_V]), span_s, np.nan)}

    def _spoil(self, number: int, fault: Fault, age_s: float, instant: Instant, readings: dict[str, Floats]) -> None:
        chosen = self._has[_KEYS[AID_FAULTS[fault.kind]]] & [fault.craft in (None, name) for name in self._names]
        quaternion, duration_s = readings[QUATERNION], fault.duration_s or self._interval_s
        if fault.kind == "misfire":
            share = np.diff(np.clip([age_s - instant.step_s, age_s], 0, duration_s))[0] / duration_s
            self._gained_m_s[chosen] += share * np.array(fault.by_m_s)
        elif age_s < duration_s or (fault.duration_s is None and fault.kind.startswith("quaternion")):
            match fault.kind:
                case "tracker_blind":
                    quaternion[chosen] = np.nan
                case "tracker_frozen":
                    quaternion[chosen] = self._held.setdefault(number, quaternion[chosen])
                case "tracker_outlier":
                    if (chosen := chosen & np.isfinite(quaternion[:, 0])).any():
                        quaternion[chosen] = self.trackers.turned(quaternion[chosen], chosen, np.array(fault.by_rad))
                case "quaternion_sign":
                    quaternion[chosen] *= -1
                case "quaternion_transposed":
                    quaternion[chosen, :3] *= -1
                case "quaternion_scalar_first":
                    quaternion[chosen] = np.roll(quaternion[chosen], 1, axis=1)
                case "gyro_outage":
                    readings[TURN][chosen] = np.nan
                case "gyro_spike" if instant.is_epoch:
                    self._spike_rad[chosen] += np.array(fault.by_rad)
