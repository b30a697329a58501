"""The result of `aff compare`, side by side: as rows for the terminal and the page, and as JSON."""

import math
from collections.abc import Callable
from typing import Any

from aff_ground.offline.contest import Contest, Standing
from aff_ground.offline.scoring import SCORED, Score
from aff_ground.views.course.quantities import SHOWN
from aff_ground.views.formats.terminal import console, number, print_json
from aff_ground.views.text.display import styled
from aff_ground.views.text.rows import Rows
from aff_onboard.errors import printable


def labels_of(contest: Contest) -> list[str]:
    """The shortest ends of the sources' paths that tell them apart."""
    paths = [standing.source.absolute().parts for standing in contest.standings]
    for length in range(1, max(map(len, paths))):
        if len(set(labels := ["/".join(parts[-length:]) for parts in paths])) == len(set(paths)):
            return labels
    return [str(standing.source) for standing in contest.standings]


def _measures(standing: Standing) -> dict[str, float]:
    """NaN for what a source gives no means to tell."""
    own, has_modes = standing.own, "modes" not in standing.lacks
    return {
        "epochs": standing.epochs,
        "solved_epochs": standing.solved_epochs,
        "fix_s": standing.fix_s,
        "fixed_share": own.fixed_share if has_modes else math.nan,
        "wrong_fixes": own.wrong_fixes if (has_modes and own.has_sigmas) or own.wrong_fixes else math.nan,
        "unprotected": own.unprotected if own.with_levels else math.nan,
        "worst_sigmas": own.worst_sigmas if own.has_sigmas else math.nan,
    }


_MEASURES = {  # a label, a scale, and decimals
    "epochs": ("epochs", 1, 0),
    "solved_epochs": ("solved", 1, 0),
    "fix_s": ("all fixed at, s", 1, 1),
    "fixed_share": ("fixed, %", 100, 0),
    "wrong_fixes": ("wrong fixes", 1, 0),
    "unprotected": ("beyond protection", 1, 0),
    "worst_sigmas": ("worst error ÷ σ", 1, 1),
}


def sections(contest: Contest) -> list[tuple[str, Rows]]:
    header, measures = ["", *labels_of(contest)], [_measures(standing) for standing in contest.standings]

    def errors(score_of: Callable[[Standing], Score]) -> Rows:
        scores, rows = [score_of(standing) for standing in contest.standings], []
        for key, (label, scale) in SHOWN.items():
            rows.append([label, *(number(scale * score.rms_error(None, key), 2) for score in scores)])
            rows.append(["  ÷ σ", *(number(score.rms_ratio(None, key), 2) for score in scores)])
        return Rows(header, rows)

    own = [
        [label, *(number(scale * m[key], places) for m in measures)]
        for key, (label, scale, places) in _MEASURES.items()
    ]
    shared = f"the {contest.shared_epochs} epochs that all solved" if contest.shared_epochs else "each one's own epochs"
    found = [("Each on its own epochs", Rows(header, own)), (f"RMS errors over {shared}", errors(lambda s: s.shared))]
    if contest.fixed_epochs:
        who = "all" if all(math.isfinite(standing.fix_s) for standing in contest.standings) else "all that fix"
        found.append(
            (f"RMS errors over the {contest.fixed_epochs} at which {who} are fixed", errors(lambda s: s.fixed))
        )
    return found


def show_contest(contest: Contest, as_json: bool) -> None:
    if as_json:
        print_json(_as_json(contest))
        return
    console.print(printable(f"Against the truth in {contest.truth}", 1000), soft_wrap=True)
    for title, rows in sections(contest):
        console.print(f"\n{title}", style="bold")
        console.print(styled(rows, left=1))
    console.print()
    for note in contest.notes:
        console.print(printable(note, 1000), soft_wrap=True)


def _as_json(contest: Contest) -> dict[str, Any]:
    def errors(score: Score) -> dict[str, Any]:
        parts = {"rms": score.rms_error, "sigma": score.rms_sigma, "ratio": score.rms_ratio}
        return {key: {name: rms(None, key) for name, rms in parts.items()} for key in SCORED}

    sources = [
        {"source": str(each.source), **_measures(each), "faults": list(each.own.faults.values()), "lacks": each.lacks}
        | {"shared": errors(each.shared), "fixed": errors(each.fixed)}
        for each in contest.standings
    ]
    epochs = {"shared_epochs": contest.shared_epochs, "fixed_epochs": contest.fixed_epochs}
    return {"truth": str(contest.truth), **epochs, "sources": sources, "notes": contest.notes}
