"""A pair for 40 days in low Earth orbit, in steps of ten minutes with a navigation fix each hour; and a pair for one
low orbit of the Moon. The lunar orbit in the file is wrong by its sigmas.

usage: python -m benchmarks.long_orbits [SEEDS]
"""

import sys
from concurrent.futures import ProcessPoolExecutor

import numpy as np

from aff_ground import fly
from aff_ground.offline.scoring import Score
from aff_onboard.orbit import Orbit
from benchmarks.aids import scenario_of
from simulator import Scenario
from simulator.motion.gravity import Gravity

_STEP_S, _NOW_NS = 600, 1_797_000_000 * 10**9
_FOURTH_RECEIVER_M = (-0.5, 0.5, 0.5)  # the craft hold their attitudes, so each sees the other from every side


def _trailing(orbit: dict, seed: int) -> Scenario:
    """With B a kilometre ahead on the same orbit."""
    table, given = scenario_of("clean", 3).model_dump() | {"seed": seed}, Orbit(**orbit)
    state = np.array([given.position_m, given.velocity_m_s])
    ahead = Gravity(given).coast(state, np.array([1000 / np.linalg.norm(state[1])]))[0] - state
    table["craft"]["B"] |= {"position_m": ahead[0].tolist(), "velocity_m_s": ahead[1].tolist()}
    table["formation"]["orbit"], table["start_time_ns"] = orbit, given.time_ns
    for craft in table["formation"]["craft"].values():
        craft |= {"boresight": None, "receivers": [*craft["receivers"], _FOURTH_RECEIVER_M]}
    return Scenario.model_validate(table)


def days_in_low_orbit(days: float, seed: int) -> Scenario:
    orbit = scenario_of("clean", 3).model_dump()["formation"]["orbit"]
    return _trailing(orbit, seed).changed(
        {
            "interval_s": _STEP_S,
            "epochs": round(days * 86400 / _STEP_S),
            "errors.orbit_late_s": 0.1,
            "formation.motion": {"acceleration_m_s2": 1e-9, "angular_acceleration_rad_s2": 1e-9},
            "formation.craft.A.navigation": {"position_sigma_m": 10, "velocity_sigma_m_s": 0.1},
            "craft.A.navigation_every": 3600 // _STEP_S,
            "craft.A.nod": None,
            "craft.B.nod": None,
        }
    )


def round_the_moon(epochs: int, seed: int) -> Scenario:
    orbit = {"position_m": [1838e3, 0, 0], "velocity_m_s": [0, 300, 1605], "position_sigma_m": 8e3}
    orbit |= {"central_body": "moon", "axes": "ICRF", "time_ns": _NOW_NS}
    return _trailing(orbit, seed).changed({"epochs": epochs})


def outcome(scenario: Scenario) -> tuple[Score, int]:
    flight = fly(scenario)
    return flight.score, sum(bool(estimate.warnings) for estimate in flight.estimates)


def main(count: int = 2) -> None:
    print("| | wrong fixes | unprotected | epochs with a warning | time fixed | error ÷ sigma | worst sigmas |")
    print("|" + " --- |" * 7)
    with ProcessPoolExecutor() as pool:
        for name, make, length in (("40 days", days_in_low_orbit, 40), ("the Moon", round_the_moon, 7100)):
            scores, warned = zip(*pool.map(outcome, [make(length, seed) for seed in range(int(count))]), strict=True)
            total = Score()
            for score in scores:
                total.merge(score)
            ratios = ", ".join(f"{total.rms_ratio('fixed', key):.2f}" for key in ("position_m", "attitude_rad"))
            counts = f"{total.wrong_fixes} | {total.unprotected} | {sum(warned)} | {total.fixed_share:.1%}"
            print(f"| {name} | {counts} | {ratios} | {total.worst_sigmas:.1f} |", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
