"""Between the Earth's axes, in which satellites are given, and the formation's frame; and the first craft's orbit."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from aff_onboard.arrays import Floats
from aff_onboard.epoch import ORBIT_POSITION, ORBIT_VELOCITY, Epoch
from aff_onboard.estimate import Event
from aff_onboard.estimation.coupled.belief import Belief
from aff_onboard.estimation.coupled.orbit import OrbitKeeper
from aff_onboard.estimation.coupled.satellites.place import OwnPlace
from aff_onboard.estimation.model import earth
from aff_onboard.estimation.model.forces.orbit import orbit_of
from aff_onboard.estimation.model.model import Model
from aff_onboard.formation import Formation, Navigation

# Of the first craft's own fixes, as if they were white. Their errors are a few metres, and last for minutes.
_OWN_FIXES = Navigation(position_sigma_m=20.0, velocity_sigma_m_s=2.0)


def with_own_fixes(formation: Formation) -> Formation:
    """In orbit, the first craft's ranges serve as its navigation fixes. A lone craft needs no orbit's state."""
    name, first = next(iter(formation.craft.items()))
    if len(formation.craft) == 1:
        lone = first.model_copy(update={"navigation": None, "thrust": None})
        return formation.model_copy(update={"orbit": None, "craft": {name: lone}})
    if formation.orbit is None or first.navigation is not None:
        return formation
    navigating = first.model_copy(update={"navigation": _OWN_FIXES})
    return formation.model_copy(update={"craft": formation.craft | {name: navigating}})


class Frame:
    def __init__(self, formation: Formation, model: Model) -> None:
        self._formation, self._keeper, self._has_orbit = (
            formation,
            OrbitKeeper(model),
            model.formation.orbit is not None,
        )
        self._gives_fixes = self._has_orbit and 0 not in formation.crafts_with("navigation")
        self.earth_from_frame: Floats = np.eye(3)  # at the epoch in hand

    @property
    def turn(self) -> Floats | None:
        """The same; None if the frame is the Earth's."""
        return None if self._formation.frame == "earth" else self.earth_from_frame

    def save(self) -> dict[str, Any]:
        return self._keeper.save()

    def restore(self, stored: Mapping[str, Any]) -> None:
        self._keeper.restore(stored)

    def turn_to(self, time_ns: int) -> Floats:
        if self.turn is not None:
            self.earth_from_frame = earth.earth_from_inertial(time_ns, self._formation.satellites.earth_orientation)
        return self.earth_from_frame

    def up(self, own: OwnPlace) -> Floats:
        return np.zeros(3) if own.motion is None else earth.verticals(own.motion[0])[0] @ self.earth_from_frame

    def navigated(self, epoch: Epoch, belief: Belief, own: OwnPlace | None) -> tuple[Epoch, Belief, list[Event]]:
        """The epoch with the first craft's fix, if it has one; and the belief, with that orbit if it is far off."""
        if not self._has_orbit:
            return epoch, belief, []
        if own is not None and self._gives_fixes:
            fix, others = self._own_orbit(own), {}
            fix[1] = fix[1] if own.sigmas[1] < _OWN_FIXES.velocity_sigma_m_s else np.nan
            for key, value in zip((ORBIT_POSITION, ORBIT_VELOCITY), fix, strict=True):
                others[key] = epoch.others.get(key, np.full((len(self._formation.craft), 3), np.nan)).copy()
                others[key][0] = value
            epoch = replace(epoch, others=epoch.others | others)
        epoch, events = self._keeper.without_impossible_fixes(epoch)
        belief, more = self._keeper.checked(belief, epoch, np.arange(len(self._formation.craft)) == 0)
        return epoch, belief, events + more

    def orbit(self, belief: Belief, own: OwnPlace) -> Floats | None:
        return orbit_of(belief.state) if self._has_orbit else self._own_orbit(own)

    def kept(self, prior: Belief, earlier: Belief) -> Belief:
        return self._keeper.kept(prior, earlier, contradicted=True)

    def _own_orbit(self, own: OwnPlace) -> Floats:
        assert own.motion is not None
        position_m, velocity_m_s = own.motion
        if self.turn is None:
            return own.motion.copy()
        return np.asarray([position_m, velocity_m_s + earth.SPIN @ position_m] @ self.earth_from_frame)
