"""Progress bars. They show only on a terminal, and leave nothing behind."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TimeRemainingColumn

from aff_onboard.epoch import Epoch

Track = Callable[[Sequence[Epoch], str], Iterable[Epoch]]  # is given each pass over some epochs, and its label


@contextmanager
def progress_bar(label: str) -> Iterator[Callable[[int, int], None]]:
    errors = Console(stderr=True)
    columns = label, BarColumn(), MofNCompleteColumn(), TimeRemainingColumn()
    with Progress(*columns, console=errors, transient=True, disable=not errors.is_terminal) as progress:
        task = progress.add_task(label, total=None)
        yield lambda done, total: progress.update(task, completed=done, total=total)


def tracked(epochs: Sequence[Epoch], label: str) -> Iterator[Epoch]:
    with progress_bar(label) as advance:
        for done, epoch in enumerate(epochs):
            advance(done, len(epochs))
            yield epoch


def untracked(epochs: Sequence[Epoch], label: str) -> Iterable[Epoch]:
    return epochs
