"""What a live formation's controllers say that they are doing."""

import time
from contextlib import suppress

from aff_ground.views.course.observer import SILENT_S, Process
from aff_ground.views.text.rows import Rows
from aff_onboard.config import validate
from aff_onboard.control import Step
from aff_onboard.control.controller import WARNED
from aff_onboard.control.goal import Goal
from aff_onboard.errors import InputError
from aff_onboard.formation import Formation
from aff_onboard.live.inbox import Inbox
from aff_onboard.live.transport import Network
from aff_onboard.messages import CONTROL, BadPacket, unpack

_MEANINGS = {
    Step.DETUMBLE: "1/5 stopping the tumble, on gyros",
    Step.SEARCH: "2/5 turning toward what it hears",
    Step.FACE: "3/5 facing the others, while the integers are fixed",
    Step.NOD: "3/5 nodding, to fix the integers",
    Step.MOVE: "4/5 going to its goal",
    Step.HOLD: "5/5 within 1 cm and 1 arcmin",
}


class Controllers:
    def __init__(self, network: Network, formation: Formation, names: list[str], built_in: bool = True) -> None:
        self._meanings = _MEANINGS if built_in else {}
        self._formation, self._inbox = formation, Inbox(network, "bench")
        self.processes = {name: Process() for name in names}
        for name in names:
            self._inbox.subscribe(formation.endpoint(name, "actuators"), name, CONTROL + name)

    def listen(self) -> None:
        for subscription, frames in self._inbox.receive(0):
            with suppress(BadPacket):
                process = self.processes[subscription.owner]
                process.status, process.heard_s = unpack(frames), time.monotonic()

    @property
    def goal(self) -> Goal:
        """The newest that any of them flies."""
        goals = [Goal.of(self._formation)]
        for process in self.processes.values():
            with suppress(InputError):
                goals.append(validate(Goal, process.status.get("goal"), "goal").checked(self._formation))
        return max(goals, key=lambda goal: goal.serial)

    def troubles(self) -> list[str]:
        """What each says is keeping it from its goal, but for a warning, which its filter tells."""
        causes = {name: str(process.status.get("cause") or "") for name, process in self.processes.items()}
        return [f"controller {n} at the end: {c}" for n, c in causes.items() if c and not c.startswith(WARNED)]

    def rows(self) -> Rows:
        rows = []
        for name, process in self.processes.items():
            step, cause = (str(process.status.get(key) or "") for key in ("step", "cause"))
            meaning = cause or next((text for known, text in self._meanings.items() if known == step), "")
            rows.append([name, "SILENT", f"for over {SILENT_S:g} s"] if process.silent else [name, step, meaning])
        return Rows(["controller", "step", ""], rows)
