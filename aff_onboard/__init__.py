"""What would fly: the formation file, the messages, the estimators and the filter service."""

from aff_onboard.channels import Channels
from aff_onboard.epoch import Epoch
from aff_onboard.errors import InputError, RunError
from aff_onboard.estimate import Estimate, Event, FileWarning, Mode
from aff_onboard.estimation import make_estimator
from aff_onboard.formation import Formation, load_formation

__all__ = [
    "Channels",
    "Epoch",
    "Estimate",
    "Event",
    "FileWarning",
    "Formation",
    "InputError",
    "Mode",
    "RunError",
    "load_formation",
    "make_estimator",
]
