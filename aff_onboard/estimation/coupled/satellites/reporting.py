"""What the satellites change in a published estimate: its modes, and what is known without a whole attitude."""

import itertools

import numpy as np

from aff_onboard.arrays import Floats, Mask
from aff_onboard.estimate import Estimate, FileWarning, Mode
from aff_onboard.estimation.algebra.rotations import quaternions_of
from aff_onboard.estimation.coupled.satellites.antennas import Antennas
from aff_onboard.estimation.coupled.satellites.attitude import Snapshot
from aff_onboard.estimation.coupled.satellites.diagnosis import Outcome
from aff_onboard.estimation.coupled.satellites.fixing import LEAST_DIFFERENCES, differences
from aff_onboard.estimation.coupled.satellites.view import View
from aff_onboard.formation import Formation
from aff_onboard.satellites import SIGHTING_RESIDUAL, Sightings

_RANK = [Mode.COAST, Mode.RANGE, Mode.FLOAT, Mode.FIXED]
_ATTITUDE_KEYS = "quaternion_xyzw", "attitude_sigma_rad", "attitude_protection_rad"
_TAPE_M = 0.01  # how well two antennas' distance need be given, when only their direction is wanted


def ties(view: View, antennas: Antennas, validated: Mask) -> Mask:
    """(antenna, other): whether validated integers alone, among these phases, place one from the other."""
    heard = [set(view.signal[validated & (view.antenna == antenna)].tolist()) for antenna in range(antennas.count)]
    tied = np.zeros((antennas.count,) * 2, dtype=bool)
    for one, other in itertools.combinations(range(antennas.count), 2):
        satellites = view.satellites_of(heard[one] & heard[other])
        tied[one, other] = tied[other, one] = differences(satellites) >= LEAST_DIFFERENCES
    return tied


def set_modes(estimate: Estimate, antennas: Antennas, view: View, used: Mask, tied: Mask, aided: Mask) -> None:
    """The better of the radio's and the satellites'. A craft is fixed when it is tied to the first, and the first when
    any is; and so must its own antennas be, unless its attitude is `aided`.
    """
    count = len(estimate.modes)
    of_craft = antennas.craft[:, None] == np.arange(count)
    between = of_craft.T @ tied @ of_craft
    fixed = between[0].copy()
    fixed[0] = between[0, min(1, count - 1) :].any()
    ranged, phased = used @ of_craft[view.antenna]
    for craft in np.flatnonzero(fixed & ~aided).tolist():
        own = np.flatnonzero(of_craft[:, craft])
        held = own[tied[np.ix_(own, own)].any(axis=0)]
        fixed[craft] = antennas.axes_spanned(held) >= min(antennas.axes[craft].shape[1], 2)
    for craft, rank in enumerate(np.max([ranged, 2 * phased, 3 * fixed], axis=0).tolist()):
        estimate.modes[craft] = _RANK[max(rank, _RANK.index(estimate.modes[craft]))]


def set_attitude(estimate: Estimate, craft: int, found: Snapshot | None, protection_sigmas: float) -> None:
    """Of a craft whose attitude is no state at this epoch."""
    for key in (*_ATTITUDE_KEYS, "angular_rate_rad_s", "angular_rate_sigma_rad_s"):
        getattr(estimate, key)[craft] = np.nan
    covariance_rad2 = np.full((3, 3), np.nan)
    if found is not None:
        covariance_rad2 = found.covariance_rad2 + found.unseen_rad2
        estimate.quaternion_xyzw[craft] = quaternions_of(found.frame_from_body)[0]
        estimate.attitude_sigma_rad[craft] = np.sqrt(covariance_rad2.diagonal())
        level_rad = protection_sigmas * np.sqrt(np.trace(covariance_rad2)) + found.hidden_rad
        estimate.attitude_protection_rad[craft] = min(level_rad, np.pi)
    if estimate.pose_covariance is not None:
        own = estimate.pose_covariance[craft]
        own[3:], own[:, 3:] = 0.0, 0.0
        own[3:, 3:] = covariance_rad2


def doubt_positions(estimate: Estimate, foot_m: Floats) -> None:
    """With no attitude, a craft's reference point may be this far from where its antennas put it, in any direction."""
    if not foot_m.any() or estimate.position_covariance_m2 is None:
        return
    by_foot = (np.eye(len(foot_m)) - np.eye(len(foot_m))[0]) * foot_m
    more_m2 = by_foot @ by_foot.T / 3
    estimate.position_sigma_m = np.sqrt(estimate.position_sigma_m**2 + more_m2.diagonal()[:, None])
    estimate.position_protection_m = estimate.position_protection_m + np.abs(by_foot).sum(axis=1)
    estimate.position_covariance_m2 += np.kron(more_m2, np.eye(3))
    if estimate.pose_covariance is not None:
        estimate.pose_covariance[:, :3, :3] += more_m2.diagonal()[:, None, None] * np.eye(3)


def survey_warnings(formation: Formation, antennas: Antennas, snapshots: dict[int, Snapshot]) -> list[FileWarning]:
    warnings = []
    for craft, found in snapshots.items():
        name, own_m = formation.names[craft], antennas.along_m(craft)[antennas.craft == craft]
        off_m = found.stretch * float(np.ptp(own_m, axis=0).max())
        if not found.fits_the_file and (own_m.shape[1] > 1 or off_m > _TAPE_M):
            cause = (
                f"its antennas lie up to {off_m:.2g} m from where the file has them; survey them, and check their order"
            )
            warnings.append(FileWarning(name, f"craft.{name}.satellite_antennas", cause))
    return warnings


def residual_rows(view: View, outcome: Outcome | None, validated: Mask | bool) -> Sightings:
    rows = np.zeros(len(view.channel), SIGHTING_RESIDUAL)
    for key in ("craft", "antenna", "satellite", "band"):
        rows[key] = view.sightings[key]
    rows["elevation_rad"] = np.arcsin(np.minimum(view.sine, 1.0))
    rows["range_m"], rows["phase_m"] = (np.nan, np.nan) if outcome is None else outcome.residuals_m()
    if outcome is not None:
        rows["range_used"], rows["phase_used"] = outcome.used
        rows["phase_fixed"] = outcome.used[1] & validated
    return rows
