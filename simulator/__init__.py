"""The simulated world: scenarios, truth motion, clocks and signal errors."""

from simulator.radio.link_budget import Link
from simulator.scenario import Scenario, built_in_scenarios, load_scenario
from simulator.truth import Truth
from simulator.world import World

__all__ = ["Link", "Scenario", "Truth", "World", "built_in_scenarios", "load_scenario"]
