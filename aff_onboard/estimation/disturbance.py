"""How much acceleration to allow for in this epoch: the motion model's, and more where that cannot be trusted."""

import numpy as np

from aff_onboard.arrays import Floats, Ints, Mask, every, largest
from aff_onboard.estimate import Event
from aff_onboard.estimation.belief import Belief
from aff_onboard.estimation.dynamics import Dynamics, hides_slips
from aff_onboard.estimation.geometry import Geometry
from aff_onboard.estimation.kinematics import Kinematics

# Of a surprise, for each epoch: fast while it could hide a slip; then slow, since a thrust is followed by its reverse.
_FAST_DECAY, _SLOW_DECAY = 0.5, 0.9
_NOISE_SIGMAS = 5.0  # of a pose: the most that its noise changes a rate, over one epoch
_CURVED_SIGMA_RAD = 0.02


class Disturbance:
    """Each `sigma` here has a row for the free coordinates, and one for their rates."""

    def __init__(self, geometry: Geometry, dynamics: Dynamics) -> None:
        self._geometry, self._freedom, self._dynamics = geometry, geometry.freedom, dynamics
        self.surprise_m_s2 = 0.0  # acceleration beyond the model, while a manoeuvre lasts
        self.unheard_s = np.zeros(geometry.freedom.craft_count)  # since each craft was measured about all its axes
        self._regained_rad = np.zeros(geometry.freedom.size)
        everything = np.ones(len(geometry.channels), dtype=bool)
        self._sources_needed = np.minimum(2, self._sources(everything))  # one leaves the roll about it unseen

    def acceleration(self, state: Kinematics, sigma: Floats, dt_s: float, surprise_m_s2: float) -> Floats:
        acceleration = self._dynamics.acceleration(state, dt_s, surprise_m_s2)
        if largest(self.unheard_s):
            # A real acceleration lasts, so a rate that is not measured must blur as time, not as its root.
            unseen_s = np.minimum(self.unheard_s.take(self._freedom.craft_of), sigma[1] / (acceleration + 1e-30))
            acceleration = acceleration * np.sqrt(np.maximum(1.0, (2 * unseen_s + dt_s) / max(1.0, dt_s)))
            acceleration = np.hypot(acceleration, self._regained_rad * (3 / dt_s**3) ** 0.5)
        return acceleration

    def note_returns(self, belief: Belief, sigma: Floats, range_m: Floats, held: Mask) -> None:
        """Doubt a craft on every axis as much as on its worst, if it grew vague while partly seen, and now is wholly.

        What was learnt of it meanwhile lies along a curve, and holds no longer once the estimate moves far.
        """
        if largest(self.unheard_s):
            freedom, touches = self._freedom, self._geometry.channels.touches
            missing = ~np.isfinite(range_m) & ~(touches @ ~held)
            regained = (self.unheard_s > 0) & (belief.ambiguities.tracked @ touches) & ~(missing @ touches)
            sigma_rad = freedom.spread(sigma[0])[:, 3:].max(axis=1) * regained
            self._regained_rad = (sigma_rad * (sigma_rad > _CURVED_SIGMA_RAD)).take(freedom.craft_of) * freedom.is_angle

    def note_heard(self, used: Mask, held: Mask, dt_s: float) -> None:
        if every(used) and every(held):
            self.unheard_s = np.zeros(len(held))
        else:
            measured = used[0] | used[1]
            heard = (measured @ self._geometry.channels.touches) & (self._sources(measured) >= self._sources_needed)
            self.unheard_s = (self.unheard_s + dt_s) * (held & ~heard)

    def be_surprised(self, surprise_m_s2: float, events: list[Event]) -> None:
        if surprise_m_s2 > self.surprise_m_s2:
            events.append(Event("manoeuvre", "", f"beyond the motion model: allowing {surprise_m_s2:.1e} m/s²"))
        self.surprise_m_s2 = surprise_m_s2

    def hides_slips(self, dt_s: float) -> bool:
        wavelength_m = self._geometry.formation.signal.wavelength_m
        return self.surprise_m_s2 > 0 and hides_slips(self.surprise_m_s2, wavelength_m, dt_s)

    def bend_by(self, surprise_m_s2: float, dt_s: float) -> float:
        """The model's curvature over the turn that this much acceleration could cause."""
        lever_m = self._geometry.lever_m
        return min(surprise_m_s2**2 * dt_s**3 / lever_m, 0.03 * lever_m)

    def fade(self, predicted: Kinematics, state: Kinematics, sigma: Floats, dt_s: float) -> None:
        """A surprise fades unless the rates go on changing by more than the measurements' noise explains.

        Noise must not count, or a widened model would follow it, and so keep itself wide for ever.
        """
        if present_m_s2 := self.surprise_m_s2:
            metres_per_unit = self._dynamics.metres_per_unit
            change = np.abs(state.rates - predicted.rates).take(self._freedom.index)
            seen_m_s2 = largest((change - _NOISE_SIGMAS * sigma[0] / dt_s) * metres_per_unit) / dt_s**0.5
            decay = _FAST_DECAY if self.hides_slips(dt_s) else _SLOW_DECAY
            lasting_m_s2 = max(decay * present_m_s2, min(present_m_s2, seen_m_s2 / 2))
            usual_m_s2 = largest(self._dynamics.acceleration(state, dt_s) * metres_per_unit)
            self.surprise_m_s2 = lasting_m_s2 if lasting_m_s2 > 0.1 * usual_m_s2 else 0.0

    def _sources(self, channels: Mask) -> Ints:
        """How many other craft each one hears on these channels."""
        hears = np.zeros((self._freedom.craft_count,) * 2, dtype=np.int64)
        hears[*self._geometry.ends[:, channels]] = 1
        return np.asarray(hears.sum(axis=1))
