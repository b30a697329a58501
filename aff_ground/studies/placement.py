"""Antenna layouts compared (the paper's IV.B), by accuracy and by the time to a fix."""

from dataclasses import dataclass

import numpy as np

from aff_ground.offline.radio_alone import refuse_satellites
from aff_ground.studies.covariance import covariance, trajectory_of
from aff_onboard.arrays import Floats
from aff_onboard.config import validate
from aff_onboard.errors import InputError
from aff_onboard.formation import Craft, Formation
from simulator.scenario import Scenario


@dataclass(frozen=True, slots=True)
class Layout:
    """Sigmas are the worst of any craft and axis."""

    name: str
    range_attitude_rad: float  # from the first epoch's ranges
    fixed_attitude_rad: float  # at the last epoch
    fixed_position_m: float
    earliest_fix_s: float | None


def standard_layouts(formation: Formation) -> dict[str, Formation]:
    """The formation as it is, and with the changes that one would think of first."""
    variants: dict[str, dict[str, object]] = {"masts": {}, "fourth receiver": {}, "fourth on a mast": {}}
    for name, craft in formation.craft.items():
        antennas = np.array([*craft.receivers, *craft.transmitters])
        centre_m, forward = antennas.mean(axis=0), np.array(craft.boresight or (1.0, 0.0, 0.0))
        spread = {
            role: [(2 * np.array(a) - centre_m).tolist() for a in getattr(craft, role)]
            for role in ("receivers", "transmitters")
        }
        mast_m = centre_m + forward / np.linalg.norm(forward) * np.ptp(antennas, axis=0).max()
        variants["masts"][name] = craft.model_dump() | spread
        for key, place_m in (("fourth receiver", (antennas[-1] + centre_m) / 2), ("fourth on a mast", mast_m)):
            variants[key][name] = _with_a_receiver(craft, place_m)
    table = formation.model_dump() | {"calibration": None}
    return {"as given": formation} | {
        key: validate(Formation, table | {"craft": crafts}, f"the layout {key!r}") for key, crafts in variants.items()
    }


def _with_a_receiver(craft: Craft, place_m: Floats) -> dict[str, object]:
    """One more, with the first one's beam and line bias."""
    each = {"receiver_beams": craft.receiver_beams, "line_biases_m": craft.line_biases_m}
    like_the_first = {key: (*values, values[0]) for key, values in each.items() if values}
    return craft.model_dump() | like_the_first | {"receivers": [*craft.receivers, place_m.tolist()]}


def compare_layouts(scenario: Scenario, layouts: dict[str, Formation] | None = None) -> list[Layout]:
    """Each formation along the scenario's trajectory, by covariance analysis."""
    refuse_satellites(scenario.formation, "the comparison of layouts")
    trajectory, rows = trajectory_of(scenario), []
    for name, formation in (layouts or standard_layouts(scenario.formation)).items():
        if formation.names != scenario.formation.names:
            raise InputError(f"{name}: its craft must be the scenario's, {', '.join(scenario.formation.names)}")
        first = covariance(trajectory.at(trajectory.time_ns[:1]), formation, "range").estimates[0]
        fixed = covariance(trajectory, formation, "fixed")
        last, epoch = fixed.estimates[-1], fixed.earliest_fix_epoch
        rows.append(
            Layout(
                name,
                range_attitude_rad=float(first.attitude_sigma_rad.max()),
                fixed_attitude_rad=float(last.attitude_sigma_rad.max()),
                fixed_position_m=float(last.position_sigma_m.max()),
                earliest_fix_s=None if epoch is None else epoch * scenario.interval_s,
            )
        )
    return rows
