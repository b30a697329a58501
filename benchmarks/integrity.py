"""Integrity campaigns beyond the paper's design and the usual faults.

usage: python -m benchmarks.integrity CAMPAIGN [COUNT [FIRST_SEED [WORKERS [JOURNAL]]]]

  designs   drawn designs, with six random faults each
  restarts  a slip while the filter is down
  slips     two slips in one epoch of a manoeuvre (a known limit: some runs fail)
  deaf      an unreported manoeuvre while the craft's receivers are out (the same)

Runs that are in the JOURNAL are not flown again. It cannot tell that the source has changed: then start a new one.
"""

import sys
from collections.abc import Iterator
from contextlib import closing
from dataclasses import asdict
from itertools import permutations
from pathlib import Path
from typing import Any

import numpy as np

from aff_ground import Flight, fly
from aff_ground.offline.scoring import Score
from aff_ground.offline.threads import one_blas_thread
from aff_ground.studies.journal import Journal
from aff_ground.studies.workers import completed
from aff_onboard import make_estimator
from aff_onboard.estimation.snapshot import restore_snapshot, take_snapshot
from benchmarks.drawing import drawn, with_imperfect_sensors
from simulator import Scenario, World, load_scenario

EPOCHS, FAULTS = 150, 6
MOST_UNPROTECTED_SHARE = 3e-4  # of the runs
_FIXED_BY_S = {"still": 160, "nodding": 40, "orbiting": 20}
_AFTER_S, _REPORT_EVERY = 30, 250


def faulty(seed: int) -> Scenario:
    return with_imperfect_sensors(drawn(seed)).changed({"epochs": EPOCHS, "random_faults": FAULTS})


def with_faults(seed: int) -> Flight:
    return fly(faulty(seed))


def with_a_slip_while_down(seed: int) -> Flight:
    """On one channel or one receiver, of up to three cycles, in a gap of 1 to 100 s. Half are of a drawn design."""
    random = np.random.default_rng([seed, 0xD0])
    name = str(random.choice(list(_FIXED_BY_S)))
    flown = with_imperfect_sensors(drawn(seed)) if seed % 2 else load_scenario(name)
    down, gap = _FIXED_BY_S[name] + int(random.integers(60)), round(100 ** random.random())
    receiver, transmitter = random.permutation(flown.formation.names)[:2].tolist()
    slip: dict[str, Any] = {"kind": "slip", "at_s": down + 0.5 * (gap - 1), "receiver": receiver}
    slip |= {"rx_antenna": int(random.integers(3)) + 1, "cycles": int(random.choice([-3, -2, -1, -1, 1, 1, 2, 3]))}
    slip |= {"transmitter": transmitter} if random.random() < 0.5 else {}
    flown = flown.changed({"seed": seed, "epochs": down + gap + _AFTER_S, "faults": [slip]})
    truths, epochs = zip(*World(flown), strict=True)
    first, second = make_estimator(flown.formation), make_estimator(flown.formation)
    with one_blas_thread():
        for epoch in epochs[:down]:
            first.step(epoch)
        restore_snapshot(second, take_snapshot(first))
        second.resume()
        return Flight(flown, list(truths[down + gap :]), [second.step(epoch) for epoch in epochs[down + gap :]])


def with_two_slips_in_a_manoeuvre(seed: int) -> Flight:
    """Unflagged, of half a cycle or one, and in one epoch, just after `nodding` has fixed."""
    random, flown = np.random.default_rng([seed, 7]), load_scenario("nodding")
    names, at_s = flown.formation.names, 20 + int(random.integers(4))
    channels = [
        {"receiver": receiver, "transmitter": transmitter, "rx_antenna": antenna}
        for receiver, transmitter in permutations(names, 2)
        for antenna in (1, 2, 3)
    ]
    slips = [
        {"kind": "slip", "at_s": at_s, "cycles": float(random.choice([0.5, -0.5, 0.5, -0.5, 1, -1]))} | channels[k]
        for k in random.choice(len(channels), 2, replace=False)
    ]
    duration_s = random.uniform(6, 20)
    from_s = at_s - random.uniform(0, min(duration_s, 9))
    manoeuvre = _manoeuvre(random, str(random.choice(names)), from_s, duration_s)
    return fly(flown.changed({"seed": seed, "epochs": at_s + 12, "faults": [*slips, manoeuvre]}))


