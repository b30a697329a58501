"""Keeping the first craft's orbit where an update cannot: through a restart, and when its fixes disagree with it."""

import math
from typing import ClassVar

import numpy as np

from aff_onboard.arrays import Floats, Mask
from aff_onboard.epoch import ORBIT_POSITION, Epoch
from aff_onboard.estimate import Event
from aff_onboard.estimation.algebra.screening import GATE_SIGMAS
from aff_onboard.estimation.coupled.belief import Belief
from aff_onboard.estimation.model import gravity, orbit_error
from aff_onboard.estimation.model.declarations import Transition
from aff_onboard.estimation.model.forces.orbit import ORBIT, REFERENCE, REFERENCE_NS, orbit_of
from aff_onboard.estimation.model.measurements.navigation import Navigation
from aff_onboard.estimation.model.model import Model
from aff_onboard.estimation.model.state import Drift
from aff_onboard.estimation.model.stored import Stored

_STALE_RAD = 0.05  # an orbit that age has made so unsure is worse than one that a wrong model has led astray
# The second-order term of a tilted gravity gradient lasts. As white noise it counts this many times over, so that an
# orbit that is far off is approached in steps, as a damped Gauss-Newton would.
_LASTING = 3.0


class OrbitKeeper(Stored):
    STORED: ClassVar = {"navigated": "navigated", "orbit_disputed": "_disputed"}

    def __init__(self, model: Model) -> None:
        self._orbit = model.formation.orbit
        self._navigation = next((aid for aid in model.aids if isinstance(aid, Navigation)), None)
        self.navigated = False  # a fix has come, and has taken the file's place
        self._disputed = True  # the last fix disagreed; and the first is believed before the file

    def without_impossible_fixes(self, epoch: Epoch) -> tuple[Epoch, list[Event]]:
        if self._navigation is None or self._orbit is None or ORBIT_POSITION not in epoch.others:
            return epoch, []
        body = self._orbit.body
        rows = np.repeat([body.holds(fix[0]) for fix in self._navigation.fixes(epoch)], 6)
        cause = f"navigation: left out, since it is inside {body.name}"
        events = [Event("outlier", craft, cause) for craft, _ in self._navigation.sources(rows)]
        return self._navigation.without(epoch, rows) if events else epoch, events

    def checked(self, belief: Belief, epoch: Epoch, held: Mask) -> tuple[Belief, list[Event]]:
        """After an epoch. A fix takes the orbit's place if no update could take it, or is the second to dispute it."""
        if self._navigation is None or self._orbit is None or ORBIT_POSITION not in epoch.others:
            return belief, []
        crafts, fixes = self._navigation.crafts, self._navigation.fixes(epoch)
        usable = [k for k, craft in enumerate(crafts) if (held[craft] or not craft) and np.isfinite(fixes[k, 0, 0])]
        if not usable or (orbit := orbit_of(belief.state)) is None:
            return belief, []
        pose, craft, sigma = belief.kinematics, crafts[usable[0]], self._navigation.sigma.reshape(-1, 6)[usable[0]]
        fix = fixes[usable[0]] - [pose.position_m[craft], pose.rates[craft, :3]]
        is_far, miss_m = bool((np.abs(fix - orbit).ravel() > GATE_SIGMAS * sigma).any()), math.dist(fix[0], orbit[0])
        is_taken, self.navigated = not held[craft] or (is_far and self._disputed), True
        self._disputed = is_far and not is_taken
        if not is_taken:
            return belief, []
        if np.isnan(fix[1, 0]):  # the velocity turns with the position, and may be as wrong as that was
            fix[1] = orbit[1]
            fix[1] = orbit_error.corrected(orbit, orbit_error.error_between(orbit, fix) * np.repeat([1, 0], 3))[1]
            known_m_s = np.linalg.norm(belief.covariance_rows(ORBIT)[3:], axis=1)
            sigma = np.append(sigma[:3], np.hypot(known_m_s, miss_m * gravity.rate_rad_s(self._orbit.body, fix[0])))
        anew = Drift(0.0, np.linalg.solve(orbit_error.inertial_from_error(fix), np.diag(sigma)))
        event = Event("orbit", "", f"it starts again from a navigation fix, {miss_m:.3g} m from where it was")
        return belief.after({ORBIT: anew}, belief.state.carried | {REFERENCE: fix}), [event] * is_far

    def kept(self, prior: Belief, earlier: Belief, contradicted: bool) -> Belief:
        """A prior with the orbit that an earlier belief had; or with the file's again, if that one was `contradicted`
        and the file's is still good.
        """
        if self._orbit is None or (orbit := orbit_of(earlier.state)) is None:
            return prior
        time_ns = int(earlier.state.carried[REFERENCE_NS][0])
        if contradicted and not self.navigated and self._given_sigma_rad(orbit, time_ns) < _STALE_RAD:
            return prior.drifted(Epoch.empty(time_ns, 0), Transition(0.0, prior.sigma[0]))
        kept = prior.knowing(earlier, ORBIT)
        carried = prior.state.carried | {key: earlier.state.carried[key] for key in (REFERENCE, REFERENCE_NS)}
        doubt = orbit_error.aged(self._orbit.body, orbit, 0.0, self._orbit.sigmas) * contradicted
        return kept.after({ORBIT: Drift(1.0, doubt)}, carried)

    def _given_sigma_rad(self, orbit: Floats, time_ns: int) -> float:
        """What its age alone has cost the file's orbit."""
        assert self._orbit is not None
        root = orbit_error.aged(self._orbit.body, orbit, gravity.ReferenceOrbit(self._orbit).age_s(time_ns), (0.0, 0.0))
        return float(np.linalg.norm(root[:3]) / np.linalg.norm(orbit[0]))


def vagueness_rad(belief: Belief) -> float:
    """The sigma of the first craft's place, as seen from the central body."""
    rows = belief.covariance_rows(ORBIT)[:3].ravel()
    return math.sqrt(rows.dot(rows)) / math.hypot(*belief.state.carried[REFERENCE][0].tolist())


def unmodelled_m_s2(belief: Belief, dt_s: float) -> Floats:
    """For each free coordinate, the white acceleration that stands for the second-order term of the orbit's error, and
    for the rest of the field's gradient. Both last, and so count for more over a long step.
    """
    freedom, orbit, position_m = belief.model.freedom, belief.model.formation.orbit, belief.kinematics.position_m
    assert orbit is not None
    gradient_s2 = 3 * gravity.rate_rad_s(orbit.body, belief.state.carried[REFERENCE][0]) ** 2
    rough = orbit_error.roughness(orbit.body, belief.state.carried[REFERENCE]) * max(dt_s, 1.0) ** 0.5
    share = min(math.hypot(max(_LASTING, dt_s**0.5) * vagueness_rad(belief) ** 2, _LASTING * rough), 1.0)
    reach_m = np.sqrt(np.vecdot(position_m, position_m)).take(freedom.craft_of)
    return np.asarray(share * gradient_s2 * reach_m * ~freedom.is_angle)
