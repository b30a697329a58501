"""The bench: command line, launcher, recordings, tables and studies."""

from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from aff_ground.offline.flight import Flight, fly
    from aff_ground.offline.solving import solve
    from aff_ground.studies.batch import batch
    from aff_ground.studies.covariance import covariance
    from aff_ground.studies.link import link_budget, slew_time
    from aff_ground.studies.manoeuvre import best_manoeuvre
    from aff_ground.studies.montecarlo import montecarlo
    from aff_ground.studies.paper import reproduce_paper
    from aff_ground.studies.placement import compare_layouts

__all__ = [
    "Flight",
    "batch",
    "best_manoeuvre",
    "compare_layouts",
    "covariance",
    "fly",
    "link_budget",
    "montecarlo",
    "reproduce_paper",
    "slew_time",
    "solve",
]

_MODULES = {
    "Flight": "offline.flight",
    "batch": "studies.batch",
    "best_manoeuvre": "studies.manoeuvre",
    "compare_layouts": "studies.placement",
    "covariance": "studies.covariance",
    "fly": "offline.flight",
    "link_budget": "studies.link",
    "montecarlo": "studies.montecarlo",
    "reproduce_paper": "studies.paper",
    "slew_time": "studies.link",
    "solve": "offline.solving",
}


def _require_own_simulator() -> None:
    """Python looks beside the user's script first, and `simulator` is a likely name there."""
    spec = find_spec("simulator")
    if spec is None or spec.origin is None:
        return
    if not (spec.submodule_search_locations and Path(spec.origin).with_name("scenarios").exists()):
        own = Path(spec.origin).parent if spec.submodule_search_locations else spec.origin
        raise ImportError(f"{own} hides the `simulator` package that aff_ground needs; rename it")


_require_own_simulator()


def __getattr__(name: str) -> Any:
    """Import on first use, so that `aff --help` does not wait for SciPy."""
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_MODULES[name]}"), name)
