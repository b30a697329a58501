"""The watch itself: when to test the file, which findings stand, and the model that they lead to."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np

from aff_onboard.epoch import Epoch
from aff_onboard.estimate import Estimate, FileWarning
from aff_onboard.estimation.coupled.account import Trace
from aff_onboard.estimation.coupled.filter import NO_INTEGERS_FIT
from aff_onboard.estimation.coupled.watch import aids, biases, signals, wiring
from aff_onboard.estimation.coupled.watch.findings import Finding, from_json, to_json
from aff_onboard.estimation.coupled.watch.window import EPOCHS, Series, Window
from aff_onboard.estimation.model.model import Model
from aff_onboard.estimation.model.stored import Stored
from aff_onboard.estimation.start.obstacles import NO_FIT
from aff_onboard.formation import Formation

_ALERT_EPOCHS, _CALM_EPOCHS = 8, 128  # between reviews: at the start and in trouble; and otherwise, for 2% of the time
_LEAST_EPOCHS = 16  # of a window that can show a tag's lag, which must be ruled out before anything else is blamed
# Trouble counts epochs with a reset or with ranges that fit no pose, and fades over a window. Six random faults in 150
# epochs do not reach this.
_MUCH_TROUBLE = 3.5
_LAPSE_EPOCHS = 2 * EPOCHS  # a finding lapses once two whole windows have not shown it
_WORTH_A_RESTART = 1.4  # a standing finding's sigma must grow by this factor, which doubles a variance
_ESCALATION = 3.0  # of the range biases allowed for, each time that they prove too small
_MOST_BIAS = 0.25  # in levers: beyond this the ranges give no attitude
_SUSPICION = "suspicion"


class FileWatch(Stored):
    STORED: ClassVar = {f"watch_{key}": f"_{key}" for key in ("count", "next_review", "trouble", "acquitted")}

    def __init__(self, file: Model) -> None:
        self._file, self._geometry, self._signal = file, file.geometry, file.formation.signal
        self._window = Window(file.geometry)
        self._findings: dict[str, Finding] = {}
        self._seen_at: dict[str, int] = {}  # the count when each was last found
        self._count, self._next_review, self._trouble = 0, _ALERT_EPOCHS, 0.0
        self.widened_a_prior = False  # at the last epoch; an aid's, which needs no new start
        self._acquitted = False  # a suspicion has come to nothing before, so the next one is kept

    def save(self) -> dict[str, Any]:
        seen_at = np.array([self._seen_at[kind] for kind in self._findings], dtype=np.int64)
        return super().save() | self._window.save() | {"findings": to_json(self._findings), "findings_seen_at": seen_at}

    def restore(self, stored: Mapping[str, Any]) -> None:
        super().restore(stored)
        self._window.restore(stored)
        self._findings = from_json(stored.get("findings", "{}"))
        self._seen_at = dict(zip(self._findings, map(int, stored.get("findings_seen_at", ())), strict=True))

    def working_formation(self) -> Formation:
        """The file, with whatever the findings widen."""
        widened: dict[str, float] = {}
        for finding in self._findings.values():
            for key, value in finding.signal.items():
                widened[key] = max(value, widened.get(key, getattr(self._signal, key)))
        crafts = dict(self._file.formation.craft)
        for key, sigma in (item for finding in self._findings.values() for item in finding.priors.items()):
            name, aid, field = key.removeprefix("craft.").rsplit(".", 2)
            crafts[name] = crafts[name].model_copy(
                update={aid: getattr(crafts[name], aid).model_copy(update={field: sigma})}
            )
        return self._file.formation.model_copy(
            update={"signal": self._signal.model_copy(update=widened), "craft": crafts}
        )

    def corrected(self, epoch: Epoch) -> Epoch:
        """With its own sigmas widened as the file's are, and each craft's measurements at their real time."""
        if not self._findings:
            return epoch
        channels, offset_s = self._file.channels, epoch.time_offset_s
        for name, late_s in (item for finding in self._findings.values() for item in finding.late_s.items()):
            own = channels.receiver == channels.names.index(name)
            offset_s = late_s * own + (0.0 if offset_s is None else np.nan_to_num(offset_s))
        own_m = epoch.range_sigma_m, epoch.phase_sigma_m
        sigma_m = [None if row is None else row * factor for row, factor in zip(own_m, self._factors(), strict=True)]
        return replace(epoch, range_sigma_m=sigma_m[0], phase_sigma_m=sigma_m[1], time_offset_s=offset_s)

    def annotated(self, estimate: Estimate) -> Estimate:
        for finding in self._findings.values():
            estimate.warnings += finding.warnings
            for craft in range(len(estimate.modes)) if finding.blocks else ():
                estimate.withdraw(craft, f"{finding.warnings[0].craft}: {finding.warnings[0].cause}")
        return estimate

    def change(self) -> str:
        """What the model has just been changed for."""
        keys = {warning.key or warning.cause for finding in self._findings.values() for warning in finding.warnings}
        if not keys:
            return "the data agree with the formation file again"
        return f"starting again with a wider model, for {', '.join(sorted(keys))}"

    def changes_the_model(self, epoch: Epoch, estimate: Estimate, trace: Trace | None) -> bool:
        """Take an epoch, and the filter's answer to it."""
        self._window.add(epoch, trace, estimate.events)
        self._count, self.widened_a_prior = self._count + 1, False
        self._trouble *= 1 - 1 / EPOCHS
        resets = [event.cause for event in estimate.events if event.kind == "reset"] if estimate.events else ()
        if resets or (estimate.causes and NO_FIT in estimate.causes.values()):
            self._trouble += 1
            self._next_review = min(self._next_review, self._count + _ALERT_EPOCHS * (NO_INTEGERS_FIT not in resets))
        if trace is not None and (key := aids.misfired(trace.belief.model.formation, trace.fit)):
            self._widen_prior(key)
        if self._count < self._next_review:
            return False
        before = self._assumed()
        self._review(self._window.series(), trace, no_integers_fit=NO_INTEGERS_FIT in resets)
        alert = self._count < EPOCHS or self._trouble > 1 or bool(self._findings)
        self._next_review = self._count + (_ALERT_EPOCHS if alert else _CALM_EPOCHS)
        if changed := self._assumed() != before:
            self._window.forget_residuals()
            self._trouble = 0.0
        return changed

    def _assumed(self) -> list[object]:
        return [
            (kind, finding.signal, finding.late_s, finding.blocks)
            for kind, finding in self._findings.items()
            if finding.signal or finding.late_s or finding.blocks
        ]

    def _factors(self) -> tuple[float, float]:
        """By which the ranges' and the phases' white sigmas are widened."""
        widened = {key: value for finding in self._findings.values() for key, value in finding.signal.items()}
        return (
            widened.get("range_sigma_m", self._signal.range_sigma_m) / self._signal.range_sigma_m,
            widened.get("phase_sigma_m", self._signal.phase_sigma_m) / self._signal.phase_sigma_m,
        )

    def _review(self, series: Series, trace: Trace | None, no_integers_fit: bool) -> None:
        errors, before = signals.RangeErrors(self._geometry, series), self._assumed()
        if not errors.count:  # with no phases, nothing here tells a range's errors from the craft's motion
            return
        drift, drift_m_s = errors.drift()
        self._note("drift", drift)
        self._note("range noise", errors.noise())
        self._note("correlation", errors.correlation(drift_m_s))
        if "tags" not in self._findings:  # then the phases hold the motion that the model leaves out
            self._note("phase noise", signals.phase_noise(self._geometry, series))
        self._note("aids left out", aids.mostly_left_out(self._geometry, series))
        if len(self._window) < _LEAST_EPOCHS or self._assumed() != before:
            return
        troubled = self._trouble > _MUCH_TROUBLE
        if troubled or no_integers_fit or "tags" in self._findings:
            self._note("tags", wiring.late_tags(self._geometry, series))
        if self._assumed() == before and (troubled or "swap" in self._findings):
            self._check_cables(series)
        if self._assumed() == before and "swap" not in self._findings:
            self._check_biases(series, trace, troubled, no_integers_fit)

    def _note(self, kind: str, found: Finding | None) -> None:
        standing = self._findings.get(kind)
        if found is None:
            if standing is not None and self._count - self._seen_at[kind] > _LAPSE_EPOCHS:
                del self._findings[kind]
            return
        if standing is not None and all(
            found.signal[k] < _WORTH_A_RESTART * v for k, v in standing.signal.items() if k.endswith(("_m", "_m_s"))
        ):
            found = replace(found, signal=standing.signal)
        if standing is None and _SUSPICION in self._findings and not self._findings[_SUSPICION].warnings[0].key:
            del self._findings[_SUSPICION]  # it named nothing, and this may be what it was
        self._findings[kind], self._seen_at[kind] = found, self._count

    def _check_cables(self, series: Series) -> None:
        if "swap" in self._findings and self._count - self._seen_at["swap"] < EPOCHS:
            return  # the search is slow, and cables seldom move
        sigma_m = self._file.uncorrected_range_sigma_m(Epoch.empty(0, len(self._file.channels)))
        sigma_m = np.maximum(sigma_m, series.sigma_m[0].mean(axis=0) * self._factors()[0])
        misread = aids.misread_quaternions(self._geometry, series, sigma_m)
        self._note("swap", misread or wiring.swapped_cables(self._geometry, series, sigma_m))

    def _check_biases(self, series: Series, trace: Trace | None, troubled: bool, no_integers_fit: bool) -> None:
        range_m = signals.lasting_range_residual_m(series, self._factors()[0])
        phase_m = signals.lasting_phase_residual_m(series, self._factors()[1])
        key = None if trace is None else biases.beyond_its_prior(trace.belief)
        if key is not None and key.startswith("craft."):
            self._widen_prior(key)
            return
        if no_integers_fit:
            key, sign = "signal.line_bias_sigma_m", "no integers fit with line biases this small"
        elif key is not None:
            sign = "these biases are estimated to be far beyond their prior"
        elif range_m:
            key, sign = "signal.range_bias_sigma_m", f"the range residuals have means of {range_m:.2g} m"
        elif phase_m:
            key, sign = "signal.phase_correlated_sigma_m", f"the phases have lasting residuals of {phase_m:.2g} m"
        elif troubled:
            key, sign = "", "the filter keeps starting over; check the antennas' places and the motion model"
        if key is not None:
            self._suspect(key, sign, range_m, phase_m)
        elif _SUSPICION in self._findings and trace is not None:
            self._judge_suspicion(*biases.named(self._file, trace.belief))

    def _widen_prior(self, key: str) -> None:
        """Of one aid's lasting error."""
        self.widened_a_prior = True
        name, aid, field = key.removeprefix("craft.").rsplit(".", 2)
        sigma = _ESCALATION**2 * getattr(getattr(self.working_formation().craft[name], aid), field)
        cause = (
            f"the estimated error is far beyond this prior, so {sigma:.2g} is used; check that it works as it reports"
        )
        self._findings[key], self._seen_at[key] = (
            Finding([FileWarning(name, key, cause)], priors={key: sigma}),
            self._count,
        )

    def _suspect(self, key: str, sign: str, range_m: float, phase_m: float) -> None:
        standing, working = self._findings.get(_SUSPICION), self.working_formation().signal
        earlier = {} if standing is None else standing.signal
        allowed_m = max(_ESCALATION * max(range_m, earlier.get("range_bias_sigma_m", 0.0)), working.range_sigma_m)
        widened = earlier | biases.wide_priors(self._signal, min(allowed_m, _MOST_BIAS * self._geometry.lever_m))
        if phase_m:
            widened["phase_correlated_sigma_m"] = _ESCALATION * max(phase_m, working.phase_correlated_sigma_m)
        cause = (
            f"{sign}. Line biases, range biases and the wavelength are being measured, which needs the craft to turn"
        )
        self._findings[_SUSPICION] = Finding([FileWarning("", key, cause, needs_turning=True)], widened)
        self._seen_at[_SUSPICION] = self._count

    def _judge_suspicion(self, warnings: list[FileWarning], measured: bool) -> None:
        if warnings:
            self._findings[_SUSPICION] = replace(self._findings[_SUSPICION], warnings=warnings)
        elif measured and not self._acquitted:
            del self._findings[_SUSPICION]
            self._acquitted = True
