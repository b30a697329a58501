"""Campaigns: seeds × swept scenario values, on local processes or a Dask cluster, resumable from a journal."""

import hashlib
import itertools
import json
import logging
import math
from collections.abc import Callable, Mapping, Sequence
from contextlib import closing
from dataclasses import asdict, astuple, dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
from scipy.special import betaincinv

from aff_ground.offline.holding import Hold, Holding, ends_holding
from aff_ground.offline.loop import controlled, controllers_of, flown, programme_of, with_dynamics
from aff_ground.offline.programme import Visit
from aff_ground.offline.scoring import SCORED, Score, errors_of
from aff_ground.offline.threads import one_blas_thread
from aff_ground.offline.untested import untested_in
from aff_ground.studies.journal import Journal
from aff_ground.studies.shipping import for_a_cluster, for_local_processes
from aff_ground.studies.stanford import Stanford
from aff_ground.studies.workers import completed
from aff_ground.tables.poses import Poses, in_batches
from aff_onboard.control.goal import Goal
from aff_onboard.errors import InputError
from aff_onboard.estimation import make_estimator
from aff_onboard.live.notices import warn_of_untested
from aff_onboard.own.parts import Source, digest_of, is_own, name_of
from simulator.scenario import Scenario

MAX_RUNS = 1_000_000

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Case:
    """The runs of one set of swept values."""

    values: dict[str, Any]
    interval_s: float
    scores: dict[int, Score]  # by seed
    holdings: dict[int, Holding] = field(default_factory=dict)  # likewise, where controllers flew
    stanford: Stanford = field(default_factory=Stanford)  # of all its runs
    parts: dict[str, Any] = field(default_factory=dict)  # the names of what flew it
    visits: dict[int, list[Visit]] = field(default_factory=dict)  # by seed, where there is a programme

    def add(self, seed: int, result: dict[str, Any]) -> None:
        """A result of `score_run`. One from an older journal has no counts for the diagram."""
        if "holding" in result:
            self.holdings[seed] = Holding(**result["holding"])
        if "visits" in result:
            self.visits[seed] = [Visit(**visit) for visit in result["visits"]]
        if "stanford" in result:
            self.stanford.add_run(result["stanford"])
        self.scores[seed] = Score(
            **{key: value for key, value in result.items() if key not in ("holding", "visits", "stanford")}
        )

    def summary(self) -> dict[str, Any]:
        total, runs = Score(), len(self.scores)
        for seed in sorted(self.scores):
            total.merge(self.scores[seed])
        fixes_s = [
            math.inf if s.first_fix_epoch is None else s.first_fix_epoch * self.interval_s for s in self.scores.values()
        ]
        wrong = sorted(seed for seed, score in self.scores.items() if score.wrong_fixes)
        shares = {"median": 0.5, "p95": 0.95, "max": 1.0}
        return {
            "values": self.values,
            **self.parts,
            "runs": runs,
            "fix_s": {name: float(np.quantile(fixes_s, share, method="higher")) for name, share in shares.items()},
            "never_fixed": fixes_s.count(math.inf),
            "fixed_share": total.fixed_share,
            "wrong_fix_seeds": wrong,
            "wrong_fix_rate": len(wrong) / runs,
            "wrong_fix_rate_bound": rate_bound(len(wrong), runs),
            "unprotected": total.unprotected,
            "unprotected_seeds": sorted(seed for seed, score in self.scores.items() if score.unprotected),
            "worst_sigmas": total.worst_sigmas,
            "worst_distance_sigmas": total.worst_distance_sigmas,
            "worst_seed": max(sorted(self.scores), key=lambda seed: self.scores[seed].worst_sigmas),
            "modes": {
                mode: {key: {"rms": total.rms_error(mode, key), "ratio": total.rms_ratio(mode, key)} for key in SCORED}
                for mode in ("range", "float", "fixed", "coast")
                if mode in total.mode_counts
            },
            **self._holding(),
            **self._programme(),
        }

    def _holding(self) -> dict[str, Any]:
        if not self.holdings:
            return {}
        distance_m, pointing_rad = np.max([astuple(holding)[:2] for holding in self.holdings.values()], axis=0).tolist()
        missed = sorted(seed for seed, holding in self.holdings.items() if not holding.met)
        return {"holding": {"missed_seeds": missed, "worst_distance_m": distance_m, "worst_pointing_rad": pointing_rad}}

    def _programme(self) -> dict[str, Any]:
        """For each goal, the worst of each figure over the runs that have it."""
        if not self.visits:
            return {}
        worst = [
            {
                key: max((v for v in (getattr(each, key) for each in runs) if v is not None), default=None)
                for key in asdict(runs[0])
            }
            for runs in zip(*self.visits.values(), strict=True)
        ]
        missed = sorted(seed for seed, visits in self.visits.items() if not all(visit.met for visit in visits))
        return {"programme": {"missed_seeds": missed, "worst": worst}}


def rate_bound(failures: int, runs: int) -> float:
    """The 95% upper confidence bound on a failure rate (Clopper-Pearson)."""
    return 1.0 if failures == runs else float(betaincinv(failures + 1, runs - failures, 0.95))


