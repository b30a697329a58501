"""The simulator, a filter and any controller for each craft, and a recorder, as processes of their own."""

import gc
import math
import tempfile
import time
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from pathlib import Path

from aff_ground.bench.plan import Plan, with_endpoints
from aff_ground.bench.processes import Child
from aff_ground.offline.loop import controlled, controllers_of
from aff_ground.offline.untested import untested_in
from aff_ground.recording.flown import write_scenario
from aff_ground.recording.folder import MANIFEST, earlier_output, note_output, require_no_recording
from aff_ground.tables.poses import PoseWriter
from aff_ground.views.controllers import Controllers
from aff_ground.views.observer import Observer
from aff_onboard.aids import declared
from aff_onboard.config import to_toml
from aff_onboard.errors import InputError, RunError
from aff_onboard.estimation import make_estimator
from aff_onboard.live.notices import UNTESTED, warn_of_ignored_keys, warn_of_untested
from aff_onboard.live.process import Stop
from aff_onboard.live.security import GROUND
from aff_onboard.live.transport import Network, send_command
from simulator.scenario import Scenario

_START_UP_S = 120.0
_DRAIN_S = 5.0  # with no new answer, after the simulator has ended
_CRASH_LOOP = 5  # deaths in a row, each within a few seconds of starting


