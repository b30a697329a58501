"""Limits that a run must keep, and their results as JUnit XML."""

import math
import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from xml.etree import ElementTree

from aff_ground.offline.scoring import ARCSEC_PER_RAD, MISSION_ATTITUDE_RAD, MISSION_POSITION_M
from aff_ground.views.report.review import Review
from aff_onboard.errors import InputError, printable, suggestion

OUTSIDE, NOT_JUDGED = "outside", "not judged"  # misses that are no failure: by design, and for want of data


def _wrong_fixes(review: Review) -> float:
    """With neither sigmas nor a formation's limit, one cannot be told from a poor estimate."""
    score = review.score
    return score.wrong_fixes if review.has_truth and (score.has_sigmas or score.wrong_fixes) else math.nan


def _worst_distance_sigmas(review: Review) -> float:
    return math.nan if math.isnan(review.score.rms_ratio(None, "distance_m")) else review.score.worst_distance_sigmas


_MEASURES: dict[str, Callable[[Review], float]] = {
    "position_m": lambda review: review.score.rms_error("fixed", "position_m"),
    "attitude_rad": lambda review: review.score.rms_error("fixed", "attitude_rad"),
    "attitude_arcsec": lambda review: ARCSEC_PER_RAD * review.score.rms_error("fixed", "attitude_rad"),
    "distance_m": lambda review: review.score.rms_error("fixed", "distance_m"),
    "bearing_rad": lambda review: review.score.rms_error("fixed", "bearing_rad"),
    "bearing_arcsec": lambda review: ARCSEC_PER_RAD * review.score.rms_error("fixed", "bearing_rad"),
    "distance_sigma_m": lambda review: review.fixed_sigma("distance_sigma_m"),
    "position_sigma_m": lambda review: review.fixed_sigma("position_sigma_m"),
    "attitude_sigma_rad": lambda review: review.fixed_sigma("attitude_sigma_rad"),
    "attitude_sigma_arcsec": lambda review: ARCSEC_PER_RAD * review.fixed_sigma("attitude_sigma_rad"),
    "wrong_fixes": _wrong_fixes,
    "worst_sigmas": lambda review: review.score.worst_sigmas if review.score.has_sigmas else math.nan,
    "worst_distance_sigmas": _worst_distance_sigmas,
    "unprotected": lambda review: review.score.unprotected if review.score.with_levels else math.nan,
    "fix_s": lambda review: review.all_fixed_s,
    "fixed_share": lambda review: review.score.fixed_share,
    "latency_s": lambda review: max(
        (p99 for points in review.latency_s.values() for _, p99 in points), default=math.nan
    ),
    "deadline_misses": lambda review: review.deadline_misses,
}


@dataclass(frozen=True, slots=True)
class Requirement:
    key: str
    at_least: bool
    limit: float

    @classmethod
    def parse(cls, text: str) -> "Requirement":
        """KEY<=LIMIT or KEY>=LIMIT. KEY=LIMIT takes the natural direction, and needs no quoting in a shell."""
        if not (match := re.fullmatch(r"\s*(\w+)\s*(<=|>=|=)\s*([+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?)\s*", text)):
            raise InputError(f"--require {text!r}: write KEY=LIMIT, such as fix_s=20")
        if match[1] not in _MEASURES:
            raise InputError(f"--require: no measure {match[1]!r}; {suggestion(match[1], _MEASURES)}")
        return cls(match[1], match[2] == ">=" or (match[2] == "=" and match[1] == "fixed_share"), float(match[3]))

    def __str__(self) -> str:
        return f"{self.key} {'>=' if self.at_least else '<='} {self.limit:g}"

    def of_sigmas(self) -> "Requirement":
        """The same limit on the estimator's own sigmas, if this is one on an error that has them."""
        return replace(self, key=key) if (key := self.key.replace("_", "_sigma_", 1)) in _MEASURES else self

    def value(self, review: Review) -> float:
        return _MEASURES[self.key](review)

    def judge(self, review: Review) -> "Result":
        """What could not be measured has not been met."""
        value = self.value(review)
        shown = f"not measured: {_why_not(self.key, review)}" if math.isnan(value) else f"{value:.4g}"
        return Result(str(self), shown, value >= self.limit if self.at_least else value <= self.limit)


@dataclass(frozen=True, slots=True)
class Result:
    requirement: str
    measured: str
    met: bool
    excuse: str = ""  # why a miss is no failure

    @property
    def fails(self) -> bool:
        return not self.met and not self.excuse


def _why_not(key: str, review: Review) -> str:
    if key in ("latency_s", "deadline_misses"):
        return "no status was recorded"
    if key == "fix_s":
        return "never all fixed"
    if key not in ("wrong_fixes", "unprotected") and not key.startswith("worst") and not review.score.fixed_share:
        return "never fixed"
    if "_sigma_" not in key and not review.has_truth:
        return "no truth"
    return "the data hold nothing to measure it by"


def mission(has_truth: bool) -> list[Requirement]:
    """With no truth, only the filter's own sigmas can be held against it."""
    of = "" if has_truth else "_sigma"
    limits = [
        Requirement(f"position{of}_m", False, MISSION_POSITION_M),
        Requirement(f"attitude{of}_arcsec", False, ARCSEC_PER_RAD * MISSION_ATTITUDE_RAD),
    ]
    return [*limits, Requirement("wrong_fixes", False, 0)] if has_truth else limits


def junit_xml(name: str, results: list[Result]) -> bytes:
    failures = sum(result.fails for result in results)
    suites = ElementTree.Element("testsuites")
    suite = ElementTree.SubElement(
        suites, "testsuite", name=printable(name), tests=str(len(results)), failures=str(failures), errors="0"
    )
    for result in results:
        case = ElementTree.SubElement(suite, "testcase", classname="aff", name=result.requirement)
        if result.fails:
            ElementTree.SubElement(case, "failure", message=result.measured)
        elif not result.met:
            ElementTree.SubElement(case, "skipped", message=f"{result.excuse}: {result.measured}")
        ElementTree.SubElement(case, "system-out").text = result.measured
    return bytes(ElementTree.tostring(suites, encoding="utf-8", xml_declaration=True))
