"""The bench: command line, launcher, recordings, tables and studies."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from aff_ground.flight import Flight, fly
    from aff_ground.solving import solve

__all__ = ["Flight", "fly", "solve"]

_MODULES = {"Flight": "flight", "fly": "flight", "solve": "solving"}


def __getattr__(name: str) -> Any:
    """Import on first use, so that `aff --help` does not wait for SciPy."""
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_MODULES[name]}"), name)
