"""What the coupled estimator knows: a mean, and one square-root information matrix over all of it."""

import json
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from aff_onboard.arrays import Floats, Ints, Mask, every
from aff_onboard.epoch import Epoch
from aff_onboard.estimation.algebra.information import (
    first_of_inverse,
    invert,
    marginalise,
    propagated,
    triangularise,
    with_noise,
)
from aff_onboard.estimation.integers.ambiguities import Ambiguities
from aff_onboard.estimation.integers.resolution import Fix, FloatSolution
from aff_onboard.estimation.model.declarations import Transition
from aff_onboard.estimation.model.forces.orbit import ORBIT
from aff_onboard.estimation.model.kinematics import Kinematics
from aff_onboard.estimation.model.model import Model
from aff_onboard.estimation.model.state import CONSTANT, POSE, RATE, WIDE_CLOCK_M, Columns, Drift, State, columns_of

_NEGLIGIBLE_SHARE = 0.1  # of a phase's noise


def motion_sigma(model: Model, motion_root: Floats, held: Mask) -> Floats:
    """For `Belief.sigma`, from the clocks', poses' and rates' rows of a covariance root."""
    rows = motion_root[len(model.freedom.free_clocks) :]
    sigma: Floats = np.sqrt(np.vecdot(rows, rows)).reshape(2, -1)
    return sigma if every(held) else sigma * held[model.freedom.craft_of]


