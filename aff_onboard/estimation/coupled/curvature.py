"""Allowances for the model's curvature, its second-order term, where relinearising one step cannot undo it.

A craft whose place is unsure sideways is unsure in distance by sigma² ÷ distance. This matters for a pair, or a flat
formation of four or more, whose sideways position rests on bearings alone.

And a turn, modelled at an attitude that is wrong by δ, changes each phase by a little more or less than the model
says: about lever × δ² × the turn. This matters while δ stays large, as it does with biased ranges.

A craft that has lost channels may be free to turn about an axis that nothing sees. As the estimate wanders along it,
the tilting partials make it seem to be measured, and its sigma would shrink while its error grows.
"""

import math
from typing import ClassVar

import numpy as np

from aff_onboard.arrays import Floats, Mask
from aff_onboard.estimation.coupled.belief import Belief
from aff_onboard.estimation.model.geometry import Geometry, Paths
from aff_onboard.estimation.model.kinematics import Kinematics
from aff_onboard.estimation.model.stored import Stored
from aff_onboard.estimation.start.refining import MAX_DILUTION, RangeFix

SIDEWAYS = "sideways"  # the name of that allowance
# An attitude or a bearing that is known to this is one that a filter copes with, by relinearising a single step and
# by these allowances. It is an angle, so it is the same for any radio: the partials are right to that share.
LINEAR_SIGMA_RAD = 0.02
NEGLIGIBLE_SHARE = 0.1  # of a sigma: it adds 1% to the variance
# Where relinearising cannot follow it, as across a flat formation, each move of the estimate tilts the lines of sight.
# That looks like new information: about 1 ÷ SIDEWAYS_SAFETY² of what is known already, in every epoch.
SIDEWAYS_SAFETY = 5.0
_BLIND_SAFETY = 10.0  # the same for a turn; more, since a line bias follows the wandering and holds it
_FLAT_SHARE = 0.1  # of their widest spacing: antennas that differ less along an axis lie in a plane
_GIVEN_RAD = 1e-3  # as good as exact, beside what ranges give
_TURN_SHARE = 0.5  # as in the second-order term of a Taylor series
_MAX_TURN_RAD = 0.5  # beyond this the errors no longer share a sign
_MAX_SHARE = 0.3  # of the position's own sigma, or the allowance would feed on itself
# A cold start's sigmas are approached from a sharp bearing's; each round takes about the square root of
# the ratio that is left, so seven come within a few per cent from any start.
_FIRST_BEARING_RAD, _ROUNDS = 0.005, 7
# Information that only keeps a matrix invertible, beside weighted rows and beside rows of unit weight.
_REGULARISER, _UNIT_REGULARISER = 1e-6, 1e-9


def sideways_allowance(geometry: Geometry, sigma: Floats, distance_m: Floats) -> Floats:
    """Each channel's partials by one unit-variance error for each pair of craft, given the free coordinates' sigmas."""
    variance_m2 = geometry.freedom.worst_position(sigma**2).take(geometry.ends).sum(axis=0)
    error_m = np.minimum(SIDEWAYS_SAFETY * variance_m2 / distance_m, _MAX_SHARE * np.sqrt(variance_m2))
    partials: Floats = geometry.pairs * error_m[geometry.pair_channel]  # one size for all of a pair's channels
    return partials


def variance_by_ranges(geometry: Geometry, paths: Paths, range_sigma_m: Floats) -> Floats:
    """Of each free coordinate, from one set of ranges and the attitudes that are given."""
    freedom = geometry.freedom
    design = np.hstack([paths.partials, geometry.clock_partials]) / range_sigma_m[:, None]
    prior = np.full(design.shape[1], _UNIT_REGULARISER)
    prior[: freedom.size] += (
        freedom.is_angle * np.where(geometry.attitude_is_given, _GIVEN_RAD, np.pi)[freedom.craft_of] ** -2
    )
    return np.linalg.inv(design.T @ design + np.diag(prior)).diagonal()[: freedom.size].astype(np.float64)


def second_root_allowance_m(geometry: Geometry, poses: list[Kinematics], range_sigma_m: Floats) -> Floats:
    """For a window through these poses, whose ranges together have these sigmas: each phase's extra sigma at each.

    Where a craft's phases give only one check on its attitude, as the paper's do, a turn shows one error hardly more
    than it shows its square. They can then fit two attitudes equally well, and only the ranges choose; Gauss-Newton
    would settle on either, and be sure of it. With the square of what the ranges leave open as noise, the sigma stays
    wide enough to hold both. With a third of that, it failed to in one start of 25 on biased ranges.
    """
    freedom, attitudes = geometry.freedom, np.array([pose.array_from_body for pose in poses])
    variance = variance_by_ranges(geometry, geometry.paths(poses[-1]), range_sigma_m)
    variance_rad2 = freedom.worst_angle(variance) * (_checks(geometry, np.isfinite(range_sigma_m)) <= 1)
    turn_rad = np.minimum(np.linalg.norm(attitudes - attitudes[-1], axis=(2, 3)) / np.sqrt(2), _MAX_TURN_RAD)
    curvature_m: Floats = geometry.lever_m * np.minimum(variance_rad2, geometry.max_sigma_rad**2) * turn_rad
    # The bands share this error, so it must not shrink as they are averaged.
    return curvature_m[:, geometry.channels.receiver] * math.sqrt(geometry.channels.band_count)


