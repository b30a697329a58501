"""The controller's goals, by the truth: stars, a wide turn, stations in orbit, and failed actuators.

usage: python -m benchmarks.goals [SEEDS [CASE...]]
"""

import itertools
import math
import sys
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from typing import Any

import numpy as np

from aff_ground import Flight, fly
from aff_ground.offline.holding import misses_of
from aff_ground.offline.scoring import ARCSEC_PER_RAD
from aff_onboard import Mode
from aff_onboard.control.goal import Goal
from simulator import load_scenario
from simulator.motion.gravity import Gravity
from simulator.motion.starts import orbit_axes

Figures = dict[str, float]
_ORBIT_S, _SETTLING_S, _FAILS_AT_S = 5670, 1500, 1500
PAIR = {
    "craft.B.position_rtn_m": [0, -150, 0],
    "craft.B.random_start": None,
    "formation.craft.B.control.station_m": [0, -150, 0],
    "interval_s": 5,
    "epochs": (3 * _ORBIT_S + _SETTLING_S) // 5,
}
_HEAVY = {"mass_kg": 250, "thrust_n": 2e-3}
HEAVY_PAIR = {  # with the paper's mass and thrusters, and no navigation
    **{
        f"{place}.{key}": value
        for n in "AB"
        for place in (f"craft.{n}", f"formation.craft.{n}.control")
        for key, value in _HEAVY.items()
    },
    **{"craft.A.drag_n": 0, "craft.B.drag_n": 2.5e-4, "formation.craft.A.navigation": None},
}


def _integrity(flight: Flight) -> Figures:
    first = flight.score.first_fix_epoch or 0
    return {
        "epochs unfixed after the first fix": sum(set(e.modes) != {Mode.FIXED} for e in flight.estimates[first:]),
        "wrong fixes, rows unprotected": flight.score.wrong_fixes + flight.score.unprotected,
        "epochs in `safe`": sum(any(a.step == "safe" for a in answers.values()) for answers in flight.answers),
    }


def _visits(flight: Flight) -> Figures:
    figures: Figures = {}
    for visit in flight.visits:
        scales = {
            "settle_s": 1,
            "normal_rad": ARCSEC_PER_RAD,
            "distance_m": 1e3,
            "path_difference_m": 1e2,
            "fuel_m_s": 1e3,
        }
        for (key, scale), label in zip(
            scales.items(), ("settled, s", "normal, ″", "distances, mm", "path, cm", "fuel, mm/s"), strict=True
        ):
            figures[f"{visit.name}: {label}"] = scale * (math.inf if (value := getattr(visit, key)) is None else value)
    return figures | _integrity(flight)


def stars(seed: int) -> Figures:
    return _visits(fly(load_scenario("interferometer").changed({"seed": seed})))


def turn(seed: int) -> Figures:
    """By 30°, toward any side. The least time is that of the farthest craft from the axis, at full thrust."""
    side_rad = np.random.default_rng(seed).uniform(0, math.tau)
    side = np.array([math.cos(side_rad), 0, math.sin(side_rad)])
    target = (math.cos(math.pi / 6) * np.eye(3)[1] + side / 2).tolist()
    scenario = load_scenario("interferometer").changed({"seed": seed, "programme": [{"name": "30°", "target": target}]})
    flight, craft = fly(scenario), scenario.craft["A"]
    arms_m = flight.truths[0].position_m - flight.truths[0].position_m.mean(axis=0)
    least_s = 2 * math.sqrt(np.abs(arms_m @ side).max() * math.pi / 6 * craft.mass_kg / craft.thrust_n)
    begun = next(k for k, answers in enumerate(flight.answers) if all(a.step == "hold" for a in answers.values()))
    misses = misses_of(flight.truths[begun:], Goal.of(scenario.formation), "free")
    return _visits(flight) | {
        "settled ÷ least time": (flight.visits[0].settle_s or math.inf) / least_s,
        "distances while turning, mm": 1e3 * np.abs(misses.distance_m).max(),
        "pointing while turning, ″": ARCSEC_PER_RAD * misses.pointing_rad.max(),
    }


