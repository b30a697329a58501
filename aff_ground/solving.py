"""Estimates from a table or a recording, with no sockets."""

from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

from aff_ground.recording.reader import Recording, is_recording
from aff_ground.recording.reproduction import Reproduction, recorded_identity
from aff_ground.sources import read_epochs
from aff_ground.threads import one_blas_thread
from aff_onboard.epoch import Epoch
from aff_onboard.estimate import Estimate
from aff_onboard.estimation import Estimator, make_estimator
from aff_onboard.formation import Formation, load_formation


def solve(
    source: str | Path, formation: Formation | str | Path, estimator: str | None = None, fresh: bool = False
) -> Iterator[Estimate]:
    """An estimate for each epoch of an observations table or a recording. Raises InputError.

    On a recording of filters with the same formation and estimator, each is run again on just the packets that it
    used. `fresh` makes one cold start on every recorded packet instead.
    """
    source = Path(source)
    formation = formation if isinstance(formation, Formation) else load_formation(formation)
    recording = Recording(source) if is_recording(source) else None
    recorded = None if recording is None or fresh else recorded_identity(recording)
    if estimator is None:
        estimator = "rtg" if recorded is not None and recorded.get("estimator") == "rtg" else "coupled"
    new_estimator = partial(make_estimator, formation, estimator)
    if (
        recording is not None
        and recorded is not None
        and (again := Reproduction(recording, new_estimator)).matches(recorded)
    ):
        return _on_one_thread(iter(again))
    return _on_one_thread(_estimates(new_estimator(), new_estimator, read_epochs(source, formation)))


def _estimates(
    estimator: Estimator, new_estimator: Callable[[], Estimator], epochs: Iterator[tuple[Epoch, bool]]
) -> Iterator[Estimate]:
    for epoch, starts_again in epochs:
        if starts_again:
            estimator = new_estimator()
        yield estimator.step(epoch)


def _on_one_thread(estimates: Iterator[Estimate]) -> Iterator[Estimate]:
    with one_blas_thread():
        yield from estimates
