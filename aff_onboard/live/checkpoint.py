"""Checkpoints: an estimator's state on disk, so that a restarted filter need not find its integers again.

Format 1 is the 8 bytes `AFFCKPT\\n`, the SHA-256 of the rest, and one MessagePack map. A checkpoint is written beside
the old one and renamed over it, so that a crash leaves one or the other.
"""

import hashlib
import logging
import os
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from typing import Any

import msgpack

from aff_onboard.errors import InputError
from aff_onboard.estimation import Estimator
from aff_onboard.estimation.snapshot import restore_snapshot, take_snapshot

FORMAT = 1
MAX_GAP_S = 3600  # between a checkpoint's epoch and the next; after longer it is stale
_MAGIC = b"AFFCKPT\n"
_MAX_BYTES = 512 << 20

log = logging.getLogger(__name__)


class Unusable(Exception):
    """A checkpoint that is damaged or foreign; the message says how."""


def encode(estimator: Estimator, craft: str) -> bytes:
    return msgpack.packb({"format": FORMAT, "craft": craft, **identity(estimator), "state": take_snapshot(estimator)})


def identity(estimator: Estimator) -> dict[str, Any]:
    """What must match for a stored state to mean the same to another estimator."""
    return {"estimator": estimator.name, "formation": estimator.formation.fingerprint()}


def restore(estimator: Estimator, craft: str, path: Path) -> None:
    """Load a checkpoint into a new estimator. Raises Unusable, after which that estimator must not be used."""
    try:
        with path.open("rb") as file:
            magic, digest, body = file.read(len(_MAGIC)), file.read(32), file.read(min(path.stat().st_size, _MAX_BYTES))
    except OSError as error:
        raise Unusable(f"unreadable: {error.strerror}") from None
    if magic != _MAGIC or hashlib.sha256(body).digest() != digest:
        raise Unusable("damaged: its checksum does not match")
    try:
        stored = msgpack.unpackb(body)
        if stored["format"] != FORMAT:
            raise Unusable(f"foreign: of format {stored['format']!r}, and this release reads format {FORMAT}")
        for key, ours in {"craft": craft, **identity(estimator)}.items():
            if stored.get(key) != ours:
                raise Unusable(f"foreign: made for another {key}")
        restore_snapshot(estimator, stored["state"])
    except (ValueError, KeyError, TypeError, msgpack.UnpackException) as error:
        raise Unusable(f"damaged: {error}") from None
    estimator.resume()


class CheckpointFile:
    """Writes on a thread of its own, so that no epoch waits for the disk."""

    def __init__(self, folder: Path, craft: str) -> None:
        self.path = folder / f"{craft}.checkpoint"
        self._partial = folder / f"{craft}.checkpoint.partial"
        try:
            folder.mkdir(parents=True, exist_ok=True)
            self._partial.touch()
            self._partial.unlink()
        except OSError as error:
            raise InputError(f"{folder}: cannot keep checkpoints here: {error.strerror}") from None
        self.failures = 0
        self._failing = False
        self._writer = ThreadPoolExecutor(1)
        self._writing: Future[None] | None = None

    @property
    def busy(self) -> bool:
        return self._writing is not None and not self._writing.done()

    def save(self, body: bytes) -> None:
        self._writing = self._writer.submit(self._write, body)

    def discard(self) -> None:
        """Returns once the checkpoint is gone, and any that was being written."""
        try:
            self._writer.submit(self.path.unlink, missing_ok=True).result()
        except OSError as error:
            log.error("%s: cannot delete it, so a restart would resume from it: %s", self.path, error.strerror)
            self.failures += 1

    def close(self) -> None:
        self._writer.shutdown()

    def _write(self, body: bytes) -> None:
        try:
            with self._partial.open("wb") as file:
                file.write(_MAGIC + hashlib.sha256(body).digest() + body)
                file.flush()
                os.fsync(file.fileno())
            self._partial.replace(self.path)
            self._failing = False
        except OSError as error:
            if not self._failing:
                log.error("%s: cannot write a checkpoint, carrying on without: %s", self.path, error.strerror)
            self.failures, self._failing = self.failures + 1, True
