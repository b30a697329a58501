"""How much acceleration to allow for in this epoch: the motion model's, and more where that cannot be trusted."""

from dataclasses import replace
from typing import ClassVar

import numpy as np

from aff_onboard.arrays import Floats, Ints, Mask, every, largest, some
from aff_onboard.epoch import TURN, Epoch
from aff_onboard.estimate import Event
from aff_onboard.estimation.coupled.belief import Belief
from aff_onboard.estimation.coupled.orbit import unmodelled_m_s2
from aff_onboard.estimation.coupled.update import Problem
from aff_onboard.estimation.model.declarations import Transition
from aff_onboard.estimation.model.kinematics import Kinematics
from aff_onboard.estimation.model.measurements.gyro import FRAME_RATE
from aff_onboard.estimation.model.model import Model
from aff_onboard.estimation.model.motion import hides_slips, unwatched_m_s2
from aff_onboard.estimation.model.stored import Stored

# Of a manoeuvre's allowance, for each epoch: fast while it could hide a slip; then slow, since a thrust is followed by
# its reverse. A factor of ten takes 3 epochs and 22.
_FAST_DECAY, _SLOW_DECAY = 0.5, 0.9
_SEEN_SIGMAS = 2.0  # the allowance is kept at no less than makes the acceleration seen an ordinary one
_NEGLIGIBLE_SHARE = 0.1  # of the usual process noise: 1% of its variance
_NOISE_SIGMAS = 5.0  # of a pose: the most that its noise changes a rate, over one epoch
_MAX_MANOEUVRE_CURVATURE = 0.03  # in levers: about the square of the largest turn that the motion model allows


