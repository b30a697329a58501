"""Each channel's arcs of unbroken lock: when one ends, and when the next begins with a constant of its own."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from aff_onboard.arrays import Floats, Mask, every, largest, some
from aff_onboard.epoch import QUATERNION, TURN
from aff_onboard.estimate import Event
from aff_onboard.estimation.coupled.belief import Belief
from aff_onboard.estimation.coupled.faults.hidden_slips import CHECKED_SIGMA_CYCLES, could_hide_a_slip
from aff_onboard.estimation.coupled.prediction import Prediction
from aff_onboard.estimation.model.geometry import Geometry
from aff_onboard.estimation.model.health import channel_event
from aff_onboard.estimation.model.motion import stray_s2
from aff_onboard.estimation.model.stored import Stored
from aff_onboard.estimation.start.window import GAP_INTERVALS

_REGULAR_SHARE = 0.1  # an interval within this of the last one weighs the measurements nearly alike


@dataclass(slots=True)
class Followed:
    belief: Belief
    opened: Mask  # the phases that begin a new arc
    events: list[Event]


class ArcFollower(Stored):
    STORED: ClassVar = {key: f"_{key}" for key in ("silent_s", "interval_s", "resuming")}

    def __init__(self, geometry: Geometry) -> None:
        self._geometry, self._channels = geometry, geometry.channels
        self._wavelength_m = geometry.channels.wavelength_m
        self._most_stray_m = CHECKED_SIGMA_CYCLES * geometry.least_wavelength_m
        self._silent_s = np.zeros(len(self._channels))  # since each phase was last heard
        self._interval_s = 0.0
        self._resuming = False  # the next gap is the filter's own: the receivers kept lock through it
        self.on_trial = False  # this epoch follows such a gap, and must vouch for the stored integers
        self.returning = False  # this epoch has phases that the last one lacked
        self.were_silent = self._silent_s > 0  # the phases that the last epoch lacked
        self.regular = False  # this epoch came after about the usual interval

    def resume(self) -> None:
        self._resuming = True

    def follow(self, belief: Belief, prediction: Prediction, rest_s: Floats | None) -> Followed:
        """Drop the constants that cannot have survived since the last epoch, and add those of new channels.

        `rest_s` is how long each usually says nothing, where that may be longer than an epoch.
        """
        epoch, tracked, dt_s = prediction.epoch, belief.ambiguities.tracked, prediction.dt_s
        heard, silent_s, usual_s = np.isfinite(epoch.phase_cycles), self._silent_s + dt_s, self._interval_s
        longest_s = largest(silent_s)
        resuming, self._resuming, self.on_trial = self._resuming and some(tracked), False, False
        self.were_silent = self._silent_s > 0
        self.returning = longest_s > dt_s and some(heard & tracked & self.were_silent)
        if longest_s > dt_s or not every(heard):
            self._silent_s = silent_s * ~heard
        self._interval_s = dt_s if some(tracked) else 0.0
        self.regular = abs(dt_s - usual_s) < _REGULAR_SHARE * usual_s

        broken, events = epoch.lock_lost, []
        if not prediction.coasted or longest_s > GAP_INTERVALS * usual_s:
            uncounted = self._uncounted(
                prediction, silent_s, np.maximum(usual_s or dt_s, 0.0 if rest_s is None else rest_s)
            )
            if resuming and uncounted.any():
                belief, self.on_trial = belief.releasing(uncounted), True
                uncounted = self._channels.touches @ ~prediction.held
            elif (carried := uncounted & tracked & self._carried_by_aids(belief, prediction)).any():
                # The integers are differences between one craft's antennas, so they outlast a doubt of the distances.
                if some(far := carried & heard & self._strays(prediction, silent_s, ~self._geometry.freedom.is_angle)):
                    belief = belief.releasing(far)
                uncounted = uncounted & ~carried
            broken = broken | uncounted
        if some(broken) and some(ending := tracked & broken):
            events += [
                channel_event(self._channels, "slip", c, "lock lost") for c in np.flatnonzero(ending & epoch.lock_lost)
            ]
            if (gone := ending & ~epoch.lock_lost).any():
                events.append(Event("slip", "", f"{gone.sum()} of the phases went unheard for too long to keep count"))
            belief = belief.dropping(ending)
        new = heard > belief.ambiguities.tracked
        return Followed(self._opened(belief, prediction, new) if some(new) else belief, new, events)

    def _uncounted(self, prediction: Prediction, silent_s: Floats, usual_s: Floats) -> Mask:
        """The phases whose count of cycles cannot be checked after their silence."""
        uncounted: Mask = (silent_s > GAP_INTERVALS * usual_s) & self._strays(prediction, silent_s, True)
        return uncounted if prediction.fresh is None else uncounted | (self._channels.touches @ prediction.fresh)

    def _strays(self, prediction: Prediction, silent_s: Floats, coordinates: Mask | bool) -> Mask:
        return could_hide_a_slip(self._geometry, prediction.transition.acceleration * coordinates, silent_s)

    def _carried_by_aids(self, belief: Belief, prediction: Prediction) -> Mask:
        """The validated phases whose receiver's attitude, and line of sight, a gyro or a tracker still holds."""
        geometry, others, dt_s = self._geometry, prediction.epoch.others, prediction.dt_s
        freedom, nothing = geometry.freedom, np.zeros(geometry.freedom.craft_count, dtype=bool)
        turned, seen = (
            np.isfinite(others[key][:, 0]) & np.isin(np.arange(len(nothing)), geometry.formation.crafts_with(aid))
            if key in others
            else nothing
            for key, aid in ((TURN, "gyro"), (QUATERNION, "star_tracker"))
        )
        if prediction.fresh is not None or not some(turned | seen):
            return np.zeros(len(self._channels), dtype=bool)
        blind_s = np.where(seen, 0.0, np.maximum(dt_s - prediction.epoch.aid_spans_s(len(nothing), dt_s), 0.0))
        sigma = np.hypot(belief.sigma[0], belief.sigma[1] * dt_s * ~freedom.is_angle)
        turn_rad = np.hypot(
            freedom.worst_angle(sigma),
            freedom.worst_angle(prediction.transition.acceleration) * stray_s2(blind_s),
        )
        bearing_rad = freedom.worst_position(sigma)[geometry.ends].max(axis=0) / prediction.distance_m
        stray_m = geometry.lever_m * np.hypot(turn_rad[self._channels.receiver], bearing_rad)
        return np.asarray(
            (turned | seen)[self._channels.receiver] & (stray_m < self._most_stray_m) & belief.ambiguities.validated
        )

    def reopen(
        self, belief: Belief, prediction: Prediction, slipped: Mask, jump_m: Floats, certain: bool = True
    ) -> Followed:
        """Give the phases that have slipped, or may have, new constants."""
        if not slipped.any():
            return Followed(belief, slipped, [])
        if self.on_trial:
            crafts = np.unique(self._channels.receiver[slipped | certain])
            names = ", ".join(self._channels.names[craft] for craft in crafts)
            unchecked = f"cannot be checked: a slip in the gap may pass for a turn of {names}"
            events = [Event("reset", "", f"the stored integers {'do not fit the new data' if certain else unchecked}")]
            heard = np.isfinite(prediction.epoch.phase_cycles) & belief.ambiguities.tracked
            slipped = heard & np.isin(self._channels.receiver, crafts)
        else:
            how = "unflagged" if certain else "or else a turn"
            events = [
                channel_event(self._channels, "slip", c, f"{jump_m[c] / self._wavelength_m[c]:+.2f} cycles, {how}")
                for c in np.flatnonzero(slipped)
            ]
        # A whole link's slip looks the same as the opposite slip on other links, together with a step of a clock.
        link, sound = self._channels.link, belief.ambiguities.tracked & ~slipped
        if some(sound) and not every(np.isin(link[slipped], link[sound])):
            belief = belief.releasing_clocks()
        return Followed(self._opened(belief.dropping(slipped), prediction, slipped), slipped, events)

    def _opened(self, belief: Belief, prediction: Prediction, new: Mask) -> Belief:
        expected_m = prediction.distance_m + self._channels.incidence @ prediction.clock_m
        return belief.tracking(new, prediction.epoch.phase_cycles - expected_m / self._wavelength_m)


def informative(belief: Belief, used: Mask, opened: Mask) -> Mask:
    """The measurements that told something. A phase's first does not, unless its integer is fixed at once."""
    ambiguities = belief.ambiguities
    if ambiguities.all_validated:
        return used
    return np.array([used[0], used[1] & ambiguities.tracked & (ambiguities.validated | ~opened)])
