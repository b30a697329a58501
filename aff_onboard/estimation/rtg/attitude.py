"""One craft's phase filter in the paper's scheme. Its states: attitude, rate, biases, phase constants."""

import math
import statistics
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from aff_onboard.arrays import Floats, Ints, Mask, every, some
from aff_onboard.epoch import Epoch
from aff_onboard.estimate import Event
from aff_onboard.estimation.algebra.information import block_diagonal, divided, invert, side_by_side, triangularise
from aff_onboard.estimation.algebra.rotations import matrices_of
from aff_onboard.estimation.algebra.screening import GATE_SIGMAS, solve_screened
from aff_onboard.estimation.integers.ambiguities import Ambiguities
from aff_onboard.estimation.integers.resolution import Fix, FloatSolution, Resolver, resting_on_integers
from aff_onboard.estimation.model.health import channel_event
from aff_onboard.estimation.model.model import Model
from aff_onboard.estimation.model.state import columns_of
from aff_onboard.estimation.model.terms.line_bias import LINE_BIAS
from aff_onboard.estimation.model.terms.range_bias import RANGE_BIAS
from aff_onboard.estimation.rtg import square_root

_OPEN_M = 1.0  # the sigma of a phase offset that was just set from the measurements: a hundred times its error
_GATE_3D_SIGMAS = GATE_SIGMAS + 1  # on the length of three residuals: a false alarm in 1e7
_LEAST_SLIP_CYCLES = 0.3  # a smaller jump is nearer to none than to half a cycle, with a little margin


@dataclass(frozen=True, slots=True)
class PhaseOutcome:
    """Each has a value for every channel of the formation."""

    residual_m: Floats
    told: Mask  # the phases that told something
    score: Floats  # each residual over its sigma
    events: list[Event]


class Contradicted(Exception):
    """The measurements do not fit this filter, and no single slip explains it."""


