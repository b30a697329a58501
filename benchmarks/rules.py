"""What each fault rule buys: the random-fault campaign, with one rule at a time switched off.

usage: python -m benchmarks.rules [SEEDS [FIRST_SEED [RULE...]]]

A run in which a rule never acts is the same without it, so only the others are flown again.
"""

import sys
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack
from pkgutil import resolve_name
from unittest.mock import patch

import numpy as np

from aff_ground import fly
from simulator import load_scenario

_DIAGNOSIS, _LADDER = "coupled.faults.diagnosis", "coupled.faults.manoeuvres.Ladder"
# Where each rule is, and what it would answer if it never acted.
RULES = {
    "frozen channels": ("model.health.Health._repeated", lambda _, values: np.zeros(values.shape, dtype=bool)),
    "a short window cannot outvote": ("coupled.starting.start.Start.disputed", lambda *_: None),
    "weigh down a suspect range": ("coupled.weighting.suspect_factors", lambda *_: None),
    "no start near a fold": ("start.refining._near_a_fold", lambda _, sigma, *__: np.zeros(len(sigma), dtype=bool)),
    "blank gross ranges": ("start.cold_start.without_gross_errors", lambda _, range_m, __: range_m),
    "take back innocent rows": ("algebra.screening._with_innocent", lambda *arguments: arguments[4]),
    "leave out rivals": ("algebra.screening._rivals", lambda _, rejected: np.zeros_like(rejected)),
    "search for slips": ("coupled.faults.diagnosis.find_slips", lambda *_: None),
    "slips of one cause": ("coupled.faults.slips._jumps_of_one_cause", lambda *_: []),
    "gentle manoeuvre with slips": (f"{_DIAGNOSIS}._gentle_manoeuvre", lambda *_: None),
    "rivals of a few slips": (f"{_DIAGNOSIS}._rival_manoeuvre", lambda *_: None),
    "odd jumps in a manoeuvre": (f"{_DIAGNOSIS}._are_half_cycles", lambda *_: True),
    "motion rows together": ("algebra.screening.Solution.fails_jointly", lambda *_: False),
    "an ordinary manoeuvre": ("coupled.faults.manoeuvres._moves_ordinarily", lambda *_: True),
    "unseen manoeuvres": ("coupled.faults.hidden_steps.HiddenSteps.error", lambda _, gain: np.zeros(len(gain))),
    "hidden slips": ("coupled.exclusion.Exclusion.of_hidden_slips", lambda _, fit: fit),
    "a manoeuvre must move": (f"{_LADDER}._is_needed", lambda *_: True),
    "widen when unwatched": (f"{_LADDER}.unwatched", lambda _, level: level),
    "release distances": ("coupled.belief.Belief.releasing_distances", lambda belief: belief),
    "release clocks": ("coupled.belief.Belief.releasing_clocks", lambda belief: belief),
    "a lagging prediction": ("coupled.faults.motion_monitor.MotionMonitor.lags", lambda *_: False),
    "unwatched thrust": ("model.motion.Motion._thrust_m_s2", lambda _, manoeuvre_m_s2, __: manoeuvre_m_s2),
    "blind turns": ("coupled.weighting.blind_turn_allowance", lambda *_: None),
    "lasting acceleration": ("coupled.process_noise.ProcessNoise._lasting_factor", lambda _, a, *__: np.ones_like(a)),
    "float separation": ("coupled.faults.monitors.Monitors.hidden_error", lambda monitors: monitors.hidden.error),
    "pull of the ranges": ("coupled.faults.range_monitor.RangeMonitor.pulled", lambda *_: None),
    "biased ranges": ("coupled.faults.range_monitor.RangeMonitor.ranges_are_biased", lambda *_: False),
    "hopeless float solution": ("coupled.fixing.Fixer._is_hopeless", lambda *_: False),
}
COLUMNS = "wrong fix", "unprotected", "over 6 sigma", "rows fixed", "rows none"


def _same(first: object, second: object) -> bool:
    if isinstance(first, np.ndarray):
        return np.array_equal(first, second, equal_nan=True)
    return first is second or (isinstance(first, bool | float | list) and len(np.shape(first)) < 2 and first == second)


def flown(seed: int, off: str | None) -> tuple[np.ndarray, set[str]]:
    """A run's counts, and the rules that acted in it."""
    acted = set()

    def watched(name: str, rule: object, idle: object) -> object:
        def watcher(*arguments: object) -> object:
            answer = rule(*arguments)
            if name not in acted and not _same(answer, idle(*arguments)):
                acted.add(name)
            return answer

        return watcher

    with ExitStack() as stack:
        for name, (place, idle) in RULES.items():
            target = f"aff_onboard.estimation.{place}"
            if off in (None, name):
                stand_in = watched(name, resolve_name(target), idle) if off is None else lambda *a, f=idle: f(*a)
                stack.enter_context(patch(target, stand_in))
        score = fly(load_scenario("nodding").changed({"seed": seed, "epochs": 150, "random_faults": 6})).score
    failures = score.wrong_fixes > 0, score.unprotected > 0, score.worst_sigmas > 6
    return np.array([*failures, *(score.mode_counts.get(mode, 0) for mode in ("fixed", "none"))]), acted


def main(count: int = 1000, first: int = 0, *names: str) -> None:
    seeds = range(int(first), int(first) + int(count))
    print(f"| switched off | acts in | {' | '.join(COLUMNS)} |\n|{' --- |' * (len(COLUMNS) + 2)}")
    with ProcessPoolExecutor() as pool:
        runs = dict(zip(seeds, pool.map(flown, seeds, [None] * len(seeds), chunksize=8), strict=True))
        print(f"| nothing | {len(seeds)} | {' | '.join(map(str, sum(counts for counts, _ in runs.values())))} |")
        for name in names or RULES:
            own = [seed for seed in seeds if name in runs[seed][1]]
            again = pool.map(flown, own, [name] * len(own))
            change = sum((counts - runs[seed][0] for seed, (counts, _) in zip(own, again, strict=True)), np.zeros(5))
            print(f"| {name} | {len(own)} | {' | '.join(f'{value:+.0f}' for value in change)} |", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
