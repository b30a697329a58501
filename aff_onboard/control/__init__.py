"""The reference controller. Start at `Controller.step`; `aff_onboard.live.control_service` puts it on sockets."""

from aff_onboard.control.controller import Answer, Controller, Step

__all__ = ["Answer", "Controller", "Step"]