@dataclass(slots=True)
class Belief:
    """Never changed in place: each method returns a new one."""

    model: Model
    state: State
    ambiguities: Ambiguities
    root: Floats
    columns: Columns  # of the root
    # The straight-line model of the distances, about the mean, under which the root was built.
    distance_m: Floats
    partials: Floats
    partials_at: Kinematics
    sigma: Floats  # at the last epoch: a row for the free coordinates and one for their rates; 0 for a lost craft
    releases: int = 0  # how often the constants were let go while their integers were kept

    @classmethod
    def prior(cls, model: Model) -> "Belief":
        freedom, columns = model.freedom, columns_of(model.sizes(0))
        state = model.state(freedom.placeholder(model.geometry.lever_m), freedom.known_clock_m.copy())
        # Clocks, poses and rates start afresh at the first epoch, so any prior on them will do.
        weights = [np.ones(columns[RATE].stop), *(1 / bias.sigma for bias in model.biases.values())]
        paths = model.geometry.paths(state.kinematics)
        return cls(
            model,
            state,
            Ambiguities.none(model.channels),
            np.diag(np.concatenate(weights)),
            columns,
            paths.distance_m,
            paths.partials,
            state.kinematics,
            np.zeros((2, freedom.size)),
        )

    @property
    def kinematics(self) -> Kinematics:
        return self.state.kinematics

    @property
    def wavelength_m(self) -> float:
        """The shortest, which gives the least slip."""
        return self.model.geometry.least_wavelength_m

    @property
    def constant_wavelength_m(self) -> Floats:
        """Of each constant's band."""
        return self.model.channels.wavelength_m[self.ambiguities.leader]

    def save(self) -> dict[str, Any]:
        state = self.state
        return {
            "kinematics": state.kinematics,
            "clock_m": state.clock_m,
            "biases": json.dumps(list(state.biases)),
            "bias_m": np.concatenate([np.zeros(0), *state.biases.values()]),
            "constant_m": state.constant_m,
            "root": self.root,
            "distance_m": self.distance_m,
            "partials": self.partials,
            "partials_at": self.partials_at,
            "sigma": self.sigma,
            **state.carried,
            **self.ambiguities.save(),
        }

    def restored(self, stored: Mapping[str, Any]) -> "Belief":
        """A bias that was not stored begins at its prior."""
        every_size = {name: len(value) for name, value in self.state.biases.items()}
        # Where they are not named, the orbit was not yet estimated.
        names = json.loads(stored["biases"]) if "biases" in stored else [name for name in every_size if name != ORBIT]
        places = columns_of({name: every_size[name] for name in names})
        state = replace(
            self.state,
            kinematics=stored["kinematics"],
            clock_m=stored["clock_m"],
            biases={
                n: stored["bias_m"][places[n]] if n in places else np.zeros(size) for n, size in every_size.items()
            },
            carried={name: stored.get(name, value) for name, value in self.state.carried.items()},
        )
        belief = replace(self, state=state, **{key: stored[key] for key in ("distance_m", "partials", "sigma")})
        belief = replace(belief, partials_at=stored.get("partials_at", state.kinematics))
        belief = belief._regrouped(self.ambiguities.restored(stored), stored["constant_m"], stored["root"])
        return belief._with_priors([name for name in every_size if name not in places])

    def _with_priors(self, biases: list[str]) -> "Belief":
        """For biases that the root has no columns for."""
        if not biases:
            return self
        weights = np.zeros(self.columns[CONSTANT].stop)
        for name in biases:
            weights[self.columns[name]] = 1 / self.model.biases[name].sigma
        root = np.diag(weights)
        root[np.ix_(weights == 0, weights == 0)] = self.root
        return replace(self, root=root)

    def forgotten(self) -> "Belief":
        """With nothing but the last pose, which may still tell each craft from its mirror image."""
        prior = Belief.prior(self.model)
        state = replace(prior.state, kinematics=self.kinematics, clock_m=self.state.clock_m)
        return replace(prior, state=state, sigma=self.sigma)

    def knowing(self, earlier: "Belief", name: str) -> "Belief":
        """This prior, with what an earlier belief had learnt of one bias."""
        own, root = self.columns[name], self.root.copy()
        root[own, own] = marginalise(earlier.root, np.delete(np.arange(len(earlier.root)), earlier.columns[name]))
        state = replace(self.state, biases=self.state.biases | {name: earlier.state.biases[name]})
        return replace(self, state=state, root=root)

    def covariance_rows(self, name: str) -> Floats:
        """One block's rows of a covariance root."""
        own = self.columns[name]
        return first_of_inverse(self.root[own.start :, own.start :], own.stop - own.start)

    def doubting(self, name: str) -> "Belief":
        """With one bias as unsure again as its prior."""
        return replace(
            self, root=self._reset(np.arange(len(self.root))[self.columns[name]], self.model.biases[name].sigma)
        )

    def _reset(self, columns: Ints, sigma: Floats | float) -> Floats:
        kept, root = np.setdiff1d(np.arange(len(self.root)), columns), np.zeros_like(self.root)
        root[np.ix_(kept, kept)], root[columns, columns] = marginalise(self.root, columns), 1 / sigma
        return root

    def at(self, kinematics: Kinematics) -> "Belief":
        return replace(self, state=replace(self.state, kinematics=kinematics))

    def drifted(self, epoch: Epoch, transition: Transition) -> "Belief":
        """The time update of the biases that are not constant."""
        carried = self.model.carried_on(epoch, self.state)
        return self.after(self.model.drifts(epoch, self.state, carried, transition), carried)

    def after(self, drifts: Mapping[str, Drift], carried: dict[str, Floats]) -> "Belief":
        root = propagated(self.root, [(self.columns[name], each.lasting, each.noise) for name, each in drifts.items()])
        biases = self.state.biases | {name: drift.of(self.state.biases[name]) for name, drift in drifts.items()}
        return replace(self, state=replace(self.state, biases=biases, carried=carried), root=root)

    def tracking(self, chosen: Mask, constant_cycles: Floats) -> "Belief":
        """With a new constant, about which nothing is known, for each chosen channel."""
        ambiguities, rest_cycles = self.ambiguities.adding(chosen, constant_cycles)
        root = np.eye(len(self.root) + len(rest_cycles)) / WIDE_CLOCK_M
        root[: len(self.root), : len(self.root)] = self.root
        rest_m = self.model.channels.wavelength_m[chosen] * rest_cycles
        return self._regrouped(ambiguities, np.append(self.state.constant_m, rest_m), root)

    def dropping(self, chosen: Mask) -> "Belief":
        """Without these channels' constants."""
        ambiguities, ended = self.ambiguities.dropping(chosen)
        root = marginalise(self.root, self.columns[CONSTANT].start + ended) if len(ended) else self.root
        return self._regrouped(ambiguities, np.delete(self.state.constant_m, ended), root)

    def releasing(self, chosen: Mask) -> "Belief":
        """With the constants of these channels' groups unknown again, but the integers within each group kept."""
        columns = self.columns[CONSTANT].start + np.unique(self.ambiguities.group[chosen & self.ambiguities.tracked])
        return replace(self, root=self._reset(columns, WIDE_CLOCK_M), releases=self.releases + 1)

    def releasing_distances(self) -> "Belief":
        """With the constants' hold on each distance and clock unsure by a metre, but their loop's check kept."""
        geometry, leader = self.model.geometry, self.ambiguities.leader
        by_pair = geometry.pair[leader, None] == np.unique(geometry.pair[leader])
        released = self.with_constant_noise(np.hstack([geometry.channels.incidence[leader], by_pair]))
        return replace(released, releases=self.releases + 1)

    def releasing_clocks(self) -> "Belief":
        """With the constants' hold on each clock unsure by a metre. Distances and integers keep theirs."""
        return self.with_constant_noise(self.model.geometry.clock_partials[self.ambiguities.leader])

    def with_constant_noise(self, partials_m: Floats) -> "Belief":
        """Process noise: the constants shift along each column, by an error of unit variance."""
        partials = np.zeros((len(self.root), partials_m.shape[1]))
        partials[self.columns[CONSTANT]] = partials_m
        return replace(self, root=with_noise(self.root, partials))

    def float_solution(self) -> FloatSolution:
        covariance_root = invert(self.root)
        geometry, freedom, poses = self.model.geometry, self.model.freedom, covariance_root[self.columns[POSE]]
        (position_variance_m2, attitude_variance_rad2), leader = freedom.total_variances(poses), self.ambiguities.leader
        bearing_variance_rad2 = position_variance_m2[geometry.ends] / self.distance_m**2
        wavelength_m = self.constant_wavelength_m
        return FloatSolution(
            self.state.constant_m / wavelength_m,
            covariance_root[self.columns[CONSTANT]] / wavelength_m[:, None],
            poses,
            attitude_variance_rad2,
            float(bearing_variance_rad2[:, leader].max()),
            lambda step: self.curvature(freedom.moved(self.kinematics, step), step)[0][leader] / wavelength_m,
        )

    def curvature(self, kinematics: Kinematics, pose_step: Floats) -> tuple[Floats, Floats]:
        """How far each channel's distance at a pose, a step from the mean, is from the straight-line model; and the
        same for its partials.

        The curvature of the distance between the craft themselves is left out: ranges share it, so it says nothing of
        the constants, and curvature.py allows for it.
        """
        geometry = self.model.geometry
        paths = geometry.paths(kinematics)
        beyond_m, tilt = paths.distance_m - self.distance_m - self.partials @ pose_step, paths.partials - self.partials
        moved_m = kinematics.coordinates - self.partials_at.coordinates
        negligible_m = _NEGLIGIBLE_SHARE * geometry.least_phase_sigma_m
        if np.square(moved_m[:, :3]).max() > negligible_m * self.distance_m.min():
            start, end = geometry.centre_paths(self.partials_at), geometry.centre_paths(kinematics)
            beyond_m = beyond_m - (
                end.distance_m - start.distance_m - start.partials @ moved_m.take(geometry.freedom.index)
            )
            tilt = tilt - (end.partials - start.partials)
        return beyond_m, tilt

    def by_distance(self, measured: Mask) -> Floats:
        """The root's columns for the states that a channel's distance is known only together with, by channel: its
        group's constant, and the largest lasting error of its range, if that was `measured` at the mean.
        """
        columns = np.zeros((len(self.root), len(self.distance_m)))
        columns[:, self.ambiguities.leader] = self.root[:, self.columns[CONSTANT]]
        if lasting := [bias for bias in self.model.biases.values() if bias.of_each_range]:
            starts = np.array([self.columns[bias.name].start for bias in lasting])
            largest = starts[np.argmax([bias.sigma for bias in lasting], axis=0)] + np.arange(len(self.distance_m))
            columns += self.root[:, largest] * measured
        return columns

    def holding(self, fix: Fix) -> "Belief":
        """With the integers taken as exact."""
        groups, references = fix.differences.group, fix.differences.reference
        poses, first, constant_m = self.columns[POSE], self.columns[CONSTANT].start, self.state.constant_m
        merged = self.root.copy()
        np.add.at(merged.T, first + references, self.root[:, first + groups].T)
        merged = np.delete(merged, first + groups, axis=1)
        beyond_m = np.zeros(len(constant_m))
        # The first pass finds where the fix leads; the second allows for the curvature on the way there.
        for _ in range(2):
            straight_m = constant_m - beyond_m
            miss_m = straight_m[groups] - straight_m[references] - fix.integers * self.constant_wavelength_m[groups]
            factor = triangularise(np.column_stack([merged, self.root[:, first + groups] @ miss_m]))
            step = invert(factor[:-1, :-1]) @ factor[:-1, -1]
            moved = self.model.freedom.moved(self.kinematics, step[poses])
            beyond_m, tilt = (part[self.ambiguities.leader] for part in self.curvature(moved, step[poses]))
        # As in an update, what is known of distance + constant must outlive the move of the linearisation point.
        root = factor[:-1, :-1]
        root[:, poses] += root[:, first:] @ np.delete(tilt, groups, axis=0)
        ambiguities = self.ambiguities.merging(fix.differences, fix.integers)
        held = self._regrouped(ambiguities, np.delete(constant_m - beyond_m, groups), triangularise(root))
        state = self.model.moved(held.state, step, held.columns)
        paths = self.model.geometry.paths(state.kinematics)
        return replace(
            held, state=state, distance_m=paths.distance_m, partials=paths.partials, partials_at=state.kinematics
        )

    def _regrouped(self, ambiguities: Ambiguities, constant_m: Floats, root: Floats) -> "Belief":
        state = replace(self.state, arcs=ambiguities.arcs, constant_m=constant_m)
        columns = columns_of(self.model.sizes(ambiguities.count, state))
        return replace(self, state=state, ambiguities=ambiguities, root=root, columns=columns)
