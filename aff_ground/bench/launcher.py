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
from aff_ground.views.course.observer import Observer
from aff_ground.views.text.controllers import Controllers
from aff_onboard.aids import declared
from aff_onboard.config import to_toml
from aff_onboard.errors import InputError, RunError
from aff_onboard.estimation import make_estimator
from aff_onboard.live.notices import UNTESTED, warn_of_ignored_keys, warn_of_untested
from aff_onboard.live.process import Stop
from aff_onboard.live.security import GROUND
from aff_onboard.live.transport import Network, send_command
from aff_onboard.own.parts import is_own
from simulator.scenario import Scenario

_START_UP_S = 120.0
_QUIET_START_S = 3.0  # a longer wait is told
_DRAIN_S = 5.0  # with no new answer, after the simulator has ended
_CRASH_LOOP = 5  # deaths in a row, each within a few seconds of starting


class Launcher:
    """A context manager: on the way out, whatever the reason, no child is left."""

    def __init__(self, network: Network, scenario: Scenario, plan: Plan, say: Callable[[str], None]) -> None:
        make_estimator(scenario.formation, plan.estimator)  # so that bad input is told once, and before anything starts
        untested = untested_in(scenario, plan.dynamics)
        controllers_of(scenario, plan.controller)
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
        self._revoked = {name for name in scenario.formation.names if network.revocation(name)}
        elsewhere = {*plan.external_controllers, *self._revoked}
        started = [name for name in controlled(scenario, plan.controller) if name not in elsewhere]
        self.controllers = Controllers(network, self.scenario.formation, started, built_in=plan.controller is None)
        self._told: set[str] = set()
        self.restarts, self._ended = 0, False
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
        try:
            self._start_up(stop, on_tick)
            self._follow(stop, on_tick)
        except (InputError, RunError):
            self.observer.finish()  # so that the tables have all that was answered
            raise

    def end(self) -> None:
        """Before the scenario's last epoch."""
        if not self._ended:
            self._others["simulator"].terminate()
        self._ended = True

    def _start_up(self, stop: Stop, on_tick: Sequence[Callable[[], None]]) -> None:
        started_s = told_s = time.monotonic()
        told = ""
        while not stop and (awaited := "; ".join(self._not_ready())):
            self._tick(on_tick)
            if time.monotonic() > started_s + _START_UP_S:
                raise RunError(f"after {_START_UP_S:g} s, still waiting for {awaited}")
            if awaited != told and time.monotonic() > told_s + _QUIET_START_S:
                told, told_s = awaited, time.monotonic()
                self._say(f"waiting for {awaited}")
        if not stop and not self._plan.paused:
            endpoint = self.scenario.formation.simulator.commands or ""
            send_command(self._network, endpoint, GROUND, {"command": "resume"}, timeout_s=30)
        elif not stop:
            self._say(f"paused: waiting for `aff command resume --formation {self.formation_path}`, or `step`")

    def _follow(self, stop: Stop, on_tick: Sequence[Callable[[], None]]) -> None:
        while not stop and self._others["simulator"].status is None:
            self._tick(on_tick)
        ended_s, filters = time.monotonic(), self.observer.filters.values()
        last_ns = self.scenario.start_time_ns + (self.scenario.epochs - 1) * round(self.scenario.interval_s * 1e9)
        while not stop and any(
            process.answered_ns != (self.observer.simulator.answered_ns if self._ended else last_ns)
            for process in filters
        ):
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
        on_earth = self.observer.formation.frame == "earth"
        estimates = stack.enter_context(PoseWriter(self.folder / "estimates.csv", names, True, on_earth))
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
            if name not in {*plan.external_filters, *self._revoked}:
                arguments = ["filter", *common, "--craft", name, "--estimator", plan.estimator]
                arguments += [] if is_own(plan.estimator) else ["--state-dir", scratch]
                arguments += ["--covariance"] * plan.covariance
                self._filters[name] = Child(f"filter {name}", arguments, is_own(plan.estimator))
        listeners = [f"filter/{name}" for name in self._filters]
        for name in self.controllers.processes:
            arguments = ["control", *common, "--craft", name, "--state-dir", scratch]
            arguments += [] if plan.controller is None else ["--controller", plan.controller]
            self._controllers[name] = Child(f"controller {name}", arguments, plan.controller is not None)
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
        arguments += [] if plan.dynamics is None else ["--dynamics", plan.dynamics]
        arguments += ["--subscribers", len(listeners) + len(plan.external_filters), *["--lockstep"] * plan.lockstep]
        listeners += [f"controller/{name}" for name in self._controllers if declared(formation, name)]
        arguments += [f"--wait-for={name}" for name in listeners] + [
            f"--external={name}" for name in plan.external_receivers
        ]
        self._others["simulator"] = Child("simulator", arguments, plan.dynamics is not None)

    def _not_ready(self) -> list[str]:
        """What has yet to happen before the first epoch."""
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
        return [f"{', '.join(waiting)} to start"] * bool(waiting) + self._outside_filters_not_ready(bool(waiting))

    def _outside_filters_not_ready(self, ours_starting: bool) -> list[str]:
        """Such a filter need send nothing before its first estimate, so it is known by its sockets."""
        formation, outside = self.scenario.formation, self._plan.external_filters
        unbound = [name for name in outside if not self.observer.reaches(name)]
        if unbound or ours_starting:
            return [f"your filter {name} to bind {formation.endpoint(name, 'estimates')}" for name in unbound]
        subscribers = self.observer.simulator.status.get("subscribers", {})
        return [
            f"your filter {', '.join(outside)} to subscribe to obs/{name} at {formation.endpoint(name, 'observations')}"
            for name, count in subscribers.items()
            if outside and count < len(outside) + self._listening_to(name)
        ]

    def _listening_to(self, craft: str) -> int:
        """How many of this launcher's processes subscribe to that craft's packets."""
        has_aids = bool(declared(self.scenario.formation, craft))
        return len(self._filters) + ("recorder" in self._others) + (craft in self._controllers and has_aids)

    def _tick(self, on_tick: Sequence[Callable[[], None]]) -> None:
        until_s = time.monotonic() + 0.05
        while time.monotonic() < until_s:
            self.observer.listen(0.05)
        self.controllers.listen()
        self._supervise()
        for topic, cause in self.observer.bad_causes.items():
            self._say_once(f"ignoring bad messages from {topic}: {cause}", topic)
        for table in self._tables:
            table.flush()
        for call in on_tick:
            call()

    def _say_once(self, line: str, key: str) -> None:
        if key not in self._told:
            self._told.add(key)
            self._say(line)

    def _supervise(self) -> None:
        restartable = (*self._filters.values(), *self._controllers.values())
        for child in (*restartable, *self._others.values()):
            status, lines = child.status, child.new_lines()
            raised = status == 1 and child.is_users  # a restart would only hide the fault in a user's code
            fatal = status == 2 or raised or (child.label in self._others and status not in (None, 0))
            for line in lines[:-1] if fatal else lines:
                if line.startswith(UNTESTED):
                    if self.scenario.dynamics_endpoint is not None:  # its distances were not known before
                        self._say_once(line, line)
                elif not (self._said and line.endswith(self._said)):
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
