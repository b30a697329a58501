"""The closed loop's campaigns: `tumble` as it is, with biased ranges, and with a new baseline.

usage: python -m benchmarks.tumble [SEEDS [BIASED_SEEDS [BASELINE_SEEDS]]]
"""

import math
import sys
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from typing import Any

import numpy as np

from aff_ground.offline.flight import Flight
from aff_ground.offline.holding import HOLDING_S, Hold, Holding
from aff_ground.offline.loop import controllers_of, flown
from aff_ground.offline.scoring import ARCSEC_PER_RAD, Score
from aff_ground.offline.threads import one_blas_thread
from aff_onboard import Mode
from simulator import load_scenario

_COMMAND_S = 4000
CASES: dict[str, dict[str, Any]] = {
    "tumble": {},
    "1 cm range biases": {"formation.signal.range_bias_sigma_m": 0.01},
    "baseline 10 m shorter": {"epochs": 3500},
}


@dataclass(frozen=True)
class Outcome:
    score: Score
    fix_s: float
    kept_fix: bool
    holding: Holding
    settled_s: float  # from when every controller said `hold` to the end
    fuel_m_s: tuple[float, float]  # commanded, summed over the axes, of the mean craft: in all, and while holding
    spin_n_m_s: tuple[float, float]
    events: Counter[str]


def outcome(case: str, seed: int) -> Outcome:
    scenario = load_scenario("tumble").changed(CASES[case] | {"seed": seed})
    controllers, hold, rows, dt_s = controllers_of(scenario), Hold(), [], scenario.interval_s
    with one_blas_thread():
        for truth, estimate, answers in flown(scenario, controllers=controllers):
            rows.append((truth, estimate, answers))
            hold.add(truth)
            if case.startswith("baseline") and truth.time_ns == _COMMAND_S * 10**9:
                for controller in controllers.values():
                    controller.set_goal(baseline_m=990)
    flight = Flight(scenario, *map(list, zip(*rows, strict=True)))
    first = flight.score.first_fix_epoch
    pushes = np.abs([[(a.force_n, a.torque_n_m) for a in answers.values()] for answers in flight.answers])
    impulse = dt_s * pushes.sum(axis=3).mean(axis=1) / [scenario.craft["A"].mass_kg, 1]
    whole, held = impulse.sum(axis=0), impulse[-round(HOLDING_S / dt_s) :].sum(axis=0)
    busy = [k for k, answers in enumerate(flight.answers) if any(a.step != "hold" for a in answers.values())]
    events = Counter(event.kind for event in flight.events)
    events["warned epochs"] = sum(bool(estimate.warnings) for estimate in flight.estimates)
    return Outcome(
        flight.score,
        math.inf if first is None else first * dt_s,
        first is not None and all(set(estimate.modes) == {Mode.FIXED} for estimate in flight.estimates[first:]),
        hold.against(controllers["A"].goal),
        (busy[-1] + 1) * dt_s,
        (whole[0], held[0]),
        (whole[1], held[1]),
        +events,
    )


def report(case: str, runs: list[Outcome]) -> None:
    def spread(values: list[float], scale: float = 1.0) -> str:
        return f"median {scale * np.median(values):.4g}, worst {scale * max(values):.4g}"

    def seeds(flags: list[Any]) -> str:
        return f"{sum(map(bool, flags))} {[seed for seed, flag in enumerate(flags) if flag][:20]}"

    lines = {
        "all fixed within an hour": sum(run.fix_s <= 3600 for run in runs),
        "all fixed at, s": spread([run.fix_s for run in runs]),
        "runs that lost the fix": seeds([not run.kept_fix for run in runs]),
        "runs with a wrong fix": seeds([run.score.wrong_fixes for run in runs]),
        "runs beyond protection": seeds([run.score.unprotected for run in runs]),
        "runs not holding": seeds([not run.holding.met for run in runs]),
        "holding from, s": spread([run.settled_s for run in runs]),
        "distances, mm RMS": spread([run.holding.distance_m for run in runs], 1e3),
        "pointing, ″ RMS": spread([run.holding.pointing_rad for run in runs], ARCSEC_PER_RAD),
        "thrust in all, mm/s": spread([run.fuel_m_s[0] for run in runs], 1e3),
        f"thrust in the last {HOLDING_S} s, mm/s": spread([run.fuel_m_s[1] for run in runs], 1e3),
        "torque in all, N·m·s": spread([run.spin_n_m_s[0] for run in runs]),
        f"torque in the last {HOLDING_S} s, N·m·s": spread([run.spin_n_m_s[1] for run in runs]),
        "events": dict(sum((run.events for run in runs), Counter[str]())),
    }
    print(f"{case}, {len(runs)} seeds", *(f"  {key}: {value}" for key, value in lines.items()), sep="\n", flush=True)


def main(*counts: str) -> None:
    with ProcessPoolExecutor() as pool:
        for case, count in zip(CASES, map(int, counts or (100, 20, 5)), strict=False):
            if count:
                report(case, list(pool.map(outcome, [case] * count, range(count))))


if __name__ == "__main__":
    main(*sys.argv[1:])
