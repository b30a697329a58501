"""What a scenario has that lies outside the tested range of designs."""

from aff_onboard.envelope import untested_distances, untested_values
from simulator.scenario import Scenario
from simulator.world import World


def untested_in(scenario: Scenario) -> list[str]:
    """Its distances are those at the start. Raises InputError if it cannot be flown."""
    truth, _ = next(iter(World(scenario)))
    return untested_values(scenario.formation) + untested_distances(scenario.formation.names, truth.position_m)
