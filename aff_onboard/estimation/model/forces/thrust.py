"""Reported thrust: the velocity that a craft says it has gained, along its body axes."""

import math
from collections.abc import Iterator

import numpy as np

from aff_onboard.arrays import Floats, some
from aff_onboard.epoch import DELTA_V, Epoch
from aff_onboard.estimation.algebra.robust import or_zero
from aff_onboard.estimation.algebra.rotations import skew
from aff_onboard.estimation.model.array_frame import ArrayFrame
from aff_onboard.estimation.model.declarations import Effect, Force, Point, Push
from aff_onboard.estimation.model.geometry import Geometry
from aff_onboard.estimation.model.hypothesis import Hypothesis, wide
from aff_onboard.estimation.model.state import POSE, PREVIOUS_POSE, Bias
from aff_onboard.formation import Formation

# Beside its lasting error, each report may be off in any direction by this much of the declared share, and by 0.1%.
_PASSING_SHARE, _LEAST_PASSING = 0.2, 1e-3
_LATE_SPANS = 1.5  # a report over more epochs than this tells of thrust that the phases have already seen


def _words(scale: Floats) -> str:
    axis = int(np.abs(scale).argmax())
    factor = 1 + scale[axis]
    remedy = "report the craft's own gain, not its exhaust's" if factor < -0.5 else "check that it works as it reports"
    return f"its thrust along {'uvw'[axis]} is {round(factor, 2) + 0:.2g} times what it reports; {remedy}"


class ReportedThrust(Force):
    @classmethod
    def applies(cls, formation: Formation) -> bool:
        return bool(formation.crafts_with("thrust"))

    @classmethod
    def hypotheses(cls, formation: Formation) -> Iterator[Hypothesis]:
        for name, craft in formation.craft.items():
            if craft.thrust is not None:
                key = f"craft.{name}.thrust.error_share"
                freed_by = {key: wide(1.0, craft.thrust.error_share, 1.0)}
                block = f"thrust_scale {name}"
                yield Hypothesis(key, name, "thrust", block, freed_by, _words, needs_turning=False, keeps_the_fix=True)

    def __init__(self, geometry: Geometry) -> None:
        super().__init__(geometry)
        crafts, self._frame = geometry.formation.craft.items(), ArrayFrame(geometry)
        self._shares = {i: craft.thrust.error_share for i, (_, craft) in enumerate(crafts) if craft.thrust}
        self._scales = {
            i: Bias(f"thrust_scale {name}", np.full(3, self._shares[i]), key=f"craft.{name}.thrust.error_share")
            for i, (name, _) in enumerate(crafts)
            if self._shares.get(i)
        }
        self.biases = tuple(self._scales.values())

    def acts(self, epoch: Epoch) -> bool:
        return DELTA_V in epoch.others and some(np.abs(epoch.others[DELTA_V]) > 0)

    def push(self, at: Point, dt_s: float) -> Push | None:
        reported_m_s = or_zero(at.epoch.others[DELTA_V])
        if not (firing := [craft for craft in self._shares if reported_m_s[craft].any()]):
            return None
        size, new, span_s = (
            self.geometry.freedom.size,
            at.state.kinematics,
            at.epoch.aid_spans_s(len(reported_m_s), dt_s),
        )
        by_gain, value = self._by_gain(at), np.zeros(size)
        partials = {POSE: np.zeros((size, size)), PREVIOUS_POSE: np.zeros((size, size))}
        timing, passing, doubts = [], [], {}
        for craft in firing:
            own, size_m_s = by_gain[:, craft], float(np.linalg.norm(reported_m_s[craft]))
            if span_s[craft] > _LATE_SPANS * dt_s:
                passing.append(own * size_m_s)
                continue
            scale = self._scales.get(craft)
            gained_body = reported_m_s[craft] * (1 + (0.0 if scale is None else at.state.biases[scale.name]))
            attitude = (at.previous.array_from_body[craft] + new.array_from_body[craft]) / 2
            value += own @ attitude @ gained_body
            for block, pose in ((POSE, new), (PREVIOUS_POSE, at.previous)):
                by_turn = -skew(pose.array_from_body[craft] @ gained_body) / 2
                partials[block] += own @ self.geometry.by_turns(pose, np.array([craft]), by_turn[None])
            if scale is not None:
                partials[scale.name] = own @ attitude * reported_m_s[craft]
            timing.append((own @ attitude @ gained_body * dt_s / math.sqrt(12))[:, None])  # at any time in the step
            if at.transition is not None and at.transition.manoeuvring:
                # The surprise may be that it did not fire. What the phases see of it then tells of the unseen axes too.
                doubts[f"thrust doubt {craft}"] = (own @ attitude @ gained_body)[:, None]
            passing.append(own * size_m_s * max(_PASSING_SHARE * self._shares[craft], _LEAST_PASSING))
        pose_effect = Effect(shared={"thrust timing": np.hstack(timing)} if timing else {})
        return Push(pose_effect, Effect(value, partials, shared={"thrust error": np.hstack(passing)} | doubts))

    def _by_gain(self, at: Point) -> Floats:
        """(free coordinate, craft, axis): how each rate changes as each craft gains velocity."""
        freedom = self.geometry.freedom
        count = freedom.craft_count
        change = np.zeros((count, 6, count, 3))
        change[:, :3] = np.eye(3 * count).reshape(count, 3, count, 3)
        if not freedom.free[0, :3].any():  # the first craft carries the origin with it
            change[:, :3, 0] -= np.eye(3)
        flat = self._frame.less_its_turn(at.previous, change.reshape(6 * count, -1))
        return flat[freedom.index].reshape(freedom.size, count, 3)
