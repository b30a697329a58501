"""An estimator's whole state as plain data, for checkpoints and recordings.

The keys on the left are a stored format: keep them when an attribute moves, and let a new one be absent.
"""

from operator import attrgetter
from typing import Any

import numpy as np

from aff_onboard.estimation import Estimator
from aff_onboard.estimation.kinematics import Kinematics

_AMBIGUITIES = {"group": "ambiguities.group", "whole_cycles": "ambiguities.whole_cycles"}
_HEALTH = {key: f"health.{key}" for key in ("previous", "ever_locked", "frozen", "noise_factor", "silent_s")}
_FIELDS = {
    "coupled": {
        "time_ns": "time_ns",
        "kinematics": "belief.kinematics",
        "clock_m": "belief.clock_m",
        "bias_m": "belief.bias_m",
        "constant_m": "belief.constant_m",
        "wind_up_cycles": "belief.wind_up_cycles",
        "root": "belief.root",
        "distance_m": "belief.distance_m",
        "partials": "belief.partials",
        **{key: f"belief.{path}" for key, path in _AMBIGUITIES.items()},
        "held": "predictor.acquisition.held",
        "turned_away": "predictor.acquisition.turned_away",
        "sigma": "predictor.sigma",
        "unheard_s": "predictor.disturbance.unheard_s",
        "surprise_m_s2": "predictor.disturbance.surprise_m_s2",
        "starting_over": "predictor.starting_over",
        **{key: f"lock.{path}" for key, path in _HEALTH.items()},
        "left_out": "lock.left_out",
        "interval_s": "lock.interval_s",
        "refusals": "lock.refusals",
        "patience": "lock.patience",
        "resuming": "lock.resuming",
        "probation_epochs": "probation.epochs_left",
        "probation_ranges": "probation.trusted",
        "turns_m": "turns.total_m",
        "range_totals": "integrity.totals",
        "pull_variance": "integrity.pull_variance",
        "hidden_error": "integrity.hidden_error",
        "reuses_left": "integrity.reuses_left",
    },
    "rtg": {
        "time_ns": "time_ns",
        "solved_ns": "solved_ns",
        "interval_s": "interval_s",
        "kinematics": "kinematics",
        "clock_m": "clock_m",
        "pose_sigma": "pose_sigma",
        "held": "acquisition.held",
        "turned_away": "acquisition.turned_away",
        **_HEALTH,
    },
}
_ATTITUDE_FILTER = {"root": "root", "mean": "mean", **_AMBIGUITIES}
_DTYPES = ("<f8", "<i8", "|b1")


def take_snapshot(estimator: Estimator) -> dict[str, Any]:
    snapshot = _take(estimator, _FIELDS[estimator.name])
    snapshot["filters"] = [_take(part, _ATTITUDE_FILTER) for part in getattr(estimator, "filters", [])]
    return snapshot


def restore_snapshot(estimator: Estimator, snapshot: dict[str, Any]) -> None:
    """Into a new estimator of the same kind and formation. Raises ValueError if the data make no sense."""
    try:
        _restore(estimator, _FIELDS[estimator.name], snapshot)
        for part, stored in zip(getattr(estimator, "filters", []), snapshot["filters"], strict=True):
            _restore(part, _ATTITUDE_FILTER, stored)
    except (KeyError, TypeError, IndexError, AttributeError) as error:
        raise ValueError(f"malformed state: {error!r}") from None


def _take(source: object, fields: dict[str, str]) -> dict[str, Any]:
    return {key: _plain(attrgetter(path)(source)) for key, path in fields.items()}


def _restore(target: object, fields: dict[str, str], stored: dict[str, Any]) -> None:
    for key in fields.keys() & stored.keys():
        owner_path, _, attribute = fields[key].rpartition(".")
        owner: Any = attrgetter(owner_path)(target) if owner_path else target
        if key == "group":
            owner.regroup(_rich(stored[key]))
        else:
            setattr(owner, attribute, _rich(stored[key]))


def _plain(value: Any) -> Any:
    if isinstance(value, Kinematics):
        return [_plain(part) for part in (value.coordinates, value.rates, value.array_from_body)]
    if isinstance(value, np.ndarray):
        little_endian = value.astype(value.dtype.newbyteorder("<"), copy=False)
        return {"dtype": little_endian.dtype.str, "shape": value.shape, "data": little_endian.tobytes()}
    return value.item() if isinstance(value, np.generic) else value


def _rich(value: Any) -> Any:
    if isinstance(value, list):
        return Kinematics(*map(_rich, value))
    if isinstance(value, dict):
        return np.frombuffer(value["data"], _DTYPES[_DTYPES.index(value["dtype"])]).reshape(value["shape"]).copy()
    return value
