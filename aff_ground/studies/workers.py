"""Running jobs in this process, on local processes, or on a Dask cluster."""

import itertools
import logging
import multiprocessing
import os
import signal
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, CancelledError, Executor, ProcessPoolExecutor, wait
from contextlib import contextmanager
from typing import Any, TypeVar

from aff_onboard.errors import InputError, RunError

Key = TypeVar("Key")
Result = TypeVar("Result")
_Pool = tuple[Executor, int, Callable[[], None]]  # how many jobs to hand out, and a check for when none finishes

_CHECK_EVERY_S = 5.0
_SCHEDULER_TIMEOUT_S = 10
_RESUME = "run it again; with a journal, the finished runs are kept"

log = logging.getLogger(__name__)


def completed(
    work: Callable[..., Result], jobs: Iterable[tuple[Key, tuple[Any, ...]]], workers: int | None, scheduler: str | None
) -> Generator[tuple[Key, Result], None, None]:
    """Each job's key and result, in the order they finish. Only a few are handed out ahead."""
    jobs = iter(jobs)
    if workers == 1 and scheduler is None:
        yield from ((key, work(*arguments)) for key, arguments in jobs)
        return
    with _local(workers) if scheduler is None else _cluster(scheduler) as (executor, ahead, check):
        running: dict[Any, Key] = {}
        while True:
            running |= {
                executor.submit(work, *arguments): key
                for key, arguments in itertools.islice(jobs, ahead - len(running))
            }
            if not running:
                return
            while not (done := wait(running, _CHECK_EVERY_S, FIRST_COMPLETED).done):
                check()
            for future in done:
                yield running.pop(future), future.result()


@contextmanager
def _local(workers: int | None) -> Iterator[_Pool]:
    count, before = workers or os.cpu_count() or 1, set(multiprocessing.active_children())
    context = multiprocessing.get_context("spawn")
    executor = ProcessPoolExecutor(count, context, signal.signal, (signal.SIGINT, signal.SIG_IGN))
    try:
        yield executor, 2 * count, lambda: None
    except BrokenExecutor:
        raise RunError(f"a worker process died, perhaps for want of memory: {_RESUME}") from None
    except BaseException:
        for process in set(multiprocessing.active_children()) - before:  # a run in hand may be hours long
            process.terminate()
        raise
    finally:
        executor.shutdown(cancel_futures=True)


@contextmanager
def _cluster(address: str) -> Iterator[_Pool]:
    try:
        from distributed import Client, KilledWorker
        from distributed.comm.core import CommClosedError
    except ImportError:
        raise InputError("--scheduler needs Dask: install this package with its [cluster] extra") from None
    try:
        client: Any = Client(address, timeout=_SCHEDULER_TIMEOUT_S, set_as_default=False)  # type: ignore[no-untyped-call,unused-ignore]
    except ValueError as error:
        raise InputError(f"{address}: not a scheduler's address: {error}") from None
    except OSError:
        raise RunError(f"no Dask scheduler answers at {address}") from None
    lost, had_workers = RunError(f"lost the Dask scheduler at {address}: restart it and {_RESUME}"), True

    def check() -> None:
        nonlocal had_workers
        if client.status != "running":
            raise lost
        try:
            has_workers = bool(client.nthreads())
        except OSError:
            raise lost from None
        if had_workers and not has_workers:
            log.warning("the Dask scheduler has no workers; waiting for one: `dask worker %s`", address)
        had_workers = has_workers

    with _without_reconnection_tracebacks(), client:
        try:
            check()
            yield client.get_executor(pure=False), max(64, 4 * sum(client.nthreads().values())), check
        except KilledWorker:
            raise RunError(
                f"a run killed each Dask worker that took it: see the workers' logs, and {_RESUME}"
            ) from None
        except Exception as error:  # Dask has many ways to say it, a bare Exception among them
            if client.status != "running" or isinstance(error, CancelledError | CommClosedError):
                raise lost from None
            raise


@contextmanager
def _without_reconnection_tracebacks() -> Iterator[None]:
    """Dask logs one when a client is closed while it tries to reconnect. Our own line says what happened."""
    from asyncio import CancelledError as Interrupted

    def keep(record: logging.LogRecord) -> bool:
        return not (record.exc_info and isinstance(record.exc_info[1], Interrupted | OSError))

    logger = logging.getLogger("distributed.client")
    logger.addFilter(keep)
    try:
        yield
    finally:
        logger.removeFilter(keep)
