"""What a test of the formation file has found, and what the filter should assume instead."""

import json
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from typing import Any

import numpy as np

from aff_onboard.arrays import rms
from aff_onboard.estimate import FileWarning
from aff_onboard.estimation.algebra.information import invert
from aff_onboard.estimation.coupled.belief import Belief
from aff_onboard.estimation.coupled.watch.evidence import departure
from aff_onboard.estimation.model.hypothesis import Fitted, Hypothesis
from aff_onboard.estimation.model.model import Model
from aff_onboard.formation import Formation
from aff_onboard.signals import Band, Signal

_MEASURED_SHARE = 0.25  # of an estimate's size: with a larger sigma, turning would still tell much


@dataclass(frozen=True, slots=True)
class Finding:
    warnings: list[FileWarning]
    changes: dict[str, Any] = field(default_factory=dict)  # values to use for these dotted keys
    late_s: dict[str, float] = field(default_factory=dict)  # by craft: how long after its tags it really samples
    ignored: list[str] = field(default_factory=list)  # the craft whose star trackers are not used
    blocks: bool = False  # no estimate can be trusted while it stands
    keeps_the_fix: bool = False  # the filter takes its changes without starting again
    lapses: bool = False  # a verdict that stands only until the next inquiry's


def worded(hypothesis: Hypothesis, file: Model, fitted: Fitted) -> list[FileWarning]:
    if hypothesis.warnings is not None:
        return hypothesis.warnings(fitted, file.formation)
    estimate = departure(hypothesis, file, fitted.state)[0]
    # By the median, since some combinations are never seen: range biases that look like a distance, say.
    is_vague = np.median(np.linalg.svd(fitted.rows[hypothesis.block], compute_uv=False)) > _MEASURED_SHARE * rms(
        estimate
    )
    needs_turning = bool(hypothesis.needs_turning and is_vague)
    return [FileWarning(hypothesis.craft, hypothesis.key, hypothesis.words(estimate), needs_turning)]


def reworded(finding: Finding, hypotheses: Sequence[Hypothesis], file: Model, belief: Belief) -> Finding:
    """With the sizes that a filter has measured since, for the radio's causes, and those that had none to speak of."""
    vague = {warning.key for warning in finding.warnings if warning.needs_turning or warning.key.startswith("signal.")}
    if not (named := [each for each in hypotheses if each.key in vague and each.block in belief.state.biases]):
        return finding
    root = invert(belief.root)
    fitted = Fitted(belief.model.geometry, belief.state, {name: root[own] for name, own in belief.columns.items()})
    for hypothesis in named:
        measured = worded(hypothesis, file, fitted)
        if belief.ambiguities.count and not len(
            belief.ambiguities.open
        ):  # all fixed, which is all that the turning was for
            measured = [replace(each, needs_turning=False) for each in measured]
        if not any(each.needs_turning for each in measured):
            finding = replace(finding, warnings=[w for w in finding.warnings if w.key != hypothesis.key] + measured)
    return finding


def changed(formation: Formation, changes: Mapping[str, Any]) -> Formation:
    for dotted, value in changes.items():
        table, _, key = dotted.rpartition(".")
        if table.startswith("craft."):  # a craft's name may hold dots
            name, _, aid = table.removeprefix("craft.").rpartition(".")
            craft = formation.craft[name]
            craft = craft.model_copy(update={aid: getattr(craft, aid).model_copy(update={key: value})})
            formation = formation.model_copy(update={"craft": formation.craft | {name: craft}})
        elif table == "signal":
            formation = formation.model_copy(update={table: _on_every_band(formation.signal, key, value)})
        else:
            formation = formation.model_copy(update={table: getattr(formation, table).model_copy(update={key: value})})
    return formation


def _on_every_band(signal: Signal, key: str, value: Any) -> Signal:
    """Where a band has a sigma of its own, a white one is widened in proportion, and a lasting one to at least this.

    One oscillator drives the carriers, so the wavelengths too change in proportion.
    """

    def followed(band: Band) -> Band:
        if (own := getattr(band, key, None)) is None:
            return band
        scales = key in ("wavelength_m", "range_sigma_m", "phase_sigma_m")
        return band.model_copy(update={key: own * value / getattr(signal, key) if scales else max(own, value)})

    return signal.model_copy(update={key: value, "more_bands": tuple(map(followed, signal.more_bands))})


def together(findings: Iterable[Finding | None]) -> Finding | None:
    """One test's findings on each band, as one. The largest of each change holds."""
    found = [each for each in findings if each is not None]
    if len(found) < 2:
        return next(iter(found), None)
    warnings = {(warning.craft, warning.key): warning for each in found for warning in each.warnings}
    return Finding(list(warnings.values()), {key: max(each.changes[key] for each in found) for key in found[0].changes})


def widened(formation: Formation, findings: Iterable[Finding]) -> Formation:
    """With every finding's changes. Of the signal's, the largest holds."""
    for finding in findings:
        signal = {f"signal.{key}": value for key, value in formation.signal}
        wider = {key: max(value, signal[key]) for key, value in finding.changes.items() if key in signal}
        formation = changed(formation, finding.changes | wider)
    return formation


def tuples(changes: dict[str, Any]) -> dict[str, Any]:
    """As they were before JSON made lists of them."""
    return {key: tuple(value) if isinstance(value, list) else value for key, value in changes.items()}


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
        findings[kind] = Finding(
            **(
                fields
                | {
                    "changes": tuples(fields["changes"]),
                    "warnings": [FileWarning(**warning) for warning in fields["warnings"]],
                }
            )
        )
    return findings
