"""Formations of any size, made of the paper's craft, and the aids that they may carry."""

import numpy as np

from aff_onboard.config import validate
from simulator.scenario import Scenario, load_scenario

AIDS = {
    "star_tracker": {"sigma_rad": [2e-5] * 3, "alignment_sigma_rad": 1e-4},
    "gyro": {"noise_rad_s": 1e-6, "bias_sigma_rad_s": 1e-5},
    "thrust": {"error_share": 0.05},
}


def ball(craft_count: int, radius_m: float = 500.0) -> Scenario:
    """Nodding craft spread over a sphere, each facing its centre."""
    table = load_scenario("nodding").model_dump()
    craft = table["formation"]["craft"]["A"] | {"observations": None, "estimates": None, "commands": None}
    flights = list(table["craft"].values())
    table["formation"]["craft"], table["craft"] = {}, {}
    for index in range(craft_count):  # on a Fibonacci spiral
        up_rad, round_rad = float(np.arcsin(1 - (2 * index + 1) / craft_count)), index * np.pi * (3 - 5**0.5)
        way = np.array([np.cos(up_rad) * np.cos(round_rad), np.cos(up_rad) * np.sin(round_rad), np.sin(up_rad)])
        pose = {"position_m": (radius_m * way).tolist(), "attitude_rad": [round_rad + np.pi, up_rad, 0.0]}
        table["formation"]["craft"][chr(ord("A") + index)] = craft
        table["craft"][chr(ord("A") + index)] = flights[index % len(flights)] | pose
    return validate(Scenario, table, "ball")