class Launcher:
    """A context manager: on the way out, whatever the reason, no child is left."""

    def __init__(self, network: Network, scenario: Scenario, plan: Plan, say: Callable[[str], None]) -> None:
        make_estimator(scenario.formation, plan.estimator)  # so that bad input is told once, and before anything starts
        untested = untested_in(scenario)
        controllers_of(scenario)
        self._earlier: list[Path] = []
        self._written: list[Path] = []
        if plan.out is not None:
            require_no_recording(plan.out)
            self._earlier = earlier_output(plan.out, scenario.formation, scenario)
        self._said = warn_of_ignored_keys(scenario.formation, plan.estimator)  # each filter will say it again
        warn_of_untested(untested)  # likewise
        self._network, self._plan, self._say = network, plan, say
        self.scenario = with_endpoints(scenario, plan)
        self.observer = Observer(network, self.scenario.formation, "bench")
        built_in = [name for name in controlled(scenario) if name not in plan.external_controllers]
        self.controllers = Controllers(network, self.scenario.formation, built_in)
        self.restarts = 0
        self._controllers: dict[str, Child] = {}
        self._filters: dict[str, Child] = {}
        self._others: dict[str, Child] = {}
        self._quick_deaths: dict[str, int] = {}
        self._tables: list[PoseWriter] = []
        self._stack = ExitStack()

    def __enter__(self) -> "Launcher":
        with ExitStack() as stack:
            scratch = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="aff-")))
            self.folder = self._plan.out or scratch
            if self._plan.out is not None:
                self._open_tables(stack)
            stack.callback(self._stop_children)
            self._start_children(scratch)
            self._stack = stack.pop_all()
        return self

    def __exit__(self, *exception: object) -> None:
        self._stack.close()

    def fly(self, stop: Stop, *on_tick: Callable[[], None]) -> None:
        """Until the scenario ends and the filters have answered all of it, or until asked to stop."""
        gc.freeze()  # what start-up made is never garbage, and at 400 Hz scanning it would take a twentieth of a core
        give_up_s = time.monotonic() + _START_UP_S
        while not stop and (awaited := self._not_ready()):
            self._tick(on_tick)
            if time.monotonic() > give_up_s:
                raise RunError(f"still waiting for {', '.join(awaited)} after {_START_UP_S:g} s")
        if not stop and not self._plan.paused:
            endpoint = self.scenario.formation.simulator.commands or ""
            send_command(self._network, endpoint, GROUND, {"command": "resume"}, timeout_s=30)
        while not stop and self._others["simulator"].status is None:
            self._tick(on_tick)
        ended_s, filters = time.monotonic(), self.observer.filters.values()
        last_ns = self.scenario.start_time_ns + (self.scenario.epochs - 1) * round(self.scenario.interval_s * 1e9)
        while not stop and any(process.answered_ns != last_ns for process in filters):
            self._tick(on_tick)
            if time.monotonic() > max(ended_s, *(process.answered_s for process in filters)) + _DRAIN_S:
                break
        self.observer.finish()
        for call in on_tick:
            call()
        if not stop:
            self._supervise()

    def _open_tables(self, stack: ExitStack) -> None:
        names = self.scenario.formation.names
        for path in (*self._earlier, self.folder / MANIFEST):
            path.unlink(missing_ok=True)
        stack.callback(lambda: note_output(self.folder, self._written) if self._written else None)
        estimates = stack.enter_context(PoseWriter(self.folder / "estimates.csv", names, estimates=True))
        truth = stack.enter_context(PoseWriter(self.folder / "truth.csv", names, estimates=False))
        self.observer.on_batch.append(lambda batch: estimates.write(batch.poses))
        self.observer.on_truth.append(truth.write)
        self._tables = [estimates, truth]
        self._written += [estimates.path, truth.path]

    def _start_children(self, scratch: Path) -> None:
        plan, formation = self._plan, self.scenario.formation
        # The output folder keeps what was flown, unless the user's own file there says the same.
        self.formation_path, scenario_path = (
            (scratch if (self.folder / name).exists() else self.folder) / name
            for name in ("formation.toml", "scenario.toml")
        )
        self._written += [path for path in (self.formation_path, scenario_path) if path.parent == plan.out]
        self.formation_path.write_text(to_toml(formation), encoding="utf-8")
        write_scenario(scenario_path, self.scenario)
        common = ["--formation", self.formation_path, *plan.security]
        for name in formation.names:
            if name not in plan.external_filters:
                arguments = ["filter", *common, "--craft", name, "--estimator", plan.estimator, "--state-dir", scratch]
                self._filters[name] = Child(f"filter {name}", [*arguments, *["--covariance"] * plan.covariance])
        listeners = [f"filter/{name}" for name in self._filters]
        for name in self.controllers.processes:
            arguments = ["control", *common, "--craft", name, "--state-dir", scratch]
            self._controllers[name] = Child(f"controller {name}", arguments)
        if plan.out is not None:
            self._others["recorder"] = Child("recorder", ["record", *common, "--out", plan.out])
            listeners.append("recorder")
        arguments = [
            "sim",
            scenario_path,
            "--speed",
            "max" if math.isinf(plan.speed) else plan.speed,
            "--paused",
            *plan.security,
        ]
        arguments += ["--subscribers", len(listeners) + len(plan.external_filters), *["--lockstep"] * plan.lockstep]
        listeners += [f"controller/{name}" for name in self._controllers if declared(formation, name)]
        arguments += [f"--wait-for={name}" for name in listeners] + [
            f"--external={name}" for name in plan.external_receivers
        ]
        self._others["simulator"] = Child("simulator", arguments)

    def _not_ready(self) -> list[str]:
        """The processes that this one, or the recorder, does not hear yet."""
        wanted = {"bench", "recorder"} if "recorder" in self._others else {"bench"}
        processes = {f"filter {name}": self.observer.filters[name] for name in self._filters}
        processes["the simulator"] = self.observer.simulator
        waiting = [
            label for label, process in processes.items() if not wanted <= set(process.status.get("listeners", ()))
        ]
        for name, controller in self.controllers.processes.items():
            hears = name not in self._filters or f"controller/{name}" in self.observer.filters[name].status.get(
                "listeners", ()
            )
            if not hears or "simulator" not in controller.status.get("listeners", ()):
                waiting.append(f"controller {name}")
        return waiting + [
            f"filter {name}" for name in self._plan.external_filters if self.observer.filters[name].silent
        ]

    def _tick(self, on_tick: Sequence[Callable[[], None]]) -> None:
        until_s = time.monotonic() + 0.05
        while time.monotonic() < until_s:
            self.observer.listen(0.05)
        self.controllers.listen()
        self._supervise()
        for table in self._tables:
            table.flush()
        for call in on_tick:
            call()

    def _supervise(self) -> None:
        restartable = (*self._filters.values(), *self._controllers.values())
        for child in (*restartable, *self._others.values()):
            status, lines = child.status, child.new_lines()
            fatal = status == 2 or (child.label in self._others and status not in (None, 0))
            for line in lines[:-1] if fatal else lines:
                if not (self._said and line.endswith(self._said)) and not line.startswith(UNTESTED):
                    self._say(f"{child.label}: {line}")
            if fatal:
                cause = (
                    child.last_line.removeprefix("aff: ") if status in (1, 2) else f"ended by signal {-(status or 0)}"
                )
                raise (InputError if status == 2 else RunError)(f"{child.label}: {cause}")
        for child in restartable:
            if (status := child.status) is not None:
                failed_at_once = status > 0 and time.monotonic() - child.started_s < 10
                self._quick_deaths[child.label] = self._quick_deaths.get(child.label, 0) + 1 if failed_at_once else 0
                if self._quick_deaths[child.label] >= _CRASH_LOOP:
                    raise RunError(f"{child.label} keeps failing: {child.last_line}")
                self._say(f"{child.label} died (status {status}); restarting it")
                child.reap()
                child.start()
                self.restarts += 1

    def _stop_children(self) -> None:
        """The recorder last, so that it has the others' last words."""
        recorder = [child for label, child in self._others.items() if label == "recorder"]
        children = (*self._others.values(), *self._filters.values(), *self._controllers.values())
        rest = [child for child in children if child not in recorder]
        for group in (rest, recorder):
            for child in group:
                child.terminate()
            for child in group:
                child.reap()
