"""Trajectories from another dynamics tool, flown with all three aids.

usage: python -m benchmarks.orbits SEEDS TRAJECTORY.csv...
"""

import sys
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np

from aff_ground import fly
from aff_ground.offline.scoring import Score
from aff_ground.tables.poses import read_poses
from benchmarks.layouts import AIDS
from simulator import Scenario, load_scenario

_ORBIT_S, _EARTH_M = 5926.0, 6.3e6


def scenario_of(path: Path) -> Scenario:
    truth, formation = read_poses(path), load_scenario("paper").formation.model_dump()
    formation |= {"frame": "inertial", "craft": {name: formation["craft"][name] | AIDS for name in truth.names}}
    formation["motion"]["acceleration_m_s2"] = 1e-6
    if np.linalg.norm(position_m := truth.fields["position_m"][0, 0]) > _EARTH_M:
        formation["orbit"] = {
            "position_m": position_m.tolist(),
            "velocity_m_s": truth.fields["velocity_m_s"][0, 0].tolist(),
        }
    epochs = int(truth.time_ns[-1] // 10**9)
    return Scenario.model_validate({"formation": formation, "trajectory": str(path.absolute()), "epochs": epochs})


def outcome(path: Path, seed: int) -> tuple[Score, Counter[str]]:
    flight = fly(scenario_of(path).changed({"seed": seed}))
    return flight.score, Counter(event.kind for event in flight.events if event.kind not in ("acquired", "fix"))


def main(count: str, *paths: str) -> None:
    print(
        "| | wrong fixes | unprotected | time fixed | error ÷ sigma of position and attitude | false events an orbit |"
    )
    print("|" + " --- |" * 6)
    with ProcessPoolExecutor() as pool:
        for path in map(Path, paths):
            total, events = Score(), Counter[str]()
            for score, own in pool.map(outcome, [path] * int(count), range(int(count))):
                total.merge(score)
                events += own
            ratios = ", ".join(f"{total.rms_ratio('fixed', key):.2f}" for key in ("position_m", "attitude_rad"))
            false = f"{events.total() * _ORBIT_S / total.epochs:.2f} {dict(events)}"
            cells = path.stem, total.wrong_fixes, total.unprotected, f"{total.fixed_share:.1%}", ratios, false
            print(f"| {' | '.join(map(str, cells))} |", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
