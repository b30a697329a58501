"""Allowances for the curvature that relinearising one step cannot undo.

A craft whose place is unsure sideways is unsure in distance by sigma² ÷ distance. This matters for a pair, or a flat
formation of four or more, whose sideways position rests on bearings alone.

And a turn, modelled at an attitude that is wrong by δ, changes each phase by a little more or less than the model
says: about lever × δ² × the turn. This matters while δ stays large, as it does with biased ranges.

A craft that has lost channels may be free to turn about an axis that nothing sees. As the estimate wanders along it,
the tilting partials make it seem to be measured, and its sigma would shrink while its error grows.
"""

import numpy as np

from aff_onboard.arrays import Floats, Mask
from aff_onboard.estimation.belief import Belief
from aff_onboard.estimation.cold_start import MAX_DILUTION, RangeFix
from aff_onboard.estimation.geometry import Geometry

# Each move of the estimate tilts the lines of sight, which looks like new information about the sideways position:
# about 1 ÷ _SAFETY² of what is known already, in every epoch.
_SAFETY = 5.0
_BLIND_SAFETY = 10.0  # the same for a turn; more, since a line bias follows the wandering and holds it
_TURN_SHARE = 0.5  # as in the second-order term of a Taylor series
_MAX_TURN_RAD = 0.5  # beyond this the errors no longer share a sign
_VAGUE_SHARE = 0.1  # of a range's sigma; a cold start's bend stays well below it
_MAX_SHARE = 0.3  # of the position's own sigma, or the allowance would feed on itself


def distance_nuisance(geometry: Geometry, sigma: Floats, distance_m: Floats, negligible_m: float) -> Floats | None:
    """Each channel's partials by one unit-variance error for each pair of craft, given the free coordinates' sigmas."""
    freedom = geometry.freedom
    variance_m2 = freedom.spread(sigma**2)[:, :3].max(axis=1).take(geometry.ends).sum(axis=0)
    bend_m = np.minimum(_SAFETY * variance_m2 / distance_m, _MAX_SHARE * np.sqrt(variance_m2))
    if bend_m.max() < negligible_m:
        return None
    _, first, index = np.unique(geometry.pair, return_index=True, return_inverse=True)
    nuisance: Floats = np.diag(bend_m[first])[index]
    return nuisance


def blind_turn_allowance(belief: Belief, sigma: Floats, heard: Mask) -> tuple[Floats, Floats] | None:
    """For craft with a turn that the `heard` channels barely see: each channel's extra sigma, and its partials by one
    unit-variance error for each link that they send on. None if that is negligible.
    """
    geometry = belief.geometry
    channels, freedom, lever_m = geometry.channels, geometry.freedom, geometry.lever_m
    bend_m = _BLIND_SAFETY * lever_m * freedom.spread(sigma**2)[:, 3:].max(axis=1) * (~heard @ channels.touches)
    if bend_m.max() < 0.1 * geometry.formation.signal.phase_sigma_m:
        return None
    design = np.hstack([belief.partials, geometry.clock_partials])[heard]
    variance = np.linalg.inv(design.T @ design + 1e-9 * np.eye(design.shape[1])).diagonal()[: freedom.size]
    bend_m *= freedom.spread(variance)[:, 3:].max(axis=1) * lever_m**2 > MAX_DILUTION**2
    if not bend_m.any():
        return None
    received_m, sent_m = bend_m[geometry.ends]
    by_link = (channels.link[:, None] == np.unique(channels.link[sent_m > 0])) * sent_m[:, None]
    return np.hypot(received_m, sent_m * lever_m / belief.distance_m), by_link  # a link's receivers differ by parallax


def sigma_with_bend(geometry: Geometry, fix: RangeFix, sigma_m: Floats) -> Floats:
    """A cold start's sigmas, approached from above, so that the bend cannot vouch for its own smallness."""
    freedom = geometry.freedom
    distance_m, partials = geometry.distances(fix.kinematics)
    weight = (fix.solution.used / sigma_m)[:, None]
    sigma = np.full(freedom.size, 0.005 * float(distance_m[fix.solution.used].min()))
    for _ in range(7):
        nuisance = distance_nuisance(geometry, sigma, distance_m, 0.0)
        assert nuisance is not None
        design = np.hstack([partials, geometry.clock_partials, nuisance]) * weight
        prior = np.where(np.arange(design.shape[1]) < design.shape[1] - nuisance.shape[1], 1e-6, 1.0)
        sigma = np.sqrt(np.abs(np.linalg.inv(design.T @ design + np.diag(prior)).diagonal()[: freedom.size]))
        sigma *= fix.solved[freedom.craft_of]
    return sigma


class TurnAllowance:
    """Process noise on the phase constants. Its errors add up with one sign, so the variance grows as their sum²."""

    def __init__(self, geometry: Geometry) -> None:
        self._geometry = geometry
        self.total_m = np.zeros(geometry.freedom.craft_count)

    def ways_m(self, belief: Belief, sigma: Floats, dt_s: float) -> Floats:
        """For `Belief.blur`, given the sigmas of the free coordinates and of their rates."""
        geometry, leader = self._geometry, belief.ambiguities.leader
        variance, rate_variance = (geometry.freedom.spread(row**2) for row in sigma)
        squared = np.stack([variance, rate_variance + belief.kinematics.rates**2])
        bearings = squared[..., :3].sum(axis=2).max(axis=1, keepdims=True) / belief.distance_m.min() ** 2
        variance_rad2, spin_squared = squared[..., 3:].sum(axis=2) + bearings
        bend_m = _TURN_SHARE * geometry.lever_m * variance_rad2
        step_m = bend_m * np.sqrt(spin_squared) * dt_s
        before_m = np.minimum(self.total_m, _MAX_TURN_RAD * bend_m)
        self.total_m = before_m + step_m
        sigma_m = np.sqrt(self.total_m**2 - before_m**2)
        receiver, transmitter = geometry.ends[:, leader]
        link = geometry.channels.link[leader]
        # Ranges pin a link's constant whatever the attitudes, so a large bend, when it is put right, would spoil that.
        vague_m = bend_m * (bend_m > _VAGUE_SHARE * geometry.formation.signal.range_sigma_m)
        link_sigma_m = np.hypot(sigma_m[transmitter], vague_m[transmitter] + vague_m[receiver])
        by_link = (link[:, None] == np.unique(link)) * link_sigma_m[:, None]
        return np.hstack([np.diag(sigma_m[receiver]), by_link])
