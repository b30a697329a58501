"""Each way in which an orbit or an aid can differ from the formation file, denied and declared. Each seed has another
craft and size; of every four, one flight is a pair, one is in deep space unless the kind needs an orbit, and in one
the craft only turn steadily, at 1 mrad/s, so that a latency is no more than a mounting error.

usage: python -m benchmarks.aids [SEEDS [FIRST_SEED [KIND...]]]
"""

import sys
from concurrent.futures import ProcessPoolExecutor
from typing import Any, NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from aff_ground import Flight, fly
from aff_ground.offline.scoring import Score
from simulator import Scenario, load_scenario

SECONDS, SETTLED_S = 200, 120


class Kind(NamedTuple):
    changes: dict[str, Any]
    guilty: tuple[str, ...] = ()  # what a key that is named must begin with
    must_be_named: bool = False


def kinds(seed: int) -> dict[str, Kind]:
    random, names = np.random.default_rng(seed), "AB" if seed % 4 == 3 else "ABC"
    craft, size, sign = names[seed % len(names)], float(np.exp(random.uniform(-0.7, 0.7))), int(random.choice([-1, 1]))
    way = (way := random.normal(size=3)) / np.linalg.norm(way)
    square = (np.eye(3)[seed % 3] * sign * np.pi / 2).tolist()

    def each(key: str, value: Any) -> dict[str, Any]:
        return {key.format(name): value for name in names}

    def keys(key: str) -> tuple[str, ...]:
        return tuple(each(f"craft.{{}}.{key}", None))

    tracker, own = "formation.craft.{}.star_tracker", f"craft.{craft}"
    drifts = {f"craft.{name}.gyro_drift_rad_s2": (7e-8 * size * random.normal(size=3)).tolist() for name in names}
    move = {
        f"{own}.moves": [{"at_s": 60, "duration_s": 20, "by_m": (0.4 * size * way).tolist()}],
        f"{own}.thrust_n": 10,
    }
    return {
        "clean": Kind({}),
        "orbit-of-date": Kind({"errors.orbit_turned_rad": (6e-3 * size * way).tolist()}, ("orbit",)),
        "orbit-3-s-off": Kind({"errors.orbit_late_s": 3 * size * sign}, ("orbit",)),
        "orbit-minutes-off": Kind({"errors.orbit_late_s": 120 * size * sign}, ("orbit",), True),
        "late-trackers": Kind(
            each("craft.{}.tracker_latency_s", 0.25 * size), keys("star_tracker.latency_s"), seed % 4 != 1
        ),
        "trackers-own-clock": Kind(each("craft.{}.tracker_offset_s", 0.37 * size)),
        "tracker-askew": Kind(
            {f"{own}.tracker_turned_rad": (8.7e-3 * size * way).tolist()}, (f"{own}.star_tracker.mounting",), True
        ),
        "tracker-turned": Kind(
            {f"{own}.tracker_turned_rad": square if seed % 2 else (size * way).tolist()},
            (f"{own}.star_tracker.mounting",),
            True,
        ),
        "gyro-scale": Kind(each("craft.{}.gyro_scale", 1e-3 * size * sign), keys("gyro.scale_sigma")),
        "gyro-warming": Kind(drifts, keys("gyro.bias_")),
        "thrust-reversed": Kind(move | {f"{own}.thrust_reversed": True}, (f"{own}.thrust",), True),
        "declared-orbit": Kind({"formation.orbit.position_sigma_m": 3e4 * size}),
        "declared-latency": Kind(each(f"{tracker}.latency_s", 0.25 * size)),
        "declared-mounting": Kind(
            {f"{tracker.format(craft)}.mounting_xyzw": Rotation.from_rotvec(size * way).as_quat().tolist()}
        ),
        "declared-alignment": Kind({f"{tracker.format(craft)}.alignment_sigma_rad": 8.7e-3 * size}),
        "declared-scale": Kind(each("formation.craft.{}.gyro.scale_sigma", 1e-3 * size)),
        "declared-wander": Kind(each("formation.craft.{}.gyro.bias_time_s", 600 * size)),
    }


def scenario_of(kind: str, seed: int) -> Scenario:
    table = load_scenario("orbiting").model_dump()
    if seed % 4 == 3:
        del table["craft"]["C"], table["formation"]["craft"]["C"]
        table["craft"]["A"]["attitude_rad"], table["craft"]["B"]["attitude_rad"] = (0.0, 0.0, 0.0), (np.pi, 0.0, 0.0)
    if seed % 4 == 2 and "orbit" not in kind:
        table["formation"]["orbit"] = None
    for flight in table["craft"].values() if seed % 4 == 1 else ():
        flight |= {"nod": None, "attitude_rate_rad_s": (1e-3, 0.0, 0.0)}
    return Scenario.model_validate(table).changed({"seed": seed, "epochs": SECONDS} | kinds(seed)[kind].changes)


class Outcome(NamedTuple):
    settled: Score  # from SETTLED_S on
    right: bool  # what must be named is, at the end; and nothing stands where nothing is wrong
    innocent: bool  # a key was named that was right, at any time
    ever_unsafe: bool
    warned_s: float


def judged(flight: Flight, kind: Kind, settled_s: float = SETTLED_S) -> Outcome:
    time_s = np.array([(each.time_ns - flight.estimates[0].time_ns) / 1e9 for each in flight.estimates])
    first, last = int(np.searchsorted(time_s, settled_s)), flight.estimates[-1].warnings
    warned = [k for k, estimate in enumerate(flight.estimates) if estimate.warnings]
    named = {warning.key for k in warned for warning in flight.estimates[k].warnings if warning.key}
    right = all(warning.key.startswith(kind.guilty) for warning in last) and (bool(last) or not kind.must_be_named)
    return Outcome(
        Flight(flight.scenario, flight.truths[first:], flight.estimates[first:]).score,
        right and bool(kind.guilty or not warned),
        any(not key.startswith(kind.guilty) for key in named),
        bool((flight.errors.wrong_fix | flight.errors.unprotected).any()),
        time_s[warned[0]] if warned else np.nan,
    )


def outcome(kind: str, seed: int) -> Outcome:
    return judged(fly(scenario_of(kind, seed)), kinds(seed)[kind])


def main(count: int = 20, first: int = 0, *chosen: str) -> None:
    seeds = range(int(first), int(first) + int(count))
    print(
        f"| | right result | an innocent key named | unsafe after {SETTLED_S} s | unsafe before | median warning, s "
        "| error ÷ sigma | seeds that fall short |"
    )
    print("|" + " --- |" * 8)
    with ProcessPoolExecutor() as pool:
        for kind in chosen or kinds(0):
            outcomes, total = list(pool.map(outcome, [kind] * len(seeds), seeds)), Score()
            scores, right, innocent, ever, warned_s = zip(*outcomes, strict=True)
            for score in scores:
                total.merge(score)
            unsafe = [score.wrong_fixes + score.unprotected > 0 for score in scores]
            short = [seed for seed, *flags in zip(seeds, right, innocent, unsafe, strict=True) if flags != [1, 0, 0]]
            ratios = ", ".join(f"{total.rms_ratio('fixed', key):.2f}" for key in ("position_m", "attitude_rad"))
            median = f"{np.nanmedian(warned_s):.0f}" if np.isfinite(warned_s).any() else ""
            cells = (*map(sum, (right, innocent, unsafe, ever)), median, ratios, " ".join(map(str, short[:8])))
            print(f"| {kind} | {' | '.join(map(str, cells))} |", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
