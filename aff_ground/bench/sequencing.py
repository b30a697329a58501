"""Sending a scenario's programme to live controllers."""

from collections.abc import Callable

from aff_ground.bench.launcher import Launcher
from aff_ground.offline.programme import Programme
from aff_onboard.control import Step
from aff_onboard.errors import RunError
from aff_onboard.live.transport import Network, send_command


class Sequencer:
    def __init__(self, network: Network, bench: Launcher, programme: Programme, say: Callable[[str], None]) -> None:
        self._network, self._bench, self._programme, self._say = network, bench, programme, say
        self._serial, self._said = 0, ""
        bench.observer.on_each_truth.append(programme.add_truth)
        bench.observer.on_force.append(programme.add_force)

    def tick(self) -> None:
        processes = self._bench.controllers.processes.items()
        statuses = {name: each.status for name, each in processes if "goal" in each.status}  # a user's may have none
        if (time_ns := self._bench.observer.simulator.answered_ns) is None or not statuses:
            return
        all_hold = all(
            each["step"] == Step.HOLD and each["goal"]["serial"] >= self._serial for each in statuses.values()
        )
        if (values := self._programme.step(time_ns, all_hold)) is not None:
            self._send(values, list(statuses))
        if self._programme.doing != self._said:
            self._said = self._programme.doing
            self._say(f"programme: {self._said}")
        if self._programme.is_done:
            self._bench.end()

    def _send(self, values: object, names: list[str]) -> None:
        """One controller is enough, since it tells the others."""
        failures = []
        for name in names:
            endpoint = self._bench.scenario.formation.endpoint(name, "goals")
            request = {"command": "goal", "values": values, "serial": self._bench.controllers.goal.serial + 1}
            try:
                self._serial = send_command(self._network, endpoint, name, request)["goal"]["serial"]
                return
            except RunError as error:
                failures.append(f"controller {name}: {error}")
        raise RunError(f"no controller took the programme's goal: {'; '.join(failures)}")
