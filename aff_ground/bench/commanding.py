"""`aff command`: one request to a running simulator or filter, or to the controllers."""

import time
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from aff_onboard.errors import InputError, RunError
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
        if self.action == "goal":
            return self._send_goal(formation, formation_file, keys)
        if self.craft is None and self.action == "reset":
            raise InputError("reset needs --craft")
        endpoint = formation.simulator.commands if self.craft is None else formation.endpoint(self.craft, "commands")
        if endpoint is None:
            raise InputError(f"{formation_file}: simulator.commands: missing, so the simulator takes no commands")
        request = self._request()
        with Network(keys=keys) as network:
            return send_command(network, endpoint, self.craft or GROUND, request)

    def _send_goal(self, formation: Formation, formation_file: str, keys: Path | None) -> Message:
        """One controller is enough, since it tells the others. Without values, this only asks what the goal is."""
        names = [self.craft] if self.craft else [name for name, craft in formation.craft.items() if craft.goals]
        if not names:
            raise InputError(f"{formation_file}: no craft has a `goals` endpoint, so no controller takes commands")
        request: Message = {"command": "status"}
        if self.settings:  # by the clock, it outranks even a goal that this controller has yet to hear of
            request = {"command": "goal", "values": _nested(self.settings), "serial": time.time_ns() // 10**6}
        failures = []
        with Network(keys=keys) as network:
            for name in names:
                try:
                    reply = send_command(network, formation.endpoint(name, "goals"), name, request)
                except RunError as error:
                    failures.append(f"controller {name}: {error}")
                else:
                    return {"controller": name, **reply}
        raise RunError("; ".join(failures))

    def _request(self) -> Message:
        values = dict(self.settings)
        arguments: dict[str, Message] = {
            "step": {"count": self.count},
            "inject": {"fault": values},
            "set": {"values": values},
        }
        return {"command": self.action, **arguments.get(self.action, {})}


def _nested(settings: Sequence[tuple[str, object]]) -> Message:
    """`stations_m.B=[990,0,0]` is one entry of the map `stations_m`."""
    prefix = "stations_m."
    stations = {key.removeprefix(prefix): value for key, value in settings if key.startswith(prefix)}
    values = {key: value for key, value in settings if not key.startswith(prefix)}
    return values | {"stations_m": stations} if stations else values
