"""How much each measurement counts: its own sigma, with the allowances that this epoch's uncertainty calls for."""

from dataclasses import replace

import numpy as np

from aff_onboard.arrays import Floats, Mask, every, smallest, some
from aff_onboard.epoch import QUATERNION
from aff_onboard.estimation.algebra.screening import suspect_factors, tail_factors
from aff_onboard.estimation.coupled.belief import Belief
from aff_onboard.estimation.coupled.curvature import (
    NEGLIGIBLE_SHARE,
    SIDEWAYS,
    SIDEWAYS_SAFETY,
    blind_turn_allowance,
    sideways_allowance,
)
from aff_onboard.estimation.coupled.prediction import Prediction
from aff_onboard.estimation.coupled.update import Fit, Problem

# The sideways allowance is at most 2 × SIDEWAYS_SAFETY times the prediction's curvature, so below this share of what
# is negligible it need not be worked out.
_WORTH_A_LOOK = 0.5


def problem_of(belief: Belief, prediction: Prediction, sigma_m: Floats) -> Problem:
    epoch, ambiguities, shared = prediction.epoch, belief.ambiguities, {}
    partly_fixed = not ambiguities.all_validated and some(ambiguities.validated)
    if every(np.isfinite(epoch.range_m + epoch.phase_cycles)) and not partly_fixed:
        least_sigma_m = smallest(sigma_m)
    else:
        offered = np.isfinite((epoch.range_m, epoch.phase_cycles))
        ahead = np.hypot(prediction.pose_sigma, belief.sigma[1] * prediction.dt_s * prediction.coasted)
        heard = (offered[0] | offered[1]) & ~_awaiting_integers(belief)
        quaternions = epoch.others.get(QUATERNION, np.full((len(belief.model.channels.names), 1), np.nan))
        if blind := blind_turn_allowance(belief, ahead, heard, np.isfinite(quaternions[:, 0])):
            sigma_m, shared["blind turn"] = np.hypot(sigma_m, blind[0]), blind[1]
        least_sigma_m = smallest(np.where(offered, sigma_m, np.inf))
    negligible_m = NEGLIGIBLE_SHARE * least_sigma_m
    if prediction.curvature_m > _WORTH_A_LOOK * negligible_m:
        sideways_m = sideways_allowance(belief.model.geometry, prediction.pose_sigma, prediction.distance_m)
        if sideways_m.max() >= SIDEWAYS_SAFETY * negligible_m:
            shared[SIDEWAYS] = sideways_m
    return Problem(
        epoch,
        sigma_m,
        least_sigma_m,
        shared,
        prediction.transition,
        prediction.start,
        prediction.clock_m,
        prediction.coasted,
        prediction.start_curvature_m,
        curved=_antennas_curvature_m(belief, prediction) > negligible_m and ambiguities.count > 0,
    )


def _awaiting_integers(belief: Belief) -> Mask:
    """The open phases of craft that have fixed ones. Those have no constant of their own to hold the model's curvature,
    so until these join them, a turn that they barely see stays blind.
    """
    ambiguities = belief.ambiguities
    return np.asarray(~ambiguities.validated & ambiguities.craft_with_integers[belief.model.channels.receiver])


def _antennas_curvature_m(belief: Belief, prediction: Prediction) -> float:
    """The trackers' mounting leaves an inertial position vague for ever, but only its bearing curves a phase's own
    model; the sideways allowance has the rest.
    """
    geometry = belief.model.geometry
    if geometry.formation.frame != "inertial":
        return prediction.curvature_m
    return geometry.turn_curvature_m(prediction.pose_sigma, prediction.distance_m)


def reweighted(fit: Fit) -> Problem | None:
    """The same problem with its unlikely ranges weighed down; None if it has none."""
    factors = tail_factors(fit.score[0], fit.used[0])
    if factors is None and not fit.problem.coasted:
        factors = suspect_factors(fit.score[0], fit.used[0])
    if factors is None:
        return None
    return replace(fit.problem, sigma_m=fit.problem.sigma_m * [factors, np.ones_like(factors)])
