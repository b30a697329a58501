"""What a scenario has that lies outside the tested range of designs."""

from aff_ground.offline.loop import world_of
from aff_ground.offline.radio_alone import has_radio
from aff_onboard.envelope import untested_distances, untested_values
from aff_onboard.own.parts import Source
from simulator.scenario import Scenario


def untested_in(scenario: Scenario, dynamics: Source | None = None) -> list[str]:
    """Its distances are those at the start. Raises InputError if it cannot be flown."""
    untested = untested_values(scenario.formation)
    if scenario.dynamics_endpoint is not None:  # the program is asked for the flight alone
        return untested
    truth, _ = next(iter(world_of(scenario, dynamics)))
    if not has_radio(scenario.formation):  # the distances that were tested are the radio's
        return untested
    return untested + untested_distances(scenario.formation.names, truth.position_m)
