"""Estimators: plain objects that take an epoch and return an estimate."""

from collections.abc import Mapping
from typing import Any, Protocol

from aff_onboard.epoch import Epoch
from aff_onboard.errors import InputError, suggestion
from aff_onboard.estimate import Estimate
from aff_onboard.formation import Formation
from aff_onboard.own.parts import Source, is_own

_NOT_IN_RTG = (
    "range_correlated_sigma_m",
    "phase_correlated_sigma_m",
    "antenna_sigma_m",
    "wavelength_sigma_m",
    "range_drift_m_s",
)


class Estimator(Protocol):
    name: str
    formation: Formation
    time_ns: int | None  # of the last epoch

    def step(self, epoch: Epoch) -> Estimate: ...

    def resume(self) -> None:
        """Say that the next gap in time is the filter's own, so that its integers are worth checking and keeping."""

    def save(self) -> dict[str, Any]:
        """Its whole state, as each of its parts stores it."""

    def restore(self, stored: Mapping[str, Any]) -> None: ...


def make_estimator(formation: Formation, name: Source = "coupled", covariance: bool = False) -> Estimator:
    """A cold estimator, `coupled`, `rtg`, or a user's own. Raises InputError if the formation cannot be observed.

    With `covariance`, each estimate of ours has its `pose_covariance`.
    """
    if is_own(name):
        from aff_onboard.own.estimator import OwnEstimator

        return OwnEstimator(formation, name)
    if name == "coupled" and formation.has_satellites:
        from aff_onboard.estimation.coupled.satellites.filter import SatelliteFilter

        return SatelliteFilter(formation, covariance)
    if name == "rtg" and formation.has_satellites:
        raise InputError("rtg is the paper's estimator, and takes no satellites; use coupled")
    if name == "coupled":
        from aff_onboard.estimation.coupled.estimator import CoupledEstimator

        return CoupledEstimator(formation, covariance)
    if name == "rtg":
        from aff_onboard.estimation.rtg.estimator import RtgEstimator  # filterpy takes a second to import

        return RtgEstimator(formation, covariance)
    raise InputError(f"no estimator {name!r}; {suggestion(str(name), ('coupled', 'rtg', 'MODULE:NAME'))}")


def ignored_keys(formation: Formation, name: str) -> list[str]:
    """The keys that the formation sets, and that this estimator does not model."""
    signal = formation.signal
    unmodelled = [key for key in _NOT_IN_RTG if getattr(signal, key)] if name == "rtg" else []
    return [f"signal.{key}" for key in unmodelled]
