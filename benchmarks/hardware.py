"""Each way in which a bench can differ from its formation file, on other craft and at other sizes for each seed.

usage: python -m benchmarks.hardware [SEEDS [FIRST_SEED [KIND...]]]
"""

import sys
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import numpy as np

from aff_ground import Flight, fly
from aff_ground.offline.scoring import Score
from simulator import load_scenario

EPOCHS = 160


def kinds(seed: int) -> dict[str, tuple[dict[str, Any], tuple[str | None, str] | None]]:
    """The scenario's changes, and the craft (None for any) and key that must be named at the end."""
    random = np.random.default_rng(seed)
    craft, later, size = "ABC"[seed % 3], "BC"[seed % 2], float(np.exp(random.uniform(-0.7, 0.7)))
    sign, signal = int(random.choice([-1, 1])), "formation.signal"
    return {
        "denied-cables": ({"errors.line_bias_sigma_m": 0.5 * size}, (None, "signal.line_bias_sigma_m")),
        "declared-cables": ({f"{signal}.line_bias_sigma_m": 0.5 * size}, None),
        "range-biases": ({f"{signal}.range_bias_sigma_m": 0.07 * size}, None),
        "cautious-range-bias": ({f"{signal}.range_bias_sigma_m": 0.1 * size, "errors.range_bias_sigma_m": 0}, None),
        "denied-range-bias": ({"errors.range_bias_sigma_m": 0.03 * size}, (None, "signal.range_bias_sigma_m")),
        "surveyed": ({f"{signal}.antenna_sigma_m": 0.001 * size}, None),
        "different-rates": ({"interval_s": 0.2, f"craft.{craft}.every": 2 + seed % 5}, None),
        "tags-apart": ({f"craft.{later}.sample_offset_s": 1e-5 * size**6}, None),
        "own-clocks": ({"errors.clock_offset_m": 3e5 * size, f"craft.{later}.velocity_m_s": [0.1, 0.1, 0]}, None),
        "seconds-off": ({f"craft.{craft}.tag_error_epochs": sign * (1 + seed % 4)}, (craft, "")),
        "swapped-cables": ({f"craft.{craft}.swapped_receivers": [2, 2 + sign]}, (craft, f"craft.{craft}.receivers")),
        "wrong-wavelength": ({"errors.wavelength_m": 0.01 * (1 + sign * 1.4e-3 * size)}, ("", "signal.wavelength_m")),
        "range-drifts": ({f"craft.{craft}.range_drift_m_s": sign * 2e-3 * size}, (craft, "signal.range_drift_m_s")),
        "understated-noise": ({"errors.range_sigma_m": 0.04 * size}, ("", "signal.range_sigma_m")),
        "noisy-phases": ({"errors.phase_sigma_m": 5e-5 * size}, ("", "signal.phase_sigma_m")),
    }


def flown(kind: str, seed: int) -> Flight:
    return fly(load_scenario("nodding").changed({"seed": seed, "epochs": EPOCHS} | kinds(seed)[kind][0]))


def outcome(kind: str, seed: int) -> tuple[Score, bool, bool]:
    """The score; whether just the right thing was named; and whether a row was wrong or unprotected after a warning."""
    flight, wanted = flown(kind, seed), kinds(seed)[kind][1]
    warned = next((k for k, estimate in enumerate(flight.estimates) if estimate.warnings), EPOCHS)
    last = flight.estimates[-1].warnings
    named = (
        warned == EPOCHS
        if wanted is None
        else bool(last) and all(w.key == wanted[1] and wanted[0] in (None, w.craft) for w in last)
    )
    return flight.score, named, bool((flight.errors.wrong_fix | flight.errors.unprotected)[warned:].any())


def main(count: int = 20, first: int = 0, *chosen: str) -> None:
    seeds = range(int(first), int(first) + int(count))
    print(
        "| | right warning, or none | wrong fix | unprotected | either, after a warning | median fix | error ÷ sigma |"
    )
    print("|" + " --- |" * 7)
    with ProcessPoolExecutor() as pool:
        for kind in chosen or kinds(0):
            scores, named, after = zip(*pool.map(outcome, [kind] * len(seeds), seeds), strict=True)
            total = Score()
            for score in scores:
                total.merge(score)
            fix = np.median([np.inf if score.first_fix_epoch is None else score.first_fix_epoch for score in scores])
            mode = "fixed" if total.fixed_share else "float"
            ratios = ", ".join(f"{total.rms_ratio(mode, key):.2f}" for key in ("position_m", "attitude_rad"))
            counts = (
                sum(named),
                sum(s.wrong_fixes > 0 for s in scores),
                sum(s.unprotected > 0 for s in scores),
                sum(after),
            )
            print(f"| {kind} | {' | '.join(map(str, counts))} | {fix:g} | {ratios} |", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