def with_a_deaf_manoeuvre(seed: int) -> Flight:
    """It begins in an outage of 8 to 30 s, through which the others still hear the craft."""
    random, flown = np.random.default_rng([seed, 9]), load_scenario("nodding")
    craft, at_s, out_s = str(random.choice(flown.formation.names)), 22, int(random.integers(8, 31))
    outage = {"kind": "outage", "at_s": at_s, "duration_s": out_s, "receiver": craft}
    manoeuvre = _manoeuvre(random, craft, at_s + random.uniform(0, out_s), random.uniform(6, 20))
    return fly(flown.changed({"seed": seed, "epochs": at_s + out_s + _AFTER_S, "faults": [outage, manoeuvre]}))


def _manoeuvre(random: np.random.Generator, craft: str, at_s: float, duration_s: float) -> dict[str, Any]:
    by = {"by_m": random.normal(0, 0.1, 3).tolist(), "by_rad": random.normal(0, 0.02, 3).tolist()}
    return {"kind": "manoeuvre", "craft": craft, "at_s": at_s, "duration_s": duration_s} | by


CAMPAIGNS = {
    "designs": with_faults,
    "restarts": with_a_slip_while_down,
    "slips": with_two_slips_in_a_manoeuvre,
    "deaf": with_a_deaf_manoeuvre,
}


def _scored(campaign: str, seed: int) -> dict[str, Any]:
    flight = CAMPAIGNS[campaign](seed)
    return asdict(flight.score) | {"design": flight.scenario.description}


def _results(
    campaign: str, seeds: range, workers: int | None, path: str | None
) -> Iterator[tuple[int, dict[str, Any]]]:
    with closing(Journal(Path(path) if path else None)) as journal:
        earlier = {seed: result for (case, seed), result in journal.earlier() if case == campaign and seed in seeds}
        yield from earlier.items()
        jobs = ((seed, (campaign, seed)) for seed in seeds if seed not in earlier)
        for seed, result in completed(_scored, jobs, workers, None):
            journal.add((campaign, seed), result)
            yield seed, result


def main(
    campaign: str, count: int = 10_000, first: int = 0, workers: int | None = None, journal: str | None = None
) -> int:
    total, wrong, unprotected = Score(), 0, 0
    for done, (seed, result) in enumerate(_results(campaign, range(first, first + count), workers, journal), 1):
        design = result.pop("design")
        total.merge(score := Score(**result))
        wrong, unprotected = wrong + bool(score.wrong_fixes), unprotected + bool(score.unprotected)
        if score.wrong_fixes or score.unprotected:
            rows = f"{score.wrong_fixes} rows wrongly fixed, {score.unprotected} beyond protection"
            print(f"seed {seed}: {rows}; {design}", flush=True)
        if done % _REPORT_EVERY == 0:
            print(f"{done} of {count} flown", file=sys.stderr, flush=True)
    ratios = ", ".join(f"{total.rms_ratio('fixed', key):.2f}" for key in ("position_m", "attitude_rad"))
    print(f"{count} runs: {wrong} with a wrong fix, {unprotected} beyond a protection level")
    print(f"fixed {total.fixed_share:.1%} of the time, with error ÷ sigma {ratios}; at worst {total.worst_sigmas:.0f}")
    return int(wrong > 0 or unprotected > MOST_UNPROTECTED_SHARE * count)


if __name__ == "__main__":
    if len(sys.argv) < 2 or sys.argv[1] not in CAMPAIGNS:
        sys.exit(__doc__)
    sys.exit(main(sys.argv[1], *map(int, sys.argv[2:5]), *sys.argv[5:6]))
