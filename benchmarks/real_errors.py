"""The errors of two real GPS receivers, laid on nodding craft in many windows and channel orders.

usage: python -m benchmarks.real_errors ERRORS.csv [RUNS [FIRST_SEED]]

The table has a column of times, then 18 of range errors and 18 of phase errors, each scaled to an RMS of 1.
"""

import sys
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np

from aff_ground import Flight
from aff_ground.offline.scoring import Score
from aff_ground.offline.threads import one_blas_thread
from aff_ground.receivers.tuning.tune import tune
from aff_onboard import make_estimator
from simulator import World, load_scenario

EPOCHS, RANGE_M, PHASE_M = 400, 0.01, 1e-4


def flights(path: Path, seed: int) -> tuple[Flight, Flight]:
    """One window, with the file that calls its errors white; and with the one tuned on it, without truth."""
    table, random = np.loadtxt(path, delimiter=",", skiprows=1)[:, 1:], np.random.default_rng(seed)
    errors = table[random.integers(len(table) - EPOCHS) :][:EPOCHS].reshape(EPOCHS, 2, -1)
    errors = errors[..., random.permutation(errors.shape[2])] * random.choice([-1, 1], errors.shape[2])
    quiet = {"errors.range_sigma_m": 0, "errors.phase_sigma_m": 0, "formation.signal.phase_sigma_m": PHASE_M}
    scenario = load_scenario("nodding").changed({"seed": seed, "epochs": EPOCHS} | quiet)
    truths, epochs = map(list, zip(*World(scenario), strict=True))
    for epoch, (of_range, of_phase) in zip(epochs, errors, strict=True):
        epoch.range_m += RANGE_M * of_range
        epoch.phase_cycles += PHASE_M * of_phase / scenario.formation.signal.wavelength_m
    with one_blas_thread():
        filters = [make_estimator(f) for f in (scenario.formation, tune(scenario.formation, epochs, None).formation)]
        return tuple(Flight(scenario, truths, [filter_.step(epoch) for epoch in epochs]) for filter_ in filters)


def outcome(path: Path, seed: int) -> tuple[Score, bool, int, float, int]:
    untuned, tuned = flights(path, seed)
    warned = next((k for k, estimate in enumerate(untuned.estimates) if estimate.warnings), EPOCHS)
    after = int(untuned.errors.unprotected[warned:].sum())
    return tuned.score, any(e.warnings for e in tuned.estimates), untuned.score.wrong_fixes, warned, after


def main(path: str, runs: int = 50, first: int = 0) -> None:
    seeds = range(int(first), int(first) + int(runs))
    with ProcessPoolExecutor() as pool:
        scores, doubted, wrong, warned, after = zip(*pool.map(outcome, [Path(path)] * len(seeds), seeds), strict=True)
    total, fixes = Score(), [np.inf if score.first_fix_epoch is None else score.first_fix_epoch for score in scores]
    for score in scores:
        total.merge(score)
    print(f"tuned: median fix at {np.median(fixes):g} s, never in {fixes.count(np.inf)}; a warning in {sum(doubted)}")
    print(
        f"  {total.wrong_fixes} wrong fixes, {total.unprotected} rows unprotected, worst {total.worst_sigmas:.1f} sigma"
    )
    for mode in ("float", "fixed"):
        ratios = ", ".join(f"{total.rms_ratio(mode, key):.2f}" for key in ("position_m", "attitude_rad"))
        print(f"  {mode}: error ÷ sigma of position and attitude {ratios}")
    print(f"untuned: {sum(wrong)} wrong fixes; warned by epoch {max(warned)}; {sum(after)} rows unprotected after that")


if __name__ == "__main__":
    main(*sys.argv[1:])