class AttitudeFilter:
    """Keeps the error of the craft's attitude and rate in `mean`, until the estimator folds that into its pose."""

    def __init__(self, model: Model, craft: int) -> None:
        self._geometry, self._craft, self._wavelength_m = model.geometry, craft, model.formation.signal.wavelength_m
        freedom, channels = model.freedom, model.channels
        self.angles = np.flatnonzero(freedom.is_angle & (freedom.craft_of == craft))
        self.own, self._size = channels.receiver == craft, len(self.angles)
        biases = [model.biases[name] for name in (LINE_BIAS, RANGE_BIAS) if name in model.biases]
        partials = _bias_partials(model, [bias.name for bias in biases])
        mine = partials[0].any(axis=0) | partials[1, self.own].any(axis=0)
        self._bias_partials, self._constants = partials[..., mine], 2 * self._size + int(mine.sum())
        state_of, places = 2 * self._size + np.cumsum(mine) - 1, columns_of({b.name: len(b.sigma) for b in biases})
        self._drifting = [  # each such bias, which of its values this filter holds, and as which states
            (bias, own := mine[places[bias.name]], state_of[places[bias.name]][own])
            for bias in biases
            if not bias.is_constant
        ]
        self._links = 1.0 * (channels.link[:, None] == np.unique(channels.link[self.own]))  # a column for each
        self._resolver, self._kalman = Resolver(model.geometry), square_root.Kalman()
        self.ambiguities = Ambiguities.none(channels)
        bias_sigma_m = np.concatenate([np.zeros(0), *(bias.sigma for bias in biases)])[mine]
        self.root: Floats = np.diag(
            np.concatenate(
                [
                    np.ones(self._size),
                    model.motion.start_rate_sigma(model.freedom.placeholder(1.0))[self.angles],
                    bias_sigma_m,
                ]
            )
        )
        self.mean = np.zeros(self._constants)

    def save(self) -> dict[str, Any]:
        return {"root": self.root, "mean": self.mean, **self.ambiguities.save()}

    def restore(self, stored: Mapping[str, Any]) -> None:
        self.root, self.mean, self.ambiguities = stored["root"], stored["mean"], self.ambiguities.restored(stored)

    def take_step(self) -> Floats:
        """The attitude and rate errors found since the last call."""
        step = self.mean[: 2 * self._size].reshape(2, -1).copy()
        self.mean[: 2 * self._size] = 0
        return step

    def predict(self, dt_s: float, rate_rad_s: Floats, acceleration: Floats) -> None:
        size = self._size
        if not len(self.root):
            return
        transition, noise_root = np.eye(len(self.root)), np.zeros(self.root.shape)
        for bias, mine, states in self._drifting:
            lasting, new_sigma_m = bias.drift(dt_s)
            transition[states, states], noise_root[states, states] = lasting, new_sigma_m[mine]
        angle, rate, identity = slice(size), slice(size, 2 * size), np.eye(size)
        turn = identity if self._geometry.freedom.uses_euler[self._craft] else matrices_of(rate_rad_s[None] * dt_s)[0]
        transition[angle, angle], transition[angle, rate] = turn, dt_s / 2 * (turn + identity)
        # White acceleration has the covariance [[dt³/3, dt²/2], [dt²/2, dt]] on each axis. This is its root.
        by_axis = identity * acceleration[self.angles]
        noise_root[angle, angle] = (dt_s**3 / 3) ** 0.5 * by_axis
        noise_root[rate, angle], noise_root[rate, rate] = (3 * dt_s / 4) ** 0.5 * by_axis, (dt_s / 4) ** 0.5 * by_axis
        self.mean, self.root = transition @ self.mean, self._kalman.predicted(self.root, transition, noise_root)

    def update_from_ranges(self, offset_rad: Floats, gain: Floats, sigma_m: Floats) -> None:
        """The range filter's attitude, as a measurement. `gain` is what each range contributed to it."""
        if self._size:
            partials, own_gain = np.eye(self._size, len(self.root)), gain[self.angles]
            partials[:, 2 * self._size : self._constants] = own_gain @ self._bias_partials[0]
            residual = offset_rad[self.angles] - partials.dot(self.mean)
            noise_root = square_root.squared_up(own_gain * sigma_m)
            spread = square_root.squared_up(partials.dot(self.root), noise_root)
            if math.hypot(*divided(residual[None], spread.T)[0].tolist()) > _GATE_3D_SIGMAS:
                raise Contradicted("the ranges disagree with its attitude")
            self._update(partials, residual, noise_root)

    def update_from_phases(
        self, misfit_m: Floats, pose_partials: Floats, others: Floats, sigma_m: Floats
    ) -> PhaseOutcome:
        """`misfit_m` is each phase less its distance; `others` is a root of the rest of the pose's covariance."""
        channels, wavelength_m = self._geometry.channels, self._wavelength_m
        heard = self.own & np.isfinite(misfit_m)
        self.drop(~heard)
        opened = heard & ~self.ambiguities.tracked
        residual_m, score, events = np.full(len(channels), np.nan), np.zeros(len(channels)), list[Event]()
        if not some(heard):
            return PhaseOutcome(residual_m, heard, score, events)
        links, by_others = self._links[heard], pose_partials[heard].dot(others)
        links = links if every(heard == self.own) else links[:, links.any(axis=0)]
        noise_root, apart = square_root.squared_up(np.diag(sigma_m[heard]), by_others), _within(links, by_others)
        spread_m = np.hypot(sigma_m[heard], np.sqrt(np.vecdot(apart, apart)))
        for retry in (False, True):
            partials, residual = self._phase_rows(misfit_m, pose_partials, heard)
            # Each link's common phase, clocks included, is a state of this epoch alone.
            root = block_diagonal(self.root, _OPEN_M * np.eye(links.shape[1]))
            partials = side_by_side(partials, links)
            prior = triangularise(side_by_side(invert(root.T).T, np.zeros((len(root), 1))))
            everything = np.ones(len(residual), dtype=bool)
            screened = solve_screened(prior, side_by_side(partials, residual[:, None]) / spread_m[:, None], everything)
            if not retry:
                residual_m[heard] = screened.residual * spread_m
            if every(screened.used):
                score[heard] = screened.score
                break
            slipped = np.isin(np.arange(len(channels)), np.flatnonzero(heard)[~screened.used])
            cycles = residual_m[slipped] / wavelength_m
            if retry or len(cycles) > 1 or abs(cycles[0]) < _LEAST_SLIP_CYCLES:
                raise Contradicted("its phases disagree with the prediction")
            events.append(channel_event(channels, "slip", slipped.argmax(), f"{cycles[0]:+.2f} cycles, unflagged"))
            self.drop(slipped)
            opened |= slipped
        step, root = self._kalman.updated(root, partials, residual, noise_root)
        self.mean, self.root = self.mean + step[: len(self.mean)], root[: len(self.mean), : len(self.mean)]
        events += self._resolve_integers()
        return PhaseOutcome(
            residual_m, self.ambiguities.tracked & (self.ambiguities.validated | ~opened), score, events
        )

    def _phase_rows(self, misfit_m: Floats, pose_partials: Floats, heard: Mask) -> tuple[Floats, Floats]:
        """Partials and residuals, with each link's bulk taken out and a constant added for each new channel."""
        ambiguities, link, wavelength_m = self.ambiguities, self._geometry.channels.link, self._wavelength_m
        moving = pose_partials.take(self.angles, axis=1), np.zeros((len(link), self._size)), self._bias_partials[1]
        partials = side_by_side(*moving, ambiguities.arcs.partials)
        residual_m = misfit_m - partials.dot(self.mean)
        residual_m -= wavelength_m * ambiguities.whole_cycles * ambiguities.tracked
        for index in set(link[ambiguities.tracked].tolist()):
            on_link = link == index
            residual_m[on_link] -= statistics.median(residual_m[on_link & ambiguities.tracked].tolist())
        if some(new := heard & ~ambiguities.tracked):
            self.ambiguities, rest_cycles = ambiguities.adding(new, residual_m / wavelength_m)
            self.mean = np.append(self.mean, wavelength_m * rest_cycles)
            self.root = block_diagonal(self.root, _OPEN_M * np.eye(int(new.sum())))
            partials, residual_m[new] = side_by_side(*moving, self.ambiguities.arcs.partials), 0
        return partials[heard], residual_m[heard]

    def _resolve_integers(self) -> list[Event]:
        events, wavelength_m = list[Event](), self._wavelength_m
        while len((ambiguities := self.ambiguities).open):
            decision, _ = self._resolver.decide(ambiguities, self._float_solution(), self._fixed())
            if decision is None:
                break
            if not isinstance(decision, Fix):
                self.drop(ambiguities.group == decision.group)
                continue
            identity = np.eye(len(self.root))[self._constants :]
            partials = identity[decision.differences.group] - identity[decision.differences.reference]
            exact = np.zeros((len(partials),) * 2)
            self._update(partials, decision.integers * wavelength_m - partials @ self.mean, exact)
            self._delete(decision.differences.group)
            self.ambiguities = ambiguities.merging(decision.differences, decision.integers)
            events += decision.events(self._geometry.channels.names)
        return events

    def _float_solution(self) -> FloatSolution:
        return FloatSolution(
            self.mean[self._constants :] / self._wavelength_m,
            self.root[self._constants :] / self._wavelength_m,
            self.root[: self._size],
            np.zeros(self._geometry.freedom.craft_count),  # the curvature is in the phase sigma instead
            0.0,
            lambda step: np.zeros(self.ambiguities.count),
        )

    def shortfall(self) -> float:
        return float(self._resolver.shortfalls(self.ambiguities, self._float_solution())[self._craft])

    @property
    def open_sigma_cycles(self) -> Floats:
        return self.ambiguities.open_sigma_cycles(self.root[self._constants :] / self._wavelength_m)

    @property
    def is_fixed(self) -> bool:
        validated = self.ambiguities.validated
        return some(validated) and (every(validated == self.own) or bool(self._fixed()[self._craft]))

    def _fixed(self) -> Mask:
        attitude_root = self.root[: self._size]
        variance_rad2 = np.asarray(np.vdot(attitude_root, attitude_root))
        return resting_on_integers(self._geometry, self.ambiguities.validated, variance_rad2)

    def drop(self, channels: Mask) -> None:
        if some(channels & self.ambiguities.tracked):
            self.ambiguities, ended = self.ambiguities.dropping(channels)
            self._delete(ended)

    def _delete(self, groups: Ints) -> None:
        self.mean = np.delete(self.mean, self._constants + groups)
        self.root = square_root.squared_up(np.delete(self.root, self._constants + groups, axis=0))

    def _update(self, partials: Floats, residual: Floats, noise_root: Floats) -> None:
        step, self.root = self._kalman.updated(self.root, partials, residual, noise_root)
        self.mean = self.mean + step


def _bias_partials(model: Model, names: list[str]) -> Floats:
    """(range or phase, channel, bias), for biases whose partials are the same at any pose."""
    count, state = len(model.channels), model.state(model.freedom.placeholder(1.0), model.freedom.known_clock_m)
    radio = list(model.linearise(model.point(Epoch.empty(0, count), state)).values())[:2]
    blocks = [
        np.stack([rows.partials.get(name, np.zeros((count, len(state.biases[name])))) for rows in radio])
        for name in names
    ]
    return np.concatenate([np.zeros((2, count, 0)), *blocks], axis=2)


def _within(links: Floats, values: Floats) -> Floats:
    """Each row less the mean of its link's rows."""
    deviations: Floats = values - links.dot((links / links.sum(axis=0)).T.dot(values))
    return deviations
