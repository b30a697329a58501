"""The reference controller. Start at `Controller.step`; `aff_onboard.live.control_service` puts it on sockets."""

from aff_onboard.control.answer import Answer, Step
from aff_onboard.control.answer import Pilot as Pilot
from aff_onboard.control.controller import Controller

__all__ = ["Answer", "Controller", "Step"]