def montecarlo(
    scenario: Scenario,
    seeds: int | range = 100,
    sweep: Mapping[str, Sequence[Any]] | None = None,
    estimator: Source = "coupled",
    journal: str | Path | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    on_progress: Callable[[int, int], object] = lambda done, total: None,
    controller: Source | None = None,
    dynamics: Source | None = None,
) -> list[Case]:
    """A case for each combination of the swept values. Runs already in the journal are not made again.

    An `estimator`, a `controller` or `dynamics` of your own is a class, a function, or its `MODULE:NAME`.
    """
    scenario = with_dynamics(scenario, dynamics)
    seeds, sweep = range(seeds) if isinstance(seeds, int) else seeds, sweep or {}
    total = len(seeds) * math.prod(map(len, sweep.values()))
    if not 0 < total <= MAX_RUNS:
        raise InputError(f"a campaign has 1 to {MAX_RUNS} runs, not {total}")
    if "seed" in sweep:
        raise InputError("seed cannot be swept: every case is run on the same seeds")
    combinations = [dict(zip(sweep, values, strict=True)) for values in itertools.product(*sweep.values())]
    variants = [scenario.changed(values | {"seed": 0}) for values in combinations]
    untested = []
    for variant in variants:  # bad input is told before any work is done
        untested += untested_in(variant, dynamics)
        make_estimator(variant.formation, estimator)
        programme_of(variant, controllers_of(variant, controller))
        if variant.dynamics_endpoint is not None:
            workers = _one_worker(variant.dynamics_endpoint, workers, scheduler, journal)
    warn_of_untested(untested, "this campaign is its test, so fly many seeds")
    parts: dict[str, Source | None] = {"estimator": estimator, "controller": controller, "dynamics": dynamics}
    own = {kind: part for kind, part in parts.items() if part is not None and (kind != "estimator" or is_own(part))}
    code = name_of(estimator) + "".join(kind + digest_of(kind, part) for kind, part in own.items())
    keys = [
        hashlib.sha256((code + v.model_dump_json(exclude_defaults=True)).encode()).hexdigest()[:16] for v in variants
    ]
    if workers != 1 or scheduler is not None:
        parts |= {k: (for_a_cluster if scheduler else for_local_processes)(k, part) for k, part in own.items()}
    tables = {key: variant.model_dump() for key, variant in zip(keys, variants, strict=True)}
    cases = {
        key: Case({}, variant.interval_s, {}, parts=_names(variant, estimator, controller, dynamics))
        for key, variant in zip(keys, variants, strict=True)
    }

    with closing(Journal(None if journal is None else Path(journal))) as kept:
        for (key, seed), result in kept.earlier():
            if key in cases and seed in seeds and seed not in cases[key].scores:
                cases[key].add(seed, result)
        missing = [(key, seed) for key, case in cases.items() for seed in seeds if seed not in case.scores]
        wanted = len(cases) * len(seeds)
        on_progress(wanted - len(missing), wanted)
        jobs = (((key, seed), (tables[key], seed, *parts.values())) for key, seed in missing)
        with closing(completed(score_run, jobs, workers, scheduler)) as results:
            for count, ((key, seed), text) in enumerate(results, wanted - len(missing) + 1):
                kept.add((key, seed), result := json.loads(text))
                cases[key].add(seed, result)
                on_progress(count, wanted)
    return [
        replace(cases[key], values=values, scores={seed: cases[key].scores[seed] for seed in seeds})
        for values, key in zip(combinations, keys, strict=True)
    ]


def _one_worker(endpoint: str, workers: int | None, scheduler: str | None, journal: str | Path | None) -> int:
    if workers not in (None, 1) or scheduler is not None:
        raise InputError(
            f"the program at {endpoint} flies one flight at a time: leave out --workers and --scheduler, "
            "or give each run dynamics of its own with --dynamics MODULE:NAME"
        )
    if journal is not None:
        log.warning("the journal cannot tell whether the program at %s has changed: if so, start a new one", endpoint)
    return 1


def _names(scenario: Scenario, estimator: Source, controller: Source | None, dynamics: Source | None) -> dict[str, Any]:
    return {
        "estimator": name_of(estimator),
        "dynamics": name_of(dynamics or scenario.dynamics),
        "controllers": dict.fromkeys(controlled(scenario, controller), name_of(controller or "built-in")),
    }


def score_run(
    table: dict[str, Any],
    seed: int,
    estimator: Source,
    controller: Source | None = None,
    dynamics: Source | None = None,
) -> str:
    """One run's score, as JSON. It depends on nothing but its arguments, wherever it runs."""
    scenario, score, stanford = Scenario.model_validate(table | {"seed": seed}), Score(), Stanford()
    formation, controllers, hold = scenario.formation, controllers_of(scenario, controller), Hold()
    has_stations = bool(controllers) and all(craft.control for craft in formation.craft.values())
    programme = programme_of(scenario, controllers)
    with one_blas_thread():
        for batch in in_batches(flown(scenario, estimator, controllers, dynamics, programme)):
            truths, estimates, _ = zip(*batch, strict=True)
            errors = errors_of(formation, Poses.of(formation.names, estimates), Poses.of(formation.names, truths))
            score.add(errors)
            stanford.add(errors)
            for truth in truths if has_stations else ():
                hold.add(truth)
    result = asdict(score) | {"stanford": stanford.as_json()}
    if has_stations and ends_holding(scenario):
        goal = Goal.of(formation) if programme is None else programme.goal
        result["holding"] = asdict(hold.against(goal, formation.control.axes))
    if programme is not None:
        result["visits"] = [asdict(visit) for visit in programme.visits]
    return json.dumps(result)
