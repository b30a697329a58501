"""Estimates from a table or a recording, with no sockets."""

import gc
import itertools
import logging
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from functools import partial
from pathlib import Path

from aff_ground.offline.closing import closing_lines
from aff_ground.offline.places import places_in_words
from aff_ground.offline.threads import one_blas_thread
from aff_ground.recording.reader import Recording, is_recording
from aff_ground.recording.reproduction import Reproduction, recorded_identity
from aff_ground.recording.sources import observations_in, read_epochs, refuse_aids_beside
from aff_ground.tables.diagnostics import DistanceWriter, EventWriter, ResidualWriter
from aff_ground.tables.poses import Poses, PoseWriter, in_batches
from aff_onboard.channels import Channels
from aff_onboard.epoch import Epoch
from aff_onboard.errors import RunError, printable
from aff_onboard.estimate import Estimate
from aff_onboard.estimation import Estimator, make_estimator
from aff_onboard.formation import Formation, load_formation
from aff_onboard.live.notices import UntestedDesign, WarningHistory, warn_of_ignored_keys
from aff_onboard.own.parts import Source, is_own, name_of

log = logging.getLogger(__name__)


def solve(
    source: str | Path,
    formation: Formation | str | Path,
    estimator: Source | None = None,
    fresh: bool = False,
    aids: str | Path | None = None,
) -> Iterator[Estimate]:
    """An estimate for each epoch of an observations table, a folder of tables or a recording. Raises InputError.

    On a recording of filters with the same formation and estimator, each is run again on just the packets that it
    used. `fresh` makes one cold start on every recorded packet instead. `aids` is the aids table of an observations
    table; by default a folder's own.
    """
    source, aids = observations_in(Path(source), None if aids is None else Path(aids))
    refuse_aids_beside(source, aids)
    formation = formation if isinstance(formation, Formation) else load_formation(formation)
    recording = Recording(source) if is_recording(source) else None
    recorded = None if recording is None or fresh or is_own(estimator or "") else recorded_identity(recording)
    if estimator is None:
        estimator = "rtg" if recorded is not None and recorded.get("estimator") == "rtg" else "coupled"
        if recorded is not None and is_own(name := str(recorded.get("estimator"))):  # a file never names code to run
            log.warning(
                "%s was flown by %s; solving with coupled, unless --estimator names it", source, printable(name)
            )
    new_estimator = partial(make_estimator, formation, estimator)
    warn_of_ignored_keys(formation, name_of(estimator))
    if (
        recording is not None
        and recorded is not None
        and (again := Reproduction(recording, new_estimator)).matches(recorded)
    ):
        return _on_one_thread(iter(again))
    return _on_one_thread(_estimates(new_estimator(), new_estimator, read_epochs(source, formation, aids)))


def write_solution(
    estimates: Iterator[Estimate],
    formation: Formation,
    out: Path,
    residuals: Path | None,
    events: Path | None,
    distances: Path | None = None,
) -> None:
    """Write the tables, and log what they came to."""
    gc.freeze()  # what the imports made is never garbage
    modes: Counter[str] = Counter()
    obstacle = "there were no measurements"
    history, untested, last = WarningHistory(), UntestedDesign(formation), None
    on_earth = formation.frame == "earth"
    with ExitStack() as stack:
        tables: list[PoseWriter | DistanceWriter] = [
            stack.enter_context(PoseWriter(out, formation.names, True, on_earth))
        ]
        if distances is not None:
            tables.append(stack.enter_context(DistanceWriter(distances)))
        others: list[ResidualWriter | EventWriter] = []
        if residuals is not None:
            others.append(stack.enter_context(ResidualWriter(residuals, Channels(formation))))
        if events is not None:
            others.append(stack.enter_context(EventWriter(events)))
        for batch in in_batches(estimates):
            poses = Poses.of(formation.names, batch)
            for table in tables:
                table.write(poses)
            modes.update(poses.modes.ravel().tolist())
            obstacle = next((e.cause for each in batch for e in each.events if e.kind == "unsolved"), obstacle)
            for last in batch:
                history.add(last)
                untested.note(last)
            for other, estimate in itertools.product(others, batch):
                other.write(estimate)
        if not modes:
            raise RunError("the recorded filters answered no epoch; try --fresh")
    shares = ", ".join(f"{mode} {count / modes.total():.0%}" for mode, count in modes.most_common())
    log.info("%s: %d epochs; %s", out, modes.total() // len(formation.names), shares)
    for line in places_in_words(poses) if on_earth else ():
        log.info("at the end, %s", line)
    if modes.keys() == {"none"}:
        causes = () if last is None else last.causes.values()
        log.warning("no epoch was solved: %s", "; ".join(dict.fromkeys(filter(None, causes))) or obstacle)
        last = None  # its cause has just been given
    for line in closing_lines(formation.names, history, last):
        log.warning("%s", line)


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
