"""Running jobs in this process, on local processes, or on a Dask cluster."""

import itertools
import multiprocessing
import os
import signal
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, Executor, ProcessPoolExecutor, wait
from contextlib import contextmanager
from typing import Any, TypeVar

from aff_onboard.errors import InputError, RunError

Key = TypeVar("Key")
Result = TypeVar("Result")


def completed(
    work: Callable[..., Result], jobs: Iterable[tuple[Key, tuple[Any, ...]]], workers: int | None, scheduler: str | None
) -> Generator[tuple[Key, Result], None, None]:
    """Each job's key and result, in the order they finish. Only a few are handed out ahead."""
    jobs = iter(jobs)
    if workers == 1 and scheduler is None:
        yield from ((key, work(*arguments)) for key, arguments in jobs)
        return
    with _local(workers) if scheduler is None else _cluster(scheduler) as (executor, ahead):
        running: dict[Any, Key] = {}
        while True:
            running |= {
                executor.submit(work, *arguments): key
                for key, arguments in itertools.islice(jobs, ahead - len(running))
            }
            if not running:
                return
            for future in wait(running, return_when=FIRST_COMPLETED).done:
                yield running.pop(future), future.result()


@contextmanager
def _local(workers: int | None) -> Iterator[tuple[Executor, int]]:
    count, before = workers or os.cpu_count() or 1, set(multiprocessing.active_children())
    context = multiprocessing.get_context("spawn")
    executor = ProcessPoolExecutor(count, context, signal.signal, (signal.SIGINT, signal.SIG_IGN))
    try:
        yield executor, 2 * count
    except BaseException:
        for process in set(multiprocessing.active_children()) - before:  # a run in hand may be hours long
            process.terminate()
        raise
    finally:
        executor.shutdown(cancel_futures=True)


@contextmanager
def _cluster(address: str) -> Iterator[tuple[Executor, int]]:
    try:
        from distributed import Client
    except ImportError:
        raise InputError("--scheduler needs Dask: install this package with its [cluster] extra") from None
    try:
        client: Any = Client(address, timeout=10, set_as_default=False)  # type: ignore[no-untyped-call,unused-ignore]
    except ValueError as error:
        raise InputError(f"{address}: not a scheduler's address: {error}") from None
    except OSError:
        raise RunError(f"no Dask scheduler answers at {address}") from None
    with client:
        yield client.get_executor(pure=False), max(64, 4 * sum(client.nthreads().values()))
