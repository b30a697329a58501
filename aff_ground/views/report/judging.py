"""Which limits a report holds a run to, whose they are, and which misses are failures."""

import math
from dataclasses import replace

from aff_ground.offline.lacking import beyond_reach
from aff_ground.offline.scoring import DESIGN_SIGMAS, MISSION_POSITION_M, MOST_SIGMAS
from aff_ground.views.report.provenance import flown_scenario
from aff_ground.views.report.requirements import NOT_JUDGED, OUTSIDE, Requirement, Result, mission
from aff_ground.views.report.review import Review
from aff_onboard.errors import InputError

PAPERS, SCENARIOS, GIVEN = "the paper's", "the scenario's", "your"
_SOUND = [  # whatever the design
    Requirement("wrong_fixes", False, 0),
    Requirement("unprotected", False, 0),
    Requirement("worst_sigmas", False, MOST_SIGMAS),
    Requirement("worst_distance_sigmas", False, MOST_SIGMAS),
]


def judged(review: Review, required: list[Requirement]) -> tuple[str, list[Result]]:
    """Whose the limits are, and their results. Those that were required come first, and then any fault."""
    has_truth = review.truth_given if review.never_solved else review.has_truth
    if required:
        whose, limits = GIVEN, required
        results = [limit.judge(review) for limit in limits]
    elif limits := _scenarios_limits(review):
        whose, limits = SCENARIOS, limits if has_truth else [limit.of_sigmas() for limit in limits]
        results = [_by_the_scenario(limit, review) for limit in limits]
    else:
        distance = Requirement("distance_m" if has_truth else "distance_sigma_m", False, MISSION_POSITION_M)
        whose, limits = PAPERS, [distance] * math.isfinite(distance.value(review)) + mission(has_truth)
        absent = ("attitude",) * ("attitude" in beyond_reach(review.formation))
        limits = [limit for limit in limits if not limit.key.startswith(absent)]
        results = [_by_the_paper(limit, review) for limit in limits]
    for check in _SOUND:
        if check.key not in {limit.key for limit in limits} and math.isfinite(check.value(review)):
            result = check.judge(review)
            results += [result] * (not result.met)
    return whose, results


def _scenarios_limits(review: Review) -> list[Requirement]:
    scenario, _ = flown_scenario(review)
    try:
        return [] if scenario is None else [Requirement.parse(text) for text in scenario.require]
    except InputError as error:
        raise InputError(f"the scenario.toml beside the data: {str(error).removeprefix('--')}") from None


def _by_the_scenario(limit: Requirement, review: Review) -> Result:
    """It asks for a fix. But that a table holds no latency, say, is no fault of the run."""
    lacking = math.isnan(limit.value(review)) and review.score.fixed_share and limit.key != "fix_s"
    return replace(limit.judge(review), excuse=NOT_JUDGED if lacking else "")


def _by_the_paper(limit: Requirement, review: Review) -> Result:
    """A miss is a failure only if the formation's own sigmas show that it was designed for the limit."""
    result = limit.judge(review)
    if result.met or review.never_solved:
        return result
    if math.isnan(limit.value(review)):
        return replace(result, excuse=NOT_JUDGED)
    designed = limit.key == "wrong_fixes" or DESIGN_SIGMAS * limit.of_sigmas().value(review) <= limit.limit
    return result if designed else replace(result, excuse=OUTSIDE)


def headline(review: Review, results: list[Result], whose: str) -> tuple[str, str]:
    """The verdict's words, and whether they are `good`, `bad` or `open`."""
    failed = any(result.fails for result in results)
    if review.never_solved:
        return f"Verdict: {'FAIL' if failed else 'PASS'}. No craft was ever solved", "bad"
    if failed:
        return "Verdict: FAIL", "bad"
    excuses = {result.excuse for result in results if not result.met}
    if OUTSIDE in excuses:
        sound = "errors within their sigmas, but " * (review.has_truth and review.score.has_sigmas)
        return f"Verdict: {sound}outside {whose} limits", "open"
    if excuses and not review.score.fixed_share:
        return "Verdict: not judged, since no craft is in mode fixed", "open"
    return ("Verdict: PASS, as far as these data can show", "open") if excuses else ("Verdict: PASS", "good")


def whose_limits(whose: str, results: list[Result]) -> str:
    if whose == GIVEN:
        return "The limits are those of --require."
    if whose == SCENARIOS:
        return "The limits are the scenario's own, from its scenario.toml."
    outside = " This formation's own sigmas do not promise them." * any(r.excuse == OUTSIDE for r in results)
    return f"The limits are the paper's, 1 cm and 1 arcmin.{outside} --require sets your own."
