"""The epochs since a start, thinned to a few that stand for them all.

Range less phase is a constant with no geometry in it. So an epoch that is thinned out hands its ranges on to the
next, along the carrier, as a normal point: only its phases are lost, and those say little that its neighbours' do not.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from aff_onboard.arrays import NS_PER_S, Floats, Mask
from aff_onboard.epoch import DELTA_V, ORBIT_POSITION, Epoch
from aff_onboard.estimation.algebra.robust import column_medians, or_zero
from aff_onboard.estimation.algebra.screening import GATE_SIGMAS
from aff_onboard.estimation.model.declarations import Transition
from aff_onboard.estimation.model.geometry import Geometry
from aff_onboard.estimation.model.kinematics import Kinematics
from aff_onboard.estimation.model.stored import prefixed, under
from aff_onboard.estimation.start.readings import with_readings

MOST_NODES = 10  # bounds the time and the memory
_NEWEST_NODES = 2  # are never thinned: with the epoch in hand, they give the rates and check them
GAP_INTERVALS = 1.5  # between one epoch interval and two: a phase not heard for this long was interrupted
LONGEST_S = 1000.0  # bounds the work of flying an orbit from one node to the next
_KEY = "start"


@dataclass(slots=True)
class Node:
    epoch: Epoch  # with only its sound measurements, and each aid's span
    white_m: Floats  # a row of the ranges' white sigmas, and one of the phases'
    transition: Transition  # from the node before
    kinematics: Kinematics  # where it is linearised
    clock_m: Floats
    carried: dict[str, Floats]
    averaged_s: float = 0.0  # the time that its ranges were gathered over


class Window:
    def __init__(self, geometry: Geometry) -> None:
        self._geometry, self._signal = geometry, geometry.formation.signal
        self._wavelength_m = geometry.channels.wavelength_m
        self._range_correlated_m, self._phase_correlated_m, self._range_bias_m = map(
            geometry.channels.of_band, ("range_correlated_sigma_m", "phase_correlated_sigma_m", "range_bias_sigma_m")
        )
        self.nodes: list[Node] = []
        self.has_rolled = False  # the last node to come pushed out the oldest

    def add(self, node: Node) -> None:
        nodes = self.nodes = [*self.nodes, node]
        full = len(nodes) > MOST_NODES
        self.has_rolled = full and node.epoch.time_ns - nodes[0].epoch.time_ns > LONGEST_S * NS_PER_S
        if full:
            gone = 0 if self.has_rolled else self._least_missed()
            merged = self._merged(nodes[gone], nodes[gone + 1])
            nodes[gone : gone + 2] = [merged if gone else replace(merged, transition=nodes[1].transition)]

    def _least_missed(self) -> int:
        """The node that leaves the shortest gap, and the fewest phases; a navigation fix may be the hour's only one."""
        dt_s = np.array([node.transition.dt_s for node in self.nodes])
        phases = np.array([np.isfinite(node.epoch.phase_cycles).sum() for node in self.nodes[1:-1]])
        fixes = [np.isfinite(node.epoch.others.get(ORBIT_POSITION, np.nan)).any() for node in self.nodes[1:-1]]
        worth = (dt_s[1:-1] + dt_s[2:]) * (1 + phases) ** 2 * np.where(fixes, LONGEST_S, 1.0)
        return 1 + int(worth[: 1 - _NEWEST_NODES].argmin())

    def _merged(self, earlier: Node, later: Node) -> Node:
        range_m, white_m = self._averaged([earlier, later])
        # The step is now longer, and holds a thrust that no node reports.
        steps, freedom = (earlier.transition, later.transition), self._geometry.freedom
        dt_s = steps[0].dt_s + steps[1].dt_s
        lasting = np.maximum(*(step.acceleration * (max(dt_s, 1) / max(step.dt_s, 1)) ** 0.5 for step in steps))
        thrust_m_s = np.linalg.norm(or_zero(earlier.epoch.others.get(DELTA_V, np.zeros(3))))
        acceleration = lasting + ~freedom.is_angle * 2 * thrust_m_s / dt_s**0.5
        return replace(
            later,
            epoch=replace(with_readings(later.epoch, earlier.epoch, later.transition.dt_s), range_m=range_m),
            white_m=np.array([white_m, later.white_m[1]]),
            transition=Transition(dt_s, acceleration),
            averaged_s=earlier.averaged_s + later.transition.dt_s,
        )

    def _offsets_m(self, nodes: list[Node]) -> tuple[Floats, Floats]:
        """Each channel's mean of range less phase, and its weight."""
        apart_m = np.array([n.epoch.range_m - n.epoch.phase_cycles * self._wavelength_m for n in nodes])
        weights = np.isfinite(apart_m) / np.array([node.white_m[0] for node in nodes]) ** 2
        weight = weights.sum(axis=0)
        return (weights * or_zero(apart_m)).sum(axis=0) / np.where(weight > 0, weight, np.nan), weight

    def _averaged(self, nodes: list[Node]) -> tuple[Floats, Floats]:
        """The last node's ranges and their white sigmas, with the others' carried along the phases to it (Hatch)."""
        (offset_m, weight), last = self._offsets_m(nodes), nodes[-1]
        range_m = last.epoch.phase_cycles * self._wavelength_m + offset_m
        carried = np.isfinite(range_m)
        white_m = np.where(carried, np.where(carried, weight, 1.0) ** -0.5, last.white_m[0])
        return np.where(carried, range_m, last.epoch.range_m), white_m

    def as_one(self, newest: Node) -> Epoch:
        """The epoch in hand, with all the window's ranges in its own."""
        range_m, white_m = self._averaged([*self.nodes, newest])
        span_s = (newest.epoch.time_ns - self.nodes[0].epoch.time_ns) / NS_PER_S + self.nodes[0].averaged_s
        sigma_m = self.sigmas_m(replace(newest, white_m=np.array([white_m, newest.white_m[1]]), averaged_s=span_s))
        return replace(newest.epoch, range_m=range_m, range_sigma_m=sigma_m[0])

    def sigmas_m(self, node: Node) -> Floats:
        """With the carrier's own noise in a normal point, and what the lasting errors may have moved by within it."""
        signal, span_s = self._signal, node.averaged_s
        if not span_s:
            return node.white_m
        drifting = (
            (self._range_correlated_m, signal.range_correlated_time_s),
            (self._phase_correlated_m, signal.phase_correlated_time_s),
            (self._range_bias_m, signal.range_bias_time_s or np.inf),
        )
        # A random walk's end differs from its mean by a third of its variance.
        moved_m2 = np.asarray(sum(sigma_m**2 * min(1.0, 2 * span_s / time_s / 3) for sigma_m, time_s in drifting))
        moved_m2 += 2 * (signal.range_drift_m_s * span_s / 2) ** 2
        return np.array([np.sqrt(np.square(node.white_m).sum(axis=0) + moved_m2), node.white_m[1]])

    def jumps(self, newest: Node) -> Mask:
        """The channels that show a slip or an outlier, by what needs no pose."""
        return self._range_jumps(newest) | (len(self.nodes) > 1 and self._phase_jumps([*self.nodes[-2:], newest]))

    def gaps_s(self, newest: Node) -> Floats:
        """How long each phase that returns was silent, where that is more than its last interval; else 0."""
        heard = np.isfinite([node.epoch.phase_cycles for node in self.nodes])
        ago_s = np.array([[(newest.epoch.time_ns - node.epoch.time_ns) / NS_PER_S] for node in self.nodes])
        ago_s = np.vstack([np.where(heard, ago_s, np.nan), np.full(heard.shape[1], np.nan)])  # NaN is sorted last
        last_s, before_s = np.sort(ago_s, axis=0)[:2]
        interrupted = np.isfinite(newest.epoch.phase_cycles) & (last_s > GAP_INTERVALS * (before_s - last_s))
        return np.where(interrupted, last_s, 0.0)

    def _phase_jumps(self, three: list[Node]) -> Mask:
        """A phase less the rest of its link's follows the craft's turn, and so cannot bend suddenly."""
        geometry, link = self._geometry, self._geometry.channels.link
        phase_m = np.array([node.epoch.phase_cycles for node in three]) * self._wavelength_m
        dt_s = np.diff([node.epoch.time_ns for node in three]) / NS_PER_S
        rate_m_s = np.diff(phase_m, axis=0) / dt_s[:, None]
        same_link = link[:, None] == np.unique(link)
        rate_m_s -= [column_medians(np.where(same_link, row[:, None], np.nan))[0][link] for row in rate_m_s]
        span_m, turning = 2 * geometry.lever_m, geometry.formation.motion.angular_acceleration_rad_s2
        bend_m_s = (span_m * turning + rate_m_s[0] ** 2 / span_m) * max(dt_s.mean(), dt_s.mean() ** 0.5)
        noise_m_s = np.sqrt(12) * np.hypot(three[-1].white_m[1], self._phase_correlated_m) / dt_s.min()
        return np.asarray(np.abs(rate_m_s[1] - rate_m_s[0]) > GATE_SIGMAS * np.hypot(bend_m_s, noise_m_s))

    def _range_jumps(self, newest: Node) -> Mask:
        """Range less phase is constant."""
        (before_m, weight), (now_m, _) = self._offsets_m(self.nodes), self._offsets_m([newest])
        variance_m2 = newest.white_m[0] ** 2 + 2 * self._range_correlated_m**2
        return np.asarray(weight * (now_m - before_m) ** 2 > GATE_SIGMAS**2 * (weight * variance_m2 + 1))

    def forget(self, ranges: Mask | bool = False, phases: Mask | bool = False) -> None:
        self.nodes = [replace(node, epoch=node.epoch.without(ranges, phases)) for node in self.nodes]

    def phases_kept(self) -> Mask:
        return np.asarray(np.isfinite([node.epoch.phase_cycles for node in self.nodes]).any(axis=0))

    def save(self) -> dict[str, Any]:
        saved: dict[str, Any] = {f"{_KEY} nodes": len(self.nodes)}
        for index, node in enumerate(self.nodes):
            own = {"time_ns": node.epoch.time_ns, "measured": node.epoch.rows()}
            own |= {key: getattr(node, key) for key in ("white_m", "kinematics", "clock_m", "averaged_s")}
            own |= {key: getattr(node.transition, key) for key in ("dt_s", "acceleration", "manoeuvring")}
            own |= prefixed("other", node.epoch.others) | prefixed("carried", node.carried)
            saved |= prefixed(f"{_KEY} {index}", own)
        return saved

    def restore(self, stored: Mapping[str, Any], blank: dict[str, Floats]) -> None:
        """`blank` is what the model carries at first, for what was not stored."""
        self.nodes = [
            Node(
                replace(Epoch.from_rows(own["time_ns"], own["measured"]), others=under("other", own)),
                own["white_m"],
                Transition(own["dt_s"], own["acceleration"], manoeuvring=own["manoeuvring"]),
                own["kinematics"],
                own["clock_m"],
                blank | under("carried", own),
                own["averaged_s"],
            )
            for own in (under(f"{_KEY} {index}", stored) for index in range(stored.get(f"{_KEY} nodes", 0)))
        ]
