"""The start, over many designs, against each one's linear covariance bound.

usage: python -m benchmarks.designs [COUNT [FIRST_SEED]]     # drawn at random
       python -m benchmarks.designs SCENARIO...
"""

import sys
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass

import numpy as np

from aff_ground import fly
from aff_ground.offline.threads import one_blas_thread
from aff_ground.studies.covariance import covariance
from aff_ground.tables.poses import Poses
from benchmarks.drawing import drawn
from simulator import Scenario, load_scenario

_TRUE_EVENTS = ("acquired", "unsolved", "fix")  # with no fault, any other is false
_SIGMA_FACTOR = 1.5


@dataclass(frozen=True)
class Outcome:
    description: str
    nods: bool
    fix_epoch: float
    bound_epoch: float
    allowed_epoch: float
    sigma_ratio: float  # the last epoch's largest position sigma ÷ the bound's
    unsafe_rows: int  # wrongly fixed, or beyond a protection level
    worst_sigmas: float
    resets: int
    warned: bool
    false_events: int

    @property
    def quiet(self) -> bool:
        return not self.resets and not self.warned and self.false_events <= 1

    @property
    def prompt(self) -> bool:
        return self.fix_epoch <= self.allowed_epoch and self.sigma_ratio <= _SIGMA_FACTOR


def outcome(scenario: Scenario) -> Outcome:
    flight, formation = fly(scenario), scenario.formation
    with one_blas_thread():
        bound = covariance(Poses.of(formation.names, flight.truths), formation, "float")
    bound_epoch = np.inf if bound.earliest_fix_epoch is None else bound.earliest_fix_epoch
    span_m = np.ptp(formation.craft["A"].receivers, axis=0).max()
    averaging = 0 if formation.crafts_with("star_tracker") else (formation.signal.range_sigma_m / span_m / 0.2) ** 2
    score, kinds = flight.score, [event.kind for event in flight.events]
    return Outcome(
        scenario.description,
        any(craft.nod for craft in scenario.craft.values()),
        np.inf if score.first_fix_epoch is None else score.first_fix_epoch,
        bound_epoch,
        2 * bound_epoch + 30 + averaging,
        flight.estimates[-1].position_sigma_m.max() / bound.estimates[-1].position_sigma_m.max(),
        score.wrong_fixes + score.unprotected,
        score.worst_sigmas,
        kinds.count("reset"),
        any(estimate.warnings for estimate in flight.estimates),
        sum(kind not in (*_TRUE_EVENTS, "reset") for kind in kinds),
    )


def _outcome_of(source: int | str) -> Outcome:
    return outcome(drawn(source) if isinstance(source, int) else load_scenario(source))


def main(*arguments: str) -> int:
    sources: list[int | str] = list(arguments)
    if all(argument.isdigit() for argument in arguments):
        count, first = (*map(int, arguments), *(300, 0)[len(arguments) :])
        sources = list(range(first, first + count))
    outcomes = []
    with ProcessPoolExecutor() as pool:
        for source, found in zip(sources, pool.map(_outcome_of, sources), strict=True):
            outcomes.append(found)
            if found.unsafe_rows or not found.quiet or (found.nods and not found.prompt):
                print(f"{source}: {found}", flush=True)
    nodding = [found for found in outcomes if found.nods]
    unsafe = sum(found.unsafe_rows > 0 for found in outcomes)
    quiet, prompt = np.mean([found.quiet for found in outcomes]), 1.0
    worst = max(found.worst_sigmas for found in outcomes)
    print(f"{len(outcomes)} designs: {unsafe} unsafe, {quiet:.1%} quiet, at worst {worst:.1f} sigma")
    if nodding:
        prompt = float(np.mean([found.prompt for found in nodding]))
        lag = np.percentile([found.fix_epoch - found.bound_epoch for found in nodding], [50, 90], method="higher")
        print(f"{len(nodding)} nod: {prompt:.1%} prompt; epochs after the bound, median {lag[0]:g} and 90% {lag[1]:g}")
    return int(unsafe > 0 or quiet < 0.98 or prompt < 0.95)


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
