"""One craft's controller process: a thin loop of sockets around a `Controller`."""

import logging
import os
import time
from collections import deque
from pathlib import Path

from aff_onboard.aids import declared
from aff_onboard.arrays import Floats
from aff_onboard.channels import Channels
from aff_onboard.config import read_toml, to_toml, validate
from aff_onboard.control import Controller, Step
from aff_onboard.control.goal import Goal, StoredGoal
from aff_onboard.errors import InputError, printable
from aff_onboard.estimate import Estimate
from aff_onboard.live.inbox import Inbox
from aff_onboard.live.process import QuietLog, Stop, notify_supervisor
from aff_onboard.live.transport import CommandServer, Network, Publisher
from aff_onboard.messages import (
    ACT,
    CONTROL,
    EST,
    OBS,
    STATUS,
    BadPacket,
    Message,
    Packet,
    Spans,
    actuation_body,
    decode_estimate,
    decode_observations,
    unpack,
)
from aff_onboard.own.controller import OwnController
from aff_onboard.tags import TAG_WINDOW_NS

_HOUSEKEEPING_S = 0.4  # status and watchdog
_AIDS_PATIENCE_S = 0.25  # an estimate can overtake the packet that it was made from, but not by much
_KEPT_PACKETS = 256

log = logging.getLogger(__name__)


