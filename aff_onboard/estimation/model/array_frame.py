"""The array frame near a line. Its y axis points from the line of the first two craft to the third, so it spins about
x as the third passes that line, and has no sense at all on it.
"""

import numpy as np

from aff_onboard.arrays import Floats
from aff_onboard.estimation.algebra.rotations import skew
from aff_onboard.estimation.model.geometry import Geometry
from aff_onboard.estimation.model.kinematics import Kinematics

_TURNED_OVER = np.array([1.0, -1.0, -1.0])  # half a turn about x
_NEAR_A_LINE = 0.1  # of the formation's size: the frame's roll is then ten times vaguer than a bearing
_LEAST_M = 1e-9  # keeps a craft at rest on the line from dividing by zero
_LASTING = 4.0  # the frame's acceleration lasts for the whole pass, unlike noise: as if for 16 s


class ArrayFrame:
    def __init__(self, geometry: Geometry) -> None:
        self._freedom, self._motion = geometry.freedom, geometry.formation.motion
        self.applies = geometry.formation.uses_array_frame and geometry.freedom.craft_count >= 3

    def is_turned_over(self, state: Kinematics) -> bool:
        """An estimate can pass smoothly through the line to negative y, where the frame itself turns over."""
        return self.applies and state.coordinates.item(2, 1) < 0

    def is_near_a_line(self, state: Kinematics) -> bool:
        position_m = state.position_m
        return self.applies and bool(abs(position_m[2, 1]) < _NEAR_A_LINE * np.abs(position_m[:3]).max())

    def has_left_a_line(self, earlier: Kinematics, later: Kinematics) -> bool:
        return self.is_near_a_line(earlier) and 2 * abs(earlier.position_m[2, 1]) < abs(later.position_m[2, 1])

    def turned_over(self, state: Kinematics) -> Kinematics:
        both = np.tile(_TURNED_OVER, 2)
        return Kinematics(state.coordinates * both, state.rates * both, _TURNED_OVER[:, None] * state.array_from_body)

    def spin_rad_s2(self, state: Kinematics, dt_s: float) -> float:
        """The sigma of the frame's angular acceleration about x; 0 where the craft's own is far larger.

        The third craft's acceleration out of the plane gives a ÷ y, and the Coriolis term 2 ω v ÷ y. The frame's rate ω
        is not known, but shows in every craft's.
        """
        if not self.applies:
            return 0.0
        y_m, v_m_s = abs(state.coordinates.item(2, 1)), abs(state.rates.item(2, 1))
        spin_rad_s = min(map(abs, state.rates[:3, 3].tolist()))
        sigma = (self._motion.acceleration_m_s2 + 2 * _LASTING * spin_rad_s * v_m_s) / max(y_m, v_m_s * dt_s, _LEAST_M)
        return sigma if sigma > self._motion.angular_acceleration_rad_s2 / _LASTING else 0.0

    def less_its_turn(self, state: Kinematics, changes: Floats) -> Floats:
        """Columns of changes to every craft's six rates, as they show once the frame has turned to follow them."""
        if not self.applies:
            return changes
        by_turn = np.concatenate([-skew(state.position_m), np.tile(np.eye(3), (len(state.position_m), 1, 1))], axis=1)
        by_turn, pinned = by_turn.reshape(-1, 3), ~self._freedom.free.ravel()
        return np.asarray(changes - by_turn @ np.linalg.lstsq(by_turn[pinned], changes[pinned])[0])

    def spin_partials(self, state: Kinematics) -> Floats:
        """What a small turn of the whole formation about x does to each free coordinate."""
        turn = np.zeros_like(state.coordinates)
        turn[:, 1], turn[:, 2], turn[:, 3] = -state.position_m[:, 2], state.position_m[:, 1], 1.0
        return turn.take(self._freedom.index)
