"""Limits that a run must keep, and their results as JUnit XML."""

import math
import re
from collections.abc import Callable
from dataclasses import dataclass
from xml.etree import ElementTree

from aff_ground.offline.scoring import ARCSEC_PER_RAD, MISSION_ATTITUDE_RAD, MISSION_POSITION_M
from aff_ground.views.review import Review
from aff_onboard.errors import InputError, printable, suggestion

_MEASURES: dict[str, Callable[[Review], float]] = {
    "position_m": lambda review: review.score.rms_error("fixed", "position_m"),
    "attitude_rad": lambda review: review.score.rms_error("fixed", "attitude_rad"),
    "attitude_arcsec": lambda review: ARCSEC_PER_RAD * review.score.rms_error("fixed", "attitude_rad"),
    "position_sigma_m": lambda review: review.fixed_sigma("position_sigma_m"),
    "attitude_sigma_rad": lambda review: review.fixed_sigma("attitude_sigma_rad"),
    "attitude_sigma_arcsec": lambda review: ARCSEC_PER_RAD * review.fixed_sigma("attitude_sigma_rad"),
    "wrong_fixes": lambda review: review.score.wrong_fixes if review.has_truth else math.nan,
    "worst_sigmas": lambda review: review.score.worst_sigmas if review.has_truth else math.nan,
    "unprotected": lambda review: review.score.unprotected if review.has_truth else math.nan,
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

    def judge(self, review: Review) -> "Result":
        """What could not be measured has not been met."""
        value = _MEASURES[self.key](review)
        shown = "not measured: no fix, truth or status" if math.isnan(value) else f"{value:.4g}"
        return Result(str(self), shown, value >= self.limit if self.at_least else value <= self.limit)


@dataclass(frozen=True, slots=True)
class Result:
    requirement: str
    measured: str
    met: bool


def mission(has_truth: bool) -> list[Requirement]:
    """With no truth, only the filter's own sigmas can be held against it."""
    of = "" if has_truth else "_sigma"
    limits = [
        Requirement(f"position{of}_m", False, MISSION_POSITION_M),
        Requirement(f"attitude{of}_arcsec", False, ARCSEC_PER_RAD * MISSION_ATTITUDE_RAD),
    ]
    return [*limits, Requirement("wrong_fixes", False, 0)] if has_truth else limits


def junit_xml(name: str, results: list[Result]) -> bytes:
    failures = sum(not result.met for result in results)
    suites = ElementTree.Element("testsuites")
    suite = ElementTree.SubElement(
        suites, "testsuite", name=printable(name), tests=str(len(results)), failures=str(failures), errors="0"
    )
    for result in results:
        case = ElementTree.SubElement(suite, "testcase", classname="aff", name=result.requirement)
        if not result.met:
            ElementTree.SubElement(case, "failure", message=result.measured)
        ElementTree.SubElement(case, "system-out").text = result.measured
    return bytes(ElementTree.tostring(suites, encoding="utf-8", xml_declaration=True))
