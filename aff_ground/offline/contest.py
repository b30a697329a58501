"""`aff compare`: several sets of estimates of one flight, scored on the same rows."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from aff_ground.offline.entrants import on_the_truths_epochs, read_entrant, truth_for
from aff_ground.offline.lacking import in_words, lacking
from aff_ground.offline.scoring import Errors, Score, errors_of
from aff_ground.tables.poses import SAME_TIME_NS, Poses
from aff_onboard.arrays import NS_PER_S, Ints, Mask
from aff_onboard.errors import InputError
from aff_onboard.formation import Formation


@dataclass(frozen=True, slots=True)
class Standing:
    source: Path
    errors: Errors  # at each of the truth's epochs
    epochs: int  # of those, the ones that it has
    solved_epochs: int  # with a solution for every craft
    fix_s: float  # from the truth's first epoch until every craft was fixed; NaN if never
    own: Score  # over all that it has, so that no fault hides in an epoch that another source lacks
    shared: Score
    fixed: Score
    lacks: list[str]


@dataclass(frozen=True, slots=True)
class Contest:
    truth: Path
    time_ns: Ints
    standings: list[Standing]
    shared_epochs: int  # that every source solved. With none, `shared` is over each source's own
    fixed_epochs: int  # of those, the ones at which every source that ever fixes is fixed
    notes: list[str]


def contest(sources: Sequence[Path], truth: Path | None = None, formation: Formation | None = None) -> Contest:
    """Raises InputError, as for sources of different flights."""
    if len(sources) < 2:
        raise InputError("give two sources or more; `aff report` scores one")
    entrants = [read_entrant(source, formation) for source in sources]
    truth, true = truth_for(entrants, truth)
    true = true.at(np.unique(true.time_ns))
    # One formation judges every source's fixes, so that all meet the same test.
    known = (each for each in (formation, *(entrant.formation for entrant in entrants)) if each is not None)
    if (judge := next((each for each in known if set(each.names) == set(true.names)), None)) is not None:
        true = true.of_craft(judge.names)
    if formation is not None and judge is not formation:
        raise InputError(f"--formation has the craft {', '.join(formation.names)}, not {', '.join(true.names)}")
    aligned = [on_the_truths_epochs(entrant, truth, true) for entrant in entrants]
    errors = [errors_of(judge, estimates, true) for estimates in aligned]

    has = np.array([entrant.estimates.has(true.time_ns, SAME_TIME_NS) for entrant in entrants])
    solved = has & [(estimates.modes != "none").all(axis=1) for estimates in aligned]
    solved &= np.isfinite(true.fields["position_m"]).all(axis=(1, 2))
    fixed = np.array([(each.modes == "fixed").all(axis=1, where=each.can_fix) for each in errors])
    shared = _in_all_that_have_any(solved)
    settled = shared & _in_all_that_have_any(fixed)

    standings, notes = [], []
    for k, (entrant, estimates) in enumerate(zip(entrants, aligned, strict=True)):
        fix_s = (true.time_ns[fixed[k].argmax()] - true.time_ns[0]) / NS_PER_S if fixed[k].any() else math.nan
        windows = has[k], (shared if shared.any() else True) & solved[k], settled & solved[k]
        own, on_shared, on_settled = (_score(judge, estimates, true, rows) for rows in windows)
        counts = int(has[k].sum()), int(solved[k].sum())
        lacks = lacking(entrant.estimates) if solved[k].any() else []
        standings.append(Standing(entrant.source, errors[k], *counts, float(fix_s), own, on_shared, on_settled, lacks))
        unscored = int((~true.has(entrant.estimates.time_ns, SAME_TIME_NS)).sum())
        notes += [f"{entrant.source} {note}." for note in entrant.notes + _notes(standings[-1], len(true), unscored)]
    if not np.isfinite(true.fields["quaternion_xyzw"]).any():
        notes.append("The truth has no attitude, so none is scored.")
    if solved.any() and not shared.any():
        notes.append("No epoch was solved by every source, so each is scored on its own: the figures are not alike.")
    return Contest(truth, true.time_ns, standings, int(shared.sum()), int(settled.sum()), notes)


def _in_all_that_have_any(epochs: Mask) -> Mask:
    """Of (source, epoch). A source that never solves, or never fixes, must not leave the others with nothing."""
    return np.asarray(epochs[epochs.any(axis=1)].all(axis=0) & epochs.any(axis=0))


def _score(formation: Formation | None, estimates: Poses, truth: Poses, rows: Mask) -> Score:
    score, time_ns = Score(), truth.time_ns[rows]
    if len(time_ns):
        score.add(errors_of(formation, estimates.at(time_ns), truth.at(time_ns)))
    return score


def _notes(standing: Standing, true_epochs: int, unscored: int) -> list[str]:
    notes = []
    if standing.epochs < true_epochs:
        notes.append(f"has {standing.epochs} of the truth's {true_epochs} epochs")
    if unscored:
        notes.append(f"has {unscored} epochs with no truth, which are not scored")
    if not standing.solved_epochs:
        notes.append("never solves every craft, so its errors are left out")
    elif math.isnan(standing.fix_s) and "modes" not in standing.lacks:
        notes.append("never has every craft fixed")
    if standing.lacks:
        notes.append(f"gives no {in_words(standing.lacks)}")
    if faults := standing.own.faults:
        notes.append(f"is confidently wrong: {'; '.join(faults.values())}")
    return notes
