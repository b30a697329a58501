"""Tuning on a file, and showing what was found."""

import itertools
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from aff_ground.offline.radio_alone import require_radio, with_satellites_of, without_satellites
from aff_ground.offline.threads import one_blas_thread
from aff_ground.receivers.tuning.tune import MOST_MEASUREMENTS, Tuning, tune
from aff_ground.recording.sources import load_truth, read_epochs
from aff_ground.studies.progress import tracked
from aff_ground.tables.destination import write_file
from aff_ground.views.formats.terminal import console, print_json, table
from aff_onboard.channels import Channels, key_on, signal_on
from aff_onboard.config import to_toml
from aff_onboard.errors import printable
from aff_onboard.formation import AIDS, Formation
from aff_onboard.signals import Band


def tune_file(
    source: Path, formation: Formation, truth: Path | None, out: Path, as_json: bool, aids: Path | None = None
) -> None:
    require_radio(formation, "tuning", "The filter measures the scale of the satellites' noise as it runs")
    radio = without_satellites(formation)
    most = max(MOST_MEASUREMENTS // len(Channels(formation)), 1)
    first_run = itertools.takewhile(lambda item: not item[1], read_epochs(source, formation, aids))
    epochs = [replace(epoch, satellites=None).copy() for epoch, _ in itertools.islice(first_run, most)]
    times_ns = np.array([epoch.time_ns for epoch in epochs])
    true_poses = None if truth is None else load_truth(truth, formation.names, only_ns=times_ns)
    with one_blas_thread():
        tuning = tune(radio, epochs, true_poses, tracked)
    if formation.has_satellites:
        tuning = replace(tuning, formation=with_satellites_of(formation, tuning.formation))
        tuning.notes.append("the satellites were not used, and [satellites] is left as it was")
    if len(epochs) == most:
        tuning.notes.append(f"only the first {most} epochs were used")
    write_file(out, to_toml(tuning.formation))
    _show(formation, tuning, out, as_json)


def _keys(formation: Formation) -> dict[str, Any]:
    sections = ("signal", "motion", "orbit")
    values = {f"{section}.{key}": value for section in sections for key, value in getattr(formation, section) or ()}
    for band, _ in enumerate(values.pop("signal.more_bands"), 1):
        values |= {key_on(band, key): getattr(signal_on(formation.signal, band), key) for key in Band.model_fields}
    for name, craft in formation.craft.items():
        values[f"craft.{name}.line_biases_m"] = craft.line_biases_m
        values |= {f"craft.{name}.{aid}.{key}": value for aid in AIDS for key, value in getattr(craft, aid) or ()}
    return values


def _show(formation: Formation, tuning: Tuning, out: Path, as_json: bool) -> None:
    before, after = _keys(formation), _keys(tuning.formation)
    changes = {key: {"was": before[key], "now": after[key]} for key in after if after[key] != before[key]}
    fits = {
        kind: {"lag_s": fit.measured.lag_s, "measured_m": fit.measured.change_m, "modelled_m": fit.modelled_m}
        for kind, fit in tuning.fits.items()
    }
    if as_json:
        print_json({"changes": changes, "fits": fits, "notes": tuning.notes})
        return
    console.print(
        table(["key", "was", "now"], [[key, *map(_text, change.values())] for key, change in changes.items()], str(out))
    )
    for kind, fit in fits.items():
        rows = [
            [f"{lag:.3g}", f"{seen:.2g}", f"{model:.2g}", f"{seen / model:.2f}"]
            for lag, seen, model in zip(*fit.values(), strict=True)
        ]
        console.print(table(["over s", "measured m", "model m", "ratio"], rows, f"Change of a {kind}'s error", left=0))
    for note in tuning.notes:
        console.print(printable(f"Note: {note}"))


def _text(value: Any) -> str:
    return ", ".join(map(_text, value)) if isinstance(value, tuple) else "–" if value is None else f"{value:g}"