def _checks(geometry: Geometry, heard: Mask) -> Floats:
    """For each craft, the independent differences between its receivers, less its unknown angles."""
    channels = geometry.channels
    checks: Floats = -1.0 * geometry.freedom.free[:, 3:].sum(axis=1)
    for sight in np.unique(channels.sight[heard]):  # a further band checks nothing new
        own = np.flatnonzero(heard & (channels.sight == sight))
        arms_m = channels.rx_body_m[own] - channels.rx_body_m[own[0]]
        checks[channels.receiver[own[0]]] += np.linalg.matrix_rank(arms_m, rtol=_FLAT_SHARE)
    return checks


def blind_turn_allowance(belief: Belief, sigma: Floats, heard: Mask, tracked: Mask) -> tuple[Floats, Floats] | None:
    """For craft with a turn that the `heard` channels barely see: each channel's extra sigma, and its partials by one
    unit-variance error for each link that they send on. None if that is negligible. The `tracked` craft have a
    star tracker's reading, which sees every turn.
    """
    geometry = belief.model.geometry
    channels, freedom, lever_m = geometry.channels, geometry.freedom, geometry.lever_m
    heard = channels.on_any_band(heard)
    error_m = _BLIND_SAFETY * lever_m * freedom.worst_angle(sigma**2) * (~heard @ channels.touches)
    if error_m.max() < NEGLIGIBLE_SHARE * geometry.least_phase_sigma_m:
        return None
    design = np.hstack([belief.partials, geometry.clock_partials])[heard & (channels.band == 0)]
    prior = np.full(design.shape[1], _UNIT_REGULARISER)
    prior[: freedom.size] += freedom.is_angle * tracked[freedom.craft_of] * _GIVEN_RAD**-2
    variance = np.linalg.inv(design.T @ design + np.diag(prior)).diagonal()
    error_m *= freedom.worst_angle(variance[: freedom.size]) * lever_m**2 > MAX_DILUTION**2
    if not error_m.any():
        return None
    received_m, sent_m = error_m[geometry.ends]
    by_link = (channels.sight[:, None] == np.unique(channels.sight[sent_m > 0])) * sent_m[:, None]
    return np.hypot(received_m, sent_m * lever_m / belief.distance_m), by_link  # a link's receivers differ by parallax


def cold_start_sigma(geometry: Geometry, fix: RangeFix, sigma_m: Floats) -> Floats:
    """A cold start's sigmas, approached from above, so that the curvature cannot vouch for its own smallness."""
    freedom, paths = geometry.freedom, geometry.paths(fix.kinematics)
    weight = (fix.solution.used / sigma_m)[:, None]
    sigma = np.full(freedom.size, _FIRST_BEARING_RAD * float(paths.distance_m[fix.solution.used].min()))
    for _ in range(_ROUNDS):
        allowance = sideways_allowance(geometry, sigma, paths.distance_m)
        design = np.hstack([paths.partials, geometry.clock_partials, allowance]) * weight
        prior = np.where(np.arange(design.shape[1]) < design.shape[1] - allowance.shape[1], _REGULARISER, 1.0)
        prior[: freedom.size] += fix.prior_weight**2 * (fix.prior_weight > 1)  # a tracked attitude
        sigma = np.sqrt(np.abs(np.linalg.inv(design.T @ design + np.diag(prior)).diagonal()[: freedom.size]))
        sigma *= fix.solved[freedom.craft_of]
    return sigma


class TurnAllowance(Stored):
    """Process noise on the phase constants. Its errors add up with one sign, so the variance grows as their sum²."""

    STORED: ClassVar = {"turns_m": "_total_m"}

    def __init__(self, geometry: Geometry) -> None:
        self._geometry = geometry
        self._total_m = np.zeros(geometry.freedom.craft_count)

    def added_to(self, belief: Belief, dt_s: float, returning: bool) -> Belief:
        """With phases `returning` from silence, open constants were last tied to an earlier pose. That one is not
        relinearised, so they are out by the curvature itself.
        """
        geometry, leader = self._geometry, belief.ambiguities.leader
        variance, rate_variance = (geometry.freedom.spread(row**2) for row in belief.sigma)
        squared = np.stack([variance, rate_variance + belief.kinematics.rates**2])
        bearings = squared[..., :3].sum(axis=2).max(axis=1, keepdims=True) / belief.distance_m.min() ** 2
        variance_rad2, spin_squared = squared[..., 3:].sum(axis=2) + bearings
        curvature_m = _TURN_SHARE * geometry.lever_m * variance_rad2
        before_m = np.minimum(self._total_m, _MAX_TURN_RAD * curvature_m)
        self._total_m = before_m + curvature_m * np.sqrt(spin_squared) * dt_s
        sigma_m = np.sqrt(self._total_m**2 - before_m**2)
        receiver, transmitter = geometry.ends[:, leader]
        link, path = geometry.channels.sight[leader], geometry.channels.path[leader]  # the bands share these errors
        # Ranges pin a link's constant whatever the attitudes, so a large curvature, when it is put right, would spoil
        # that. A cold start's stays well below a tenth of a range's sigma.
        vague_m = curvature_m * (curvature_m > NEGLIGIBLE_SHARE * geometry.least_range_sigma_m)
        link_sigma_m = np.hypot(sigma_m[transmitter], vague_m[transmitter] + vague_m[receiver])
        by_link = (link[:, None] == np.unique(link)) * link_sigma_m[:, None]
        untied_m = curvature_m[receiver] * returning * (belief.ambiguities.size == 1)
        by_path = (path[:, None] == list(dict.fromkeys(path.tolist()))) * np.hypot(sigma_m[receiver], untied_m)[:, None]
        return belief.with_constant_noise(np.hstack([by_path, by_link]))
