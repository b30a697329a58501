"""What a test of the formation file has found, and what the filter should assume instead."""

import json
from collections.abc import Iterable, Mapping
from dataclasses import asdict, dataclass, field
from typing import Any

from aff_onboard.estimate import FileWarning
from aff_onboard.formation import Formation


@dataclass(frozen=True, slots=True)
class Finding:
    warnings: list[FileWarning]
    changes: dict[str, Any] = field(default_factory=dict)  # values to use for these dotted keys
    late_s: dict[str, float] = field(default_factory=dict)  # by craft: how long after its tags it really samples
    ignored: list[str] = field(default_factory=list)  # the craft whose star trackers are not used
    blocks: bool = False  # no estimate can be trusted while it stands
    keeps_the_fix: bool = False  # the filter takes its changes without starting again
    lapses: bool = False  # a verdict that stands only until the next inquiry's


def changed(formation: Formation, changes: Mapping[str, Any]) -> Formation:
    for dotted, value in changes.items():
        table, _, key = dotted.rpartition(".")
        if table.startswith("craft."):  # a craft's name may hold dots
            name, _, aid = table.removeprefix("craft.").rpartition(".")
            craft = formation.craft[name]
            craft = craft.model_copy(update={aid: getattr(craft, aid).model_copy(update={key: value})})
            formation = formation.model_copy(update={"craft": formation.craft | {name: craft}})
        else:
            formation = formation.model_copy(update={table: getattr(formation, table).model_copy(update={key: value})})
    return formation


def widened(formation: Formation, findings: Iterable[Finding]) -> Formation:
    """With every finding's changes. Of the signal's, the largest holds."""
    for finding in findings:
        signal = {f"signal.{key}": value for key, value in formation.signal}
        wider = {key: max(value, signal[key]) for key, value in finding.changes.items() if key in signal}
        formation = changed(formation, finding.changes | wider)
    return formation


def to_json(findings: Mapping[str, Finding]) -> str:
    return json.dumps({kind: asdict(finding) for kind, finding in findings.items()})


def from_json(text: str) -> dict[str, Finding]:
    findings = {}
    for kind, fields in json.loads(text).items():
        fields.setdefault("lapses", kind in ("swap", "aids left out", "suspicion"))
        if "changes" not in fields:  # as it was first stored
            fields["changes"] = {f"signal.{key}": value for key, value in fields.pop("signal").items()}
            fields["changes"] |= fields.pop("priors", {})
            for warning in fields["warnings"]:
                warning.setdefault("needs_turning", "needs the craft to turn" in warning["cause"])
        findings[kind] = Finding(**(fields | {"warnings": [FileWarning(**warning) for warning in fields["warnings"]]}))
    return findings