def pair(changes: dict[str, Any], seed: int) -> Figures:
    scenario = load_scenario("rendezvous").changed(PAIR | changes | {"seed": seed})
    flight, first, dt_s = fly(scenario), round(_SETTLING_S / scenario.interval_s), scenario.interval_s
    (one, other), truths = scenario.craft.values(), flight.truths[first:]
    orbit = np.array([truth.orbit for truth in truths])
    axes, pull = orbit_axes(orbit), Gravity(scenario.formation.orbit).acceleration_m_s2
    station_m = -150 * axes[:, 1]
    needed_m_s2 = np.diff(station_m, 2, axis=0) / dt_s**2 - (pull(orbit[:, 0] + station_m) - pull(orbit[:, 0]))[1:-1]
    needed_m_s2 = np.matvec(axes[1:-1], needed_m_s2) + np.eye(3)[1] * (other.drag_n - one.drag_n) / one.mass_kg
    spent_m_s = (
        sum(np.abs(a.force_n).sum() for each in flight.answers[first:] for a in each.values()) * dt_s / one.mass_kg
    )
    everywhere_m = np.array([truth.position_m[1] for truth in flight.truths])
    return {
        "distance, mm, from the start": 1e3 * np.abs(np.linalg.norm(everywhere_m, axis=1) - 150).max(),
        "distance, mm, for three orbits": 1e3 * np.abs(np.linalg.norm(everywhere_m[first:], axis=1) - 150).max(),
        "off the station, mm": 1e3 * np.linalg.norm(everywhere_m[first:] - station_m, axis=1).max(),
        "fuel of both, mm/s": 1e3 * spent_m_s,
        "fuel ÷ demand": spent_m_s / (np.abs(needed_m_s2).sum() * dt_s),
    } | _integrity(flight)


def rendezvous(seed: int) -> Figures:
    flight = fly(scenario := load_scenario("rendezvous").changed({"seed": seed}))
    busy = [k for k, answers in enumerate(flight.answers) if any(a.step != "hold" for a in answers.values())]
    misses = misses_of(flight.truths, Goal.of(scenario.formation), "orbit")
    spent_n = sum(np.abs(a.force_n).sum() for each in flight.answers for a in each.values())
    return {
        "holding from, s": (busy[-1] + 1) * scenario.interval_s,
        "overshoot, mm": -1e3 * misses.distance_m.min(),
        "distance in the last 600 s, mm": 1e3 * np.abs(misses.distance_m[-300:]).max(),
        "pointing in the last 600 s, ″": ARCSEC_PER_RAD * misses.pointing_rad[-300:].max(),
        "fuel of both, m/s": spent_n * scenario.interval_s / scenario.craft["A"].mass_kg,
    } | _integrity(flight)


def failure(key: str, gain: float, seed: int) -> Figures:
    """One axis of one craft of `tumble`: from the start for an odd seed, and from later for an even one."""
    name, axis = list(itertools.product("ABC", range(3)))[seed % 9]
    at_s, gains = _FAILS_AT_S * (seed % 2 == 0), [gain if k == axis else 1.0 for k in range(3)]
    fault = {"kind": "actuator", "craft": name, "at_s": at_s, key: gains}
    flight = fly(load_scenario("tumble").changed({"seed": seed, "faults": [fault]}))
    blamed = [{n for n, answer in answers.items() if "actuator" in answer.cause} for answers in flight.answers]
    named = next((k for k, names in enumerate(blamed) if name in names), None)
    rates_rad_s = [np.linalg.norm(truth.angular_rate_rad_s["ABC".index(name)]) for truth in flight.truths]
    is_right = named is not None and f" {'uvw'[axis]} " in flight.answers[named][name].cause
    return {
        "named, with its axis": is_right,
        "named after, s": math.nan if named is None else 2 * named - at_s,
        "other craft blamed": len(set().union(*blamed) - {name}),
        "turn rate gained, °/s": math.degrees(max(rates_rad_s[at_s // 2 :]) - rates_rad_s[at_s // 2]),
    }


CASES: dict[str, Callable[[int], Figures]] = {
    "stars": stars,
    "turn": turn,
    "pair": partial(pair, {}),
    "heavy-pair": partial(pair, HEAVY_PAIR),
    "rendezvous": rendezvous,
    "torque-reversed": partial(failure, "torque_gain", -1.0),
    "torque-dead": partial(failure, "torque_gain", 0.0),
    "thrust-reversed": partial(failure, "thrust_gain", -1.0),
}


def main(seeds: str = "20", *cases: str) -> None:
    with ProcessPoolExecutor() as pool:
        for case in cases or CASES:
            runs = list(pool.map(CASES[case], range(int(seeds))))
            print(f"{case}, {seeds} seeds: least, median, most")
            for key in runs[0]:
                spread = np.nanquantile([float(run[key]) for run in runs], [0, 0.5, 1], method="nearest")
                print(f"  {key}: {', '.join(f'{value:.4g}' for value in spread)}", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