class ProcessNoise(Stored):
    STORED: ClassVar = {"unheard_s": "_unheard_s", "surprise_m_s2": "_manoeuvre_m_s2"}

    def __init__(self, model: Model) -> None:
        self._geometry, self._freedom, self._motion = model.geometry, model.freedom, model.motion
        self._wavelength_m, self._manoeuvre_m_s2 = model.geometry.least_wavelength_m, 0.0
        self._unheard_s = np.zeros(model.freedom.craft_count)  # since each craft was measured about all its axes
        # For each free coordinate: whether it is an angle that a gyro measures.
        self._has_gyro = model.freedom.is_angle & np.isin(model.freedom.craft_of, model.formation.crafts_with("gyro"))
        self._felt_rad_s2: Floats | None = None
        self._orbit_m_s2: Floats | None = None
        everything = np.ones(len(model.channels), dtype=bool)
        self._sources_needed = np.minimum(2, self._sources(everything))  # one leaves the roll about it unseen

    @property
    def manoeuvre_m_s2(self) -> float:
        """The acceleration allowed for beyond the model, while a manoeuvre lasts."""
        return self._manoeuvre_m_s2

    @property
    def partly_heard(self) -> Mask:
        """The craft that were not measured about all their axes in the last epoch."""
        return self._unheard_s > 0

    def is_strained(self) -> bool:
        """Whether the prediction is vaguer than the motion model alone would make it."""
        return bool(self._manoeuvre_m_s2 or largest(self._unheard_s))

    def begin(self, belief: Belief, epoch: Epoch, held: Mask, dt_s: float) -> Transition:
        """The way to the epoch."""
        self._felt_rad_s2 = self._felt(belief, epoch, dt_s) if TURN in epoch.others and some(self._has_gyro) else None
        if self._geometry.formation.orbit is not None:
            self._orbit_m_s2 = unmodelled_m_s2(belief, dt_s)
        frame_rad_s2 = self._motion.frame.spin_rad_s2(belief.kinematics, dt_s) if every(held[:3]) else 0.0
        acceleration = self.acceleration(belief, dt_s, self._manoeuvre_m_s2)
        return Transition(dt_s, acceleration, None, frame_rad_s2, manoeuvring=self._manoeuvre_m_s2 > 0)

    def acceleration(self, belief: Belief, dt_s: float, manoeuvre_m_s2: float) -> Floats:
        acceleration = self._motion.acceleration(belief.kinematics, dt_s, manoeuvre_m_s2)
        if self._orbit_m_s2 is not None:
            acceleration = np.hypot(acceleration, self._orbit_m_s2)
        if self._felt_rad_s2 is not None:
            acceleration = np.maximum(acceleration, self._felt_rad_s2)
        if not largest(self._unheard_s):
            return acceleration
        return acceleration * self._lasting_factor(belief.sigma[1], acceleration, dt_s)

    def _felt(self, belief: Belief, epoch: Epoch, dt_s: float) -> Floats:
        """The process noise that makes what the gyros felt an ordinary step: a turn that they report is no fault."""
        freedom, pose = self._freedom, belief.kinematics
        span_s = epoch.aid_spans_s(freedom.craft_count, dt_s)
        rate_rad_s = np.matvec(freedom.body_from_angles(pose), pose.rates[:, 3:])
        if (frame_rad_s := belief.state.biases.get(FRAME_RATE)) is not None:
            rate_rad_s += np.vecmat(frame_rad_s, pose.array_from_body)
        # fmax passes over a missing reading.
        change_rad_s = np.fmax.reduce(np.abs(epoch.others[TURN] / span_s[:, None] - rate_rad_s), axis=1, initial=0.0)
        felt_rad_s2: Floats = change_rad_s.take(freedom.craft_of) * self._has_gyro * ((3 / dt_s) ** 0.5 / _SEEN_SIGMAS)
        return felt_rad_s2

    def _lasting_factor(self, rate_sigma: Floats, acceleration: Floats, dt_s: float) -> Floats:
        """A real acceleration lasts, so the sigma of a rate that is not measured must grow as time, not as its root."""
        unseen_s = self._unheard_s.take(self._freedom.craft_of)
        unseen_s = np.minimum(unseen_s, rate_sigma / np.maximum(acceleration, np.finfo(float).eps ** 2))
        factor: Floats = np.sqrt(np.maximum(1.0, (2 * unseen_s + dt_s) / max(1.0, dt_s)))
        return factor

    def allow(self, manoeuvre_m_s2: float) -> list[Event]:
        is_more, self._manoeuvre_m_s2 = manoeuvre_m_s2 > self._manoeuvre_m_s2, manoeuvre_m_s2
        return [Event("manoeuvre", "", f"beyond the motion model: allowing {manoeuvre_m_s2:.1e} m/s²")] * int(is_more)

    def allow_unwatched(self, dt_s: float) -> list[Event]:
        return self.allow(unwatched_m_s2(self._manoeuvre_m_s2, self._wavelength_m, dt_s))

    def hides_slips(self, dt_s: float) -> bool:
        return self._manoeuvre_m_s2 > 0 and hides_slips(self._manoeuvre_m_s2, self._wavelength_m, dt_s)

    def releasing_unwatched(self, belief: Belief, dt_s: float) -> Belief:
        """A manoeuvre that could hide a slip ends the carrier's hold on the distances."""
        return belief.releasing_distances() if self.hides_slips(dt_s) else belief

    def allowing(self, belief: Belief, problem: Problem, manoeuvre_m_s2: float) -> Problem:
        """The same with a manoeuvre's noise, and the model's second-order term over the turn that it could cause."""
        dt_s, lever_m = problem.transition.dt_s, self._geometry.lever_m
        acceleration = self.acceleration(belief, dt_s, manoeuvre_m_s2)
        transition = replace(problem.transition, acceleration=acceleration, manoeuvring=manoeuvre_m_s2 > 0)
        curvature_m = min(manoeuvre_m_s2**2 * dt_s**3 / lever_m, _MAX_MANOEUVRE_CURVATURE * lever_m)
        return replace(problem, transition=transition, manoeuvre_curvature_m=curvature_m)

    def end(self, belief: Belief, predicted: Kinematics, used: Mask, held: Mask, dt_s: float) -> None:
        """Take note of the epoch's update."""
        if largest(self._unheard_s) or not (every(used) and every(held)):
            measured = used[0] | used[1]
            heard = (measured @ self._geometry.channels.touches) & (self._sources(measured) >= self._sources_needed)
            self._unheard_s = (self._unheard_s + dt_s) * (held & ~heard)
        if self._manoeuvre_m_s2:
            self._manoeuvre_m_s2 = self._faded(belief, predicted, dt_s)

    def _faded(self, belief: Belief, predicted: Kinematics, dt_s: float) -> float:
        """The allowance fades unless the rates go on changing by more than the measurements' noise explains.

        Noise must not count, or a widened model would follow it, and so keep itself wide for ever.
        """
        metres_per_unit, present_m_s2 = self._geometry.metres_per_unit, self._manoeuvre_m_s2
        change = np.abs(belief.kinematics.rates - predicted.rates).take(self._freedom.index)
        seen_m_s2 = largest((change - _NOISE_SIGMAS * belief.sigma[0] / dt_s) * metres_per_unit) / dt_s**0.5
        decay = _FAST_DECAY if self.hides_slips(dt_s) else _SLOW_DECAY
        lasting_m_s2: float = max(decay * present_m_s2, min(present_m_s2, seen_m_s2 / _SEEN_SIGMAS))
        usual_m_s2 = largest(self._motion.acceleration(belief.kinematics, dt_s) * metres_per_unit)
        return lasting_m_s2 if lasting_m_s2 > _NEGLIGIBLE_SHARE * usual_m_s2 else 0.0

    def _sources(self, channels: Mask) -> Ints:
        """How many other craft each one hears on these channels."""
        hears = np.zeros((self._freedom.craft_count,) * 2, dtype=np.int64)
        hears[*self._geometry.ends[:, channels]] = 1
        return np.asarray(hears.sum(axis=1))
