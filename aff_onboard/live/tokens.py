"""The bearer token of the metrics. It follows from the ground's secret key, so every key folder has one."""

import hmac
import logging
import re
from pathlib import Path

from aff_onboard.live.security import GROUND, Keys, write_new

METRICS_TOKEN = "metrics.token"  # no craft's files end so

log = logging.getLogger(__name__)


def metrics_token(folder: Path) -> str:
    """Also keeps a copy in the folder, for Prometheus to read."""
    token = hmac.new(Keys(folder).pair(GROUND)[1], b"aff metrics 1", "sha256").hexdigest()
    path = folder / METRICS_TOKEN
    try:
        stored = path.read_text(errors="replace").strip() if path.exists() else None
        if stored is not None and not re.fullmatch(r"[0-9a-f]{64}", stored):
            log.warning("warning: %s is not the metrics' token; move it away, and run `aff keygen`", path)
        elif stored != token:
            path.unlink(missing_ok=True)  # that of an earlier ground key
            write_new(path, token + "\n", 0o600)
    except OSError as error:
        log.warning(
            "warning: cannot keep the metrics' token in %s (%s); run `aff keygen` on a copy of the folder to get it",
            path,
            error.strerror,
        )
    return token


def matches(given: str, token: str) -> bool:
    return hmac.compare_digest(given.encode(errors="replace"), token.encode())
