"""A formation's model, put together from the declarations that apply to it."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from aff_onboard.arrays import Floats
from aff_onboard.epoch import Epoch
from aff_onboard.estimation.model.declarations import PHASE, RANGE, Declaration, Effect, Point, Push, Rows, Transition
from aff_onboard.estimation.model.geometry import Geometry
from aff_onboard.estimation.model.hypothesis import Hypothesis
from aff_onboard.estimation.model.kinematics import Kinematics
from aff_onboard.estimation.model.motion import Motion
from aff_onboard.estimation.model.registry import FORCES, MEASUREMENTS, TERMS
from aff_onboard.estimation.model.state import CLOCK, CONSTANT, POSE, RATE, Arcs, Columns, Drift, State
from aff_onboard.formation import Formation

_LEAST_WALK = 1e-9  # of a bias's prior, so that its step keeps a finite weight


def hypotheses(formation: Formation, of_forces: bool = False) -> list[Hypothesis]:
    """All that the declarations say this formation might have denied; or only what its forces say."""
    kinds: list[type[Declaration]] = [*FORCES] if of_forces else [*TERMS, *MEASUREMENTS, *FORCES]
    return [hypothesis for kind in kinds for hypothesis in kind.hypotheses(formation)]


class Model:
    def __init__(self, formation: Formation) -> None:
        self.formation = formation
        self.geometry = geometry = Geometry(formation)
        self.freedom, self.channels, self.motion = geometry.freedom, geometry.channels, Motion(geometry)
        self.terms = [kind(geometry) for kind in TERMS if len(self.channels) and kind.applies(formation)]
        self.measurements = [kind(geometry) for kind in MEASUREMENTS if kind.applies(formation)]
        self.aids = self.measurements[2:]  # all but the radio's
        self.forces = [kind(geometry) for kind in FORCES if kind.applies(formation)]
        self._parts = (*self.terms, *self.measurements, *self.forces)
        self.biases = {bias.name: bias for part in self._parts for bias in part.biases}
        self.drifting = [bias for bias in self.biases.values() if not bias.is_constant]
        self.turns = [bias for bias in self.biases.values() if bias.is_turn]
        self._varying = [name for name, bias in self.biases.items() if bias.varies]
        self._sizes = {CLOCK: len(self.freedom.free_clocks), POSE: self.freedom.size, RATE: self.freedom.size}
        self._sizes |= {name: len(bias.sigma) for name, bias in self.biases.items()}

    def sizes(self, constant_count: int, state: State | None = None) -> dict[str, int]:
        """Of every block, in the order of a state vector. Those that vary are the state's, or else empty."""
        sizes = self._sizes | {CONSTANT: constant_count}
        if self._varying and state is not None:
            sizes |= {name: len(state.biases[name]) for name in self._varying}
        return sizes

    def state(self, kinematics: Kinematics, clock_m: Floats) -> State:
        """With every bias at its prior mean, and no phase tracked."""
        biases = {name: np.zeros(len(bias.sigma)) for name, bias in self.biases.items()}
        return State(kinematics, clock_m, biases, Arcs.none(len(self.channels)), np.zeros(0), self.carried(None))

    def moved(self, state: State, step: Floats, columns: Columns) -> State:
        return State(
            self.freedom.moved(state.kinematics, step[columns[POSE]], step[columns[RATE]]),
            self.freedom.moved_clocks(state.clock_m, step[columns[CLOCK]]),
            {name: self.biases[name].moved(value, step[columns[name]]) for name, value in state.biases.items()},
            state.arcs,
            state.constant_m + step[columns[CONSTANT]],
            state.carried,
            state.sky,
        )

    def bias_steps(self, start: Mapping[str, Floats], end: Mapping[str, Floats]) -> Floats:
        """From one value of every bias to another, side by side."""
        return np.concatenate([np.zeros(0), *(b.step_between(start[n], end[n]) for n, b in self.biases.items())])

    def point(
        self,
        epoch: Epoch,
        state: State,
        previous: Kinematics | None = None,
        sigma_m: Floats | None = None,
        transition: Transition | None = None,
    ) -> Point:
        sigma_m = epoch.sigmas_m(self.geometry.nominal_sigma_m) if sigma_m is None else sigma_m
        paths = self.geometry.paths(state.kinematics)
        apparent_m = paths.distance_m + self.channels.incidence.dot(state.clock_m)
        return Point(epoch, sigma_m, state, paths, apparent_m, previous or state.kinematics, transition)

    def motion_rows(self, at: Point, transition: Transition, coasted: bool = False) -> dict[str, Rows]:
        """`coasted` says that the point is the prediction itself."""
        pushes = self._pushes(at, transition) if self.forces else []
        return self.motion.linearise(transition, at.previous, at.state.kinematics, coasted and not pushes, pushes)

    def predicted(self, epoch: Epoch, state: State, transition: Transition) -> Kinematics:
        """Where the motion model and the forces lead, from the state at the epoch before."""
        coasted = self.freedom.coasted(state.kinematics, transition.dt_s)
        if self.forces and any(force.acts(epoch) for force in self.forces):
            for push in self._pushes(
                self.point(epoch, replace(state, kinematics=coasted), state.kinematics), transition
            ):
                rate_step = push.on_rate.value + np.zeros(self.freedom.size)
                coasted = self.freedom.moved(coasted, push.on_pose.value + rate_step * transition.dt_s / 2, rate_step)
        return coasted

    def _pushes(self, at: Point, transition: Transition) -> list[Push]:
        acting = [force for force in self.forces if force.acts(at.epoch)]
        return [push for force in acting if (push := force.push(at, transition.dt_s)) is not None]

    def carried_on(self, epoch: Epoch, before: State) -> dict[str, Floats]:
        return before.carried | {
            k: value for part in self._parts for k, value in part.carried_on(epoch, before).items()
        }

    def drifts(
        self, epoch: Epoch, before: State, carried: dict[str, Floats], transition: Transition
    ) -> dict[str, Drift]:
        """The time update of each bias that is not constant, to an epoch whose state has this `carried`."""
        drifts = {bias.name: Drift(*bias.drift(transition.dt_s)) for bias in self.drifting}
        for part in self._parts:
            for name, sigma in part.random_walk(epoch, before.kinematics, transition).items():
                drifts[name].noise = np.maximum(sigma, _LEAST_WALK * self.biases[name].sigma)
            drifts |= part.propagation(epoch, before, carried)
        return drifts

    def linearise(self, at: Point, allowances: Sequence[Effect] = ()) -> dict[str, Rows]:
        """Each kind of measurement's rows. `allowances` are an estimator's own additions to ranges and phases."""
        rows = {measurement.name: measurement.linearise(at) for measurement in self.measurements}
        for term in self.terms:
            if (effect := term.effect(at)) is not None:
                for name in term.affects:
                    rows[name] = rows[name].including(effect)
        for effect in allowances:
            rows[RANGE], rows[PHASE] = rows[RANGE].including(effect), rows[PHASE].including(effect)
        return rows

    def carried(self, at: Point | None) -> dict[str, Floats]:
        return {name: value for part in self._parts for name, value in part.carried(at).items()}

    def uncorrected_range_sigma_m(self, epoch: Epoch) -> Floats:
        """Each range's sigma about the bare distance and clocks."""
        sigma_m: Floats = epoch.sigmas_m(self.geometry.nominal_sigma_m)[0]
        for term in self.terms:
            sigma_m = np.hypot(sigma_m, term.uncorrected_sigma_m(epoch))
        return sigma_m