class ControlService:
    def __init__(
        self, network: Network, controller: Controller | OwnController, craft: str, state_dir: Path | None = None
    ) -> None:
        formation = controller.formation
        self._network, self._pilot, self._craft = network, controller, craft
        self._reference = controller if isinstance(controller, Controller) else controller.reference
        self._channels, self._log = Channels(formation), QuietLog(log)
        self._publisher = Publisher(network, formation.endpoint(craft, "actuators"), craft)
        self._inbox = Inbox(network, f"controller/{craft}")
        self._inbox.watch(self._publisher.socket, self._greet_subscribers)
        self._inbox.subscribe(formation.endpoint(craft, "estimates"), craft, EST + craft, STATUS + craft)
        self._has_aids = bool(declared(formation, craft))
        if self._has_aids:
            self._inbox.subscribe(formation.endpoint(craft, "observations"), craft, OBS + craft)
        for name, other in formation.craft.items():
            if self._reference and name != craft and other.actuators is not None:  # for a goal that this one missed
                self._inbox.subscribe(other.actuators, name, CONTROL + name)
        if (endpoint := formation.craft[craft].goals) is not None:
            commands = CommandServer(network, endpoint, craft, {"goal": self._take_goal, "status": self._status})
            self._inbox.watch(commands.socket, commands.serve)
        self._packets: deque[Packet] = deque(maxlen=_KEPT_PACKETS)
        self._spans = Spans()
        self._waiting: deque[tuple[Estimate, float]] = deque()  # each with when to stop waiting for its aids
        self._time_ns: int | None = None
        self._doing: Message = {"step": "", "cause": ""}
        self._goal_path = None if state_dir is None or self._reference is None else state_dir / f"{craft}.goal.toml"
        self._restore_goal()

    @property
    def _controller(self) -> Controller:
        """The one that has the goal."""
        if self._reference is None:
            raise InputError(f"{self._craft} has a controller of your own, which takes no goals")
        return self._reference

    def run(self, stop: Stop) -> None:
        notify_supervisor("READY=1")
        housekeeping_s = 0.0
        while not stop:
            if (now_s := time.monotonic()) >= housekeeping_s:
                housekeeping_s = now_s + _HOUSEKEEPING_S
                self._publish_status()
                self._network.feed_watchdog()
            wake_s = min(housekeeping_s, self._waiting[0][1]) if self._waiting else housekeeping_s
            for subscription, frames in self._inbox.receive(wake_s - now_s):
                try:
                    self._take(subscription.owner, frames)
                except (BadPacket, InputError) as error:
                    self._log.log(subscription, now_s, f"bad message from {subscription.endpoint}: {error}")
            self._answer()
        notify_supervisor("STOPPING=1")
        if self._time_ns is not None:  # so that the last push does not run on until its timeout
            self._publisher.publish(ACT + self._craft, self._time_ns, {"force_n": [0.0] * 3, "torque_n_m": [0.0] * 3})

    def _take(self, owner: str, frames: list[bytes]) -> None:
        topic = frames[0].decode(errors="replace")
        if topic == OBS + owner:
            packet = decode_observations(self._channels, self._channels.names.index(owner), frames)
            self._packets.append(self._spans.add(packet))
        elif topic == EST + owner:
            patience_s = _AIDS_PATIENCE_S * self._has_aids
            self._waiting.append((decode_estimate(self._channels, unpack(frames)), time.monotonic() + patience_s))
        elif topic == CONTROL + owner:
            goal = validate(Goal, unpack(frames).get("goal"), "goal")
            if goal.serial > self._controller.goal.serial:
                self._adopt(goal, f"controller {owner}")

    def _answer(self) -> None:
        while self._waiting:
            estimate, give_up_s = self._waiting[0]
            packet = next(
                (p for p in reversed(self._packets) if abs(p.time_ns - estimate.time_ns) <= TAG_WINDOW_NS), None
            )
            if packet is None and time.monotonic() < give_up_s:
                return
            self._waiting.popleft()
            self._act(estimate, None if packet is None else packet.aids)

    def _act(self, estimate: Estimate, aids: Floats | None) -> None:
        answer = self._pilot.step(estimate, aids)
        doing = {"step": printable(str(answer.step), 32), "cause": str(answer.cause)}
        body = actuation_body(answer.force_n, answer.torque_n_m) | {"step": doing["step"]}
        self._publisher.publish(ACT + self._craft, estimate.time_ns, body)
        changed = (doing["step"], bool(doing["cause"])) != (self._doing["step"], bool(self._doing["cause"]))
        self._time_ns, self._doing = estimate.time_ns, doing
        if changed:
            line = f"{answer.step}: {answer.cause}".removesuffix(": ")
            self._log.log(
                answer.step if self._reference else "step",
                time.monotonic(),
                line,
                logging.WARNING if answer.cause else logging.INFO,
            )
            self._publish_status()

    def _take_goal(self, request: Message) -> Message:
        if type(serial := request.get("serial", 0)) is not int:
            raise InputError("serial must be an integer")
        before, formation = self._controller.goal, self._controller.formation
        self._adopt(before.changed(request.get("values"), formation, serial), "a command")
        note = self._controller.goal.unchanged_from(before, formation)
        return self._status({}) | {"changed": not note} | ({"note": note} if note else {})

    def _adopt(self, goal: Goal, source: str) -> None:
        self._controller.goal = goal.checked(self._controller.formation)
        log.info("new goal, from %s: %s", source, goal.model_dump(exclude_none=True))
        if self._doing["step"] == Step.HOLD:  # that was said of the last goal
            self._doing = {"step": str(Step.MOVE), "cause": ""}
        self._store_goal(goal)  # first, so that no kill can take back a goal that has been announced
        self._publish_status()

    def _store_goal(self, goal: Goal) -> None:
        if self._goal_path is not None:
            stored = StoredGoal(goal=goal, replaces=Goal.of(self._controller.formation))
            try:
                with (partial := self._goal_path.with_suffix(".partial")).open("w", encoding="utf-8") as file:
                    file.write(to_toml(stored))
                    file.flush()
                    os.fsync(file.fileno())
                partial.replace(self._goal_path)
            except OSError as error:
                log.error("%s: cannot keep the goal, flying it all the same: %s", self._goal_path, error.strerror)

    def _restore_goal(self) -> None:
        if (path := self._goal_path) is None:
            return
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(f"{path.parent}: cannot keep the goal here: {error.strerror}") from None
        if path.exists():
            try:
                stored = validate(StoredGoal, read_toml(path), path)
                if stored.replaces != Goal.of(self._controller.formation):
                    raise InputError(f"{path}: the formation file's stations have changed since")
                self._controller.goal = stored.goal.checked(self._controller.formation)
            except InputError as error:
                log.warning("%s; flying the formation file's stations", error)

    def _greet_subscribers(self) -> None:
        if self._publisher.read_subscriptions():
            self._publish_status()

    def _publish_status(self) -> None:
        self._publisher.publish(CONTROL + self._craft, self._time_ns, self._status({}))

    def _status(self, request: Message) -> Message:
        listeners = sorted(self._publisher.listeners)
        goal = {} if self._reference is None else {"goal": self._reference.goal.model_dump(exclude_none=True)}
        return {**self._doing, **goal, "listeners": listeners}
