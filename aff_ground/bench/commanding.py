"""`aff command`: one request to a running simulator or filter."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from aff_onboard.errors import InputError
from aff_onboard.formation import Formation
from aff_onboard.live.security import GROUND
from aff_onboard.live.transport import Network, send_command
from aff_onboard.messages import Message


@dataclass(frozen=True, slots=True)
class Command:
    action: str
    craft: str | None = None  # None for the simulator
    count: int = 1
    settings: Sequence[tuple[str, object]] = ()

    def send(self, formation: Formation, formation_file: str, keys: Path | None) -> Message:
        """Returns the reply. Raises InputError if it is refused, and RunError if none comes."""
        if self.craft is None and self.action == "reset":
            raise InputError("reset needs --craft")
        endpoint = formation.simulator.commands if self.craft is None else formation.endpoint(self.craft, "commands")
        if endpoint is None:
            raise InputError(f"{formation_file}: simulator.commands: missing, so the simulator takes no commands")
        request = self._request()
        with Network(keys=keys) as network:
            return send_command(network, endpoint, self.craft or GROUND, request)

    def _request(self) -> Message:
        values = dict(self.settings)
        arguments: dict[str, Message] = {
            "step": {"count": self.count},
            "inject": {"fault": values},
            "set": {"values": values},
        }
        return {"command": self.action, **arguments.get(self.action, {})}
