"""What a test of the formation file has found, and what the filter should assume instead."""

import json
from dataclasses import asdict, dataclass, field

from aff_onboard.estimate import FileWarning


@dataclass(frozen=True, slots=True)
class Finding:
    warnings: list[FileWarning]
    signal: dict[str, float] = field(default_factory=dict)  # values to use for these keys, where they are larger
    late_s: dict[str, float] = field(default_factory=dict)  # by craft: how long after its tags it really samples
    blocks: bool = False  # no estimate can be trusted while it stands
    priors: dict[str, float] = field(default_factory=dict)  # of aids, by dotted key


def to_json(findings: dict[str, Finding]) -> str:
    return json.dumps({kind: asdict(finding) for kind, finding in findings.items()})


def from_json(text: str) -> dict[str, Finding]:
    return {
        kind: Finding(**(fields | {"warnings": [FileWarning(**warning) for warning in fields["warnings"]]}))
        for kind, fields in json.loads(text).items()
    }
