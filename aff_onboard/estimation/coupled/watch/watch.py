"""The watch itself: detection, identification and adaptation (Baarda; Teunissen).

| at each review | what is done                                                                                 |
| -------------- | -------------------------------------------------------------------------------------------- |
| the weights    | `signals` and `tags` measure the radio's noise and timing, which needs no pose               |
| detection      | any of the `symptoms` opens an `inquiry`                                                     |
| identification | it ranks every declared hypothesis and every amendment by one test, as its epochs grow       |
| adaptation     | the filter starts again, allowing for what is named, and for all rivals while there are some |
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np

from aff_onboard.epoch import QUATERNION, Epoch
from aff_onboard.estimate import Estimate
from aff_onboard.estimation.coupled.filter import CoupledFilter
from aff_onboard.estimation.coupled.fixing import NO_INTEGERS_FIT
from aff_onboard.estimation.coupled.watch import signals, symptoms, tags, unexplained
from aff_onboard.estimation.coupled.watch.findings import Finding, from_json, reworded, to_json, together, widened
from aff_onboard.estimation.coupled.watch.inquiry import Inquiry
from aff_onboard.estimation.coupled.watch.window import EPOCHS, Series, Window
from aff_onboard.estimation.model.model import Model, hypotheses
from aff_onboard.estimation.model.stored import Stored, prefixed, under
from aff_onboard.estimation.start.obstacles import NO_FIT
from aff_onboard.formation import Formation

_ALERT_EPOCHS, _CALM_EPOCHS = 8, 128  # between reviews: at the start and in trouble; and otherwise, for 2% of the time
_LEAST_EPOCHS = 16  # of a window that can show a tag's lag, which must be ruled out before anything else is blamed
# Trouble counts epochs with a reset or with ranges that fit no pose, and fades over a window. Six random faults in 150
# epochs do not reach this.
_MUCH_TROUBLE = 3.5
_LAPSE_EPOCHS = 2 * EPOCHS  # a finding lapses once two whole windows have not shown it
_WORTH_A_RESTART = 1.4  # a standing finding's sigma must grow by this factor, which doubles a variance
_CONFIRMING_EPOCHS = 32  # for which a verdict must stand before its inquiry closes
_LONGEST_REST = 64 * EPOCHS  # between inquiries that find nothing; each rests twice as long as the last
_COUNTS = ("count", "next_review", "troubled_at", "opened_at", "changed_at", "next_inquiry")  # of epochs
_VERDICT = "verdict"  # the open inquiry's finding


class FileWatch(Stored):
    STORED: ClassVar = {f"watch_{key}": f"_{key}" for key in (*_COUNTS, "trouble", "refused", "rest")}

    def __init__(self, file: Model) -> None:
        self._file, self._geometry, self._signal = file, file.geometry, file.formation.signal
        self._bands = range(file.channels.band_count)
        self._hypotheses, self._window = hypotheses(file.formation), Window(file.geometry)
        self._force_keys = {each.key for each in hypotheses(file.formation, of_forces=True)}
        self._doubted = file.formation, self._hypotheses  # the filter's own formation, and its hypotheses
        self._findings: dict[str, Finding] = {}
        self._seen_at: dict[str, int] = {}  # the count when each was last found
        self._inquiry: Inquiry | None = None
        self._count, self._next_review, self._trouble = 0, _ALERT_EPOCHS, 0.0
        self._refused = False  # no integers have fitted, at some time since the last inquiry
        self._troubled_at = self._opened_at = self._changed_at = self._next_inquiry = self._rest = 0
        self.widened_a_prior = False  # at the last epoch; one that needs no new start

    def save(self) -> dict[str, Any]:
        seen_at = np.array([self._seen_at[kind] for kind in self._findings], dtype=np.int64)
        saved = (
            super().save() | self._window.save() | prefixed("inquiry", self._inquiry.save() if self._inquiry else {})
        )
        return saved | {"findings": to_json(self._findings), "findings_seen_at": seen_at}

    def restore(self, stored: Mapping[str, Any]) -> None:
        super().restore(stored)
        self._window.restore(stored)
        self._findings = from_json(stored.get("findings", "{}"))
        self._seen_at = dict(zip(self._findings, map(int, stored.get("findings_seen_at", ())), strict=True))
        inquiry = under("inquiry", stored)
        self._inquiry = Inquiry.restored(self._on_trial(), inquiry) if inquiry else None

    def working_formation(self) -> Formation:
        """The file, with whatever the findings change."""
        return widened(self._file.formation, self._findings.values())

    def _on_trial(self) -> Formation:
        """The same, less what the open inquiry may yet take back."""
        settled = (each for kind, each in self._findings.items() if kind != _VERDICT and not each.lapses)
        return widened(self._file.formation, settled)

    def corrected(self, epoch: Epoch) -> Epoch:
        """As `_reweighed`, and without the trackers that are ignored."""
        if not self._findings:
            return epoch
        epoch, ignored = self._reweighed(epoch), [name for each in self._findings.values() for name in each.ignored]
        if not ignored or QUATERNION not in epoch.others:
            return epoch
        kept = np.where(np.isin(self._file.channels.names, ignored)[:, None], np.nan, epoch.others[QUATERNION])
        return replace(epoch, others=epoch.others | {QUATERNION: kept})

    def _reweighed(self, epoch: Epoch) -> Epoch:
        """With its own sigmas widened as the file's are, and each craft's measurements at their real time."""
        channels, offset_s = self._file.channels, epoch.time_offset_s
        for name, late_s in (item for finding in self._findings.values() for item in finding.late_s.items()):
            own = channels.receiver == channels.names.index(name)
            offset_s = late_s * own + (0.0 if offset_s is None else np.nan_to_num(offset_s))
        own_m = epoch.range_sigma_m, epoch.phase_sigma_m
        sigma_m = [None if row is None else row * factor for row, factor in zip(own_m, self._factors(), strict=True)]
        return replace(epoch, range_sigma_m=sigma_m[0], phase_sigma_m=sigma_m[1], time_offset_s=offset_s)

    def _factors(self) -> tuple[float, float]:
        """By which the ranges' and the phases' white sigmas are widened."""
        changes = {key: value for finding in self._findings.values() for key, value in finding.changes.items()}
        return (
            changes.get("signal.range_sigma_m", self._signal.range_sigma_m) / self._signal.range_sigma_m,
            changes.get("signal.phase_sigma_m", self._signal.phase_sigma_m) / self._signal.phase_sigma_m,
        )

    def annotated(self, estimate: Estimate) -> Estimate:
        for finding in self._findings.values():
            estimate.warnings += finding.warnings
            for craft in range(len(estimate.modes)) if finding.blocks else ():
                estimate.withdraw(craft, f"{finding.warnings[0].craft}: {finding.warnings[0].cause}".lstrip(": "))
        return estimate

    def change(self) -> str:
        """What the model has just been changed for."""
        keys = {warning.key or warning.cause for finding in self._findings.values() for warning in finding.warnings}
        if not keys:
            return "the data agree with the formation file again"
        return f"starting again with a wider model, for {', '.join(sorted(keys))}"

    def changes_the_model(self, epoch: Epoch, estimate: Estimate, filter_: CoupledFilter) -> bool:
        """Take an epoch, and the filter's answer to it."""
        self._window.add(epoch, filter_.trace, estimate.events)
        self._count, self.widened_a_prior = self._count + 1, False
        self._trouble *= 1 - 1 / EPOCHS
        if self._count == 1:
            self._note("stale orbit", tags.stale_orbit(self._file.formation, epoch.time_ns))
        if filter_.navigated:
            self._findings.pop("stale orbit", None)
        if estimate.events or estimate.causes:
            self._note_trouble(estimate)
        if self._count < self._next_review and self._inquiry is None:
            return False
        before, priors = self._assumed(), self._assumed(keeping_the_fix=True)
        if self._count >= self._next_review:
            self._review(filter_)
        if self._inquiry is not None and self._inquiry.follow(self._window.epochs, self._reweighed):
            self._hear(self._inquiry)
        self.widened_a_prior = self._assumed(keeping_the_fix=True) > priors
        if changed := self._assumed() != before or not self._assumed(keeping_the_fix=True) >= priors:
            self._window.forget_residuals()
            self._trouble = 0.0
        elif self.widened_a_prior:
            self._window.forget_residuals()
        return changed

    def _note_trouble(self, estimate: Estimate) -> None:
        resets = [event.cause for event in estimate.events if event.kind == "reset"]
        if resets or NO_FIT in estimate.causes.values():
            self._trouble += 1
        self._refused |= NO_INTEGERS_FIT in resets
        if (
            resets
            or NO_FIT in estimate.causes.values()
            or any(e.kind in ("outlier", "manoeuvre") for e in estimate.events)
        ):
            self._next_review = min(self._next_review, self._count + _ALERT_EPOCHS * (NO_INTEGERS_FIT not in resets))

    def _assumed(self, keeping_the_fix: bool = False) -> set[str]:
        """Each thing that the findings make the filter assume."""
        return {
            repr(assumed)
            for each in self._findings.values()
            if each.keeps_the_fix == keeping_the_fix
            for assumed in (*each.changes.items(), *each.late_s.items(), *each.ignored, *["blocked"] * each.blocks)
        }

    # The weights, and detection.

    def _review(self, filter_: CoupledFilter) -> None:
        series, before = self._window.series(), self._assumed()
        alert = self._count < 2 * EPOCHS or self._trouble > 1 or bool(self._findings)
        self._next_review = self._count + (_ALERT_EPOCHS if alert else _CALM_EPOCHS)
        if filter_.trace is not None:
            belief = filter_.trace.belief
            for kind in self._findings.keys() - {_VERDICT}:  # the open inquiry has more epochs to go on
                self._findings[kind] = reworded(self._findings[kind], self._hypotheses, self._file, belief)
        errors = [signals.RangeErrors(self._geometry, series, band) for band in self._bands]
        if not (errors := [each for each in errors if each.count]):  # only phases tell a range's errors from motion
            return
        self._weigh(errors, series)
        if self._assumed() != before:  # which may be all that the inquiry was seeing
            self._close(keeps_its_verdict=False)
        elif len(self._window) >= _LEAST_EPOCHS:
            self._detect(series, filter_)

    def _detect(self, series: Series, filter_: CoupledFilter) -> None:
        if filter_.formation is not self._doubted[0]:
            self._doubted = filter_.formation, hypotheses(filter_.formation)
        beyond = symptoms.beyond_their_priors(filter_, self._doubted[1])
        of_forces = bool(beyond & self._force_keys) or self._is_surprised(series, filter_)
        of_sensors = bool(beyond - self._force_keys) or self._has_symptoms(series)
        if not (of_forces or of_sensors):
            return
        self._troubled_at = self._count
        if self._inquiry is not None and of_forces > self._inquiry.tries_forces and _VERDICT not in self._findings:
            self._close(keeps_its_verdict=False)
        if self._inquiry is None and self._count >= self._next_inquiry:
            epochs = list(map(self._reweighed, self._window.epochs))
            self._inquiry, self._opened_at = Inquiry.opened(self._on_trial(), epochs, filter_, of_forces), self._count
        if self._inquiry is not None:
            self._inquiry.doubts_the_sensors |= of_sensors

    def _weigh(self, errors: list[signals.RangeErrors], series: Series) -> None:
        """Each band's errors are its own, so each is tested alone."""
        drifts, drifts_m_s = zip(*(each.drift() for each in errors), strict=True)
        self._note("drift", together(drifts))
        self._note("range noise", together(each.noise() for each in errors))
        self._note("correlation", together(map(signals.RangeErrors.correlation, errors, drifts_m_s)))
        if "tags" not in self._findings:  # then the phases hold the motion that the model leaves out
            self._note("phase noise", together(signals.phase_noise(self._geometry, series, b) for b in self._bands))
        in_trouble = self._is_failing() or self._inquiry is not None or "tags" in self._findings
        if len(self._window) >= _LEAST_EPOCHS and in_trouble:
            self._note("tags", tags.late_tags(self._geometry, series))

    def _note(self, kind: str, found: Finding | None) -> None:
        standing = self._findings.get(kind)
        if found is None:
            if standing is not None and self._count - self._seen_at[kind] > _LAPSE_EPOCHS:
                del self._findings[kind]
            return
        if standing is not None and all(
            found.changes[k] < _WORTH_A_RESTART * v for k, v in standing.changes.items() if k.endswith(("_m", "_m_s"))
        ):
            found = replace(found, changes=standing.changes)
        self._findings[kind], self._seen_at[kind] = found, self._count

    def _is_failing(self) -> bool:
        return self._refused or self._trouble > _MUCH_TROUBLE

    def _has_symptoms(self, series: Series) -> bool:
        return (
            self._is_failing()
            or symptoms.aids_are_left_out(series)
            or symptoms.residuals_last(series, self._file)
            or signals.lasting_phase_residual_m(series) > 0
            or any(finding.lapses for finding in self._findings.values())
        )

    def _is_surprised(self, series: Series, filter_: CoupledFilter) -> bool:
        orbit_in_doubt = filter_.formation.orbit is not None and not filter_.navigated
        return symptoms.surprised(series, self._window.epochs, orbit_in_doubt)

    # Identification, and adaptation.

    def _hear(self, inquiry: Inquiry) -> None:
        """Take the inquiry's verdict. It stays open for as long as that is in doubt, or the symptoms last."""
        try:
            verdict = inquiry.verdict(self._refused, self._trouble > _MUCH_TROUBLE)
        except np.linalg.LinAlgError:  # a trial has broken down, which must not stop the filter; the next may not
            self._close()
            return
        standing = self._findings.get(_VERDICT)
        for kind in [kind for kind, each in self._findings.items() if each.lapses and kind != _VERDICT]:
            standing = self._findings.pop(kind)
        is_named = verdict is not None and any(warning.key for warning in verdict.warnings)
        filtered = self._window.series() if verdict is None else None  # a verdict has made the filter start again
        if not is_named and (found := unexplained.lasting_phase_errors(inquiry.as_it_is, filtered)):
            self._note("phase correlation", found)
            self._close(keeps_its_verdict=False)
            return
        if verdict is None:
            self._findings.pop(_VERDICT, None)
            self._refused = False
            if self._count - self._troubled_at > 2 * _ALERT_EPOCHS or self._count - self._opened_at > 2 * EPOCHS:
                self._close()
            return
        in_doubt = any(warning.needs_turning and not warning.key for warning in verdict.warnings)
        allowed = {} if standing is None else standing.changes
        if in_doubt or verdict.changes.keys() == allowed.keys():  # one rival less, or a better size, is worth no start
            verdict = replace(verdict, changes=verdict.changes | allowed)
        elif standing is not None and all(warning.key for warning in standing.warnings) and not standing.lapses:
            verdict = replace(verdict, changes=allowed | verdict.changes)  # what was once named stays allowed for
        if standing is None or [w.key for w in verdict.warnings] != [w.key for w in standing.warnings]:
            self._changed_at = self._count
        self._findings[_VERDICT], self._seen_at[_VERDICT] = verdict, self._count
        if not in_doubt and self._count - self._changed_at >= _CONFIRMING_EPOCHS:
            self._close()

    def _close(self, keeps_its_verdict: bool = True) -> None:
        verdict = self._findings.pop(_VERDICT, None)
        if verdict is not None and keeps_its_verdict:
            kind = f"{_VERDICT} on {', '.join(warning.key for warning in verdict.warnings)}"  # replaces one on the same
            earlier = self._findings.pop(kind, verdict)
            self._findings[kind] = replace(verdict, changes=earlier.changes | verdict.changes)
            self._seen_at[kind] = self._count
        if verdict is not None and verdict.lapses and keeps_its_verdict:
            self._rest = EPOCHS
        else:
            self._rest = min(2 * self._rest or _ALERT_EPOCHS, _LONGEST_REST) * (keeps_its_verdict and verdict is None)
        self._inquiry, self._refused, self._next_inquiry = None, False, self._count + self._rest
