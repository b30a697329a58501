"""An estimator's saved state as plain data, for checkpoints and recordings."""

from typing import Any

import numpy as np

from aff_onboard.estimation import Estimator
from aff_onboard.estimation.model.kinematics import Kinematics

_DTYPES = ("<f8", "<i8", "|b1")
_FILTERS = "filters"  # the one key that holds a list of maps: the states of `rtg`'s phase filters


def take_snapshot(estimator: Estimator) -> dict[str, Any]:
    saved = estimator.save()
    return _plain(saved) | {_FILTERS: [_plain(part) for part in saved.get(_FILTERS, ())]}


def restore_snapshot(estimator: Estimator, snapshot: dict[str, Any]) -> None:
    """Into a new estimator of the same kind and formation. Raises ValueError if the data make no sense."""
    try:
        estimator.restore(_rich(snapshot) | {_FILTERS: [_rich(part) for part in snapshot[_FILTERS]]})
    except (KeyError, TypeError, IndexError, AttributeError) as error:
        raise ValueError(f"malformed state: {error!r}") from None


def _plain(saved: dict[str, Any]) -> dict[str, Any]:
    return {key: _plain_value(value) for key, value in saved.items() if key != _FILTERS}


def _rich(stored: dict[str, Any]) -> dict[str, Any]:
    return {key: _rich_value(value) for key, value in stored.items() if key != _FILTERS}


def _plain_value(value: Any) -> Any:
    if isinstance(value, Kinematics):
        return [_plain_value(part) for part in (value.coordinates, value.rates, value.array_from_body)]
    if isinstance(value, np.ndarray):
        little_endian = value.astype(value.dtype.newbyteorder("<"), copy=False)
        return {"dtype": little_endian.dtype.str, "shape": value.shape, "data": little_endian.tobytes()}
    return value.item() if isinstance(value, np.generic) else value


def _rich_value(value: Any) -> Any:
    if isinstance(value, list):
        return Kinematics(*map(_rich_value, value))
    if isinstance(value, dict):
        return np.frombuffer(value["data"], _DTYPES[_DTYPES.index(value["dtype"])]).reshape(value["shape"]).copy()
    return value
