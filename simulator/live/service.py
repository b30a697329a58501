"""The simulator process: publishes a world's packets at a pace, and takes commands."""

import logging
import math
from collections.abc import Collection
from contextlib import suppress
from dataclasses import dataclass
from functools import partial

from aff_onboard.config import validate
from aff_onboard.epoch import Epoch
from aff_onboard.errors import InputError, RunError
from aff_onboard.live.process import Stop
from aff_onboard.live.security import GROUND
from aff_onboard.live.transport import CommandServer, Network
from aff_onboard.messages import OBS, SIM, TRUTH, Message, observation_body
from simulator.faults.kinds import Fault
from simulator.live.broadcast import Broadcast
from simulator.live.controllers import Controllers
from simulator.live.flow import Lockstep, Throttle
from simulator.live.pacing import Pacer
from simulator.outside import Dynamics
from simulator.outside.link import Link
from simulator.scenario import Scenario
from simulator.truth import Truth
from simulator.world import World

log = logging.getLogger(__name__)


@dataclass(frozen=True, slots=True)
class Options:
    speed: float  # infinite for as fast as the subscribers can take it
    lockstep_timeout_s: float | None = None
    subscribers: int | None = None
    wait_for: Collection[str] = ()
    external: Collection[str] = ()
    paused: bool = False


class _Stopped(Exception):
    """Asked to stop while waiting for outside dynamics."""


class SimulatorService:
    def __init__(
        self, network: Network, scenario: Scenario, options: Options, stop: Stop, dynamics: Dynamics | None = None
    ) -> None:
        if dynamics is None and (endpoint := scenario.dynamics_endpoint) is not None:
            dynamics = Link(endpoint, scenario.dynamics_timeout_s, network, self._attend)
        self._world, self._options, self._stop = World(scenario, dynamics), options, stop
        formation = scenario.formation
        if scenario.programme:
            log.info("only `aff run` sends the scenario's programme; here, send its goals with `aff command goal`")
        self._broadcast = Broadcast(network, formation, stop, math.isinf(options.speed), options.external)
        self._broadcast.on_heartbeat = self._publish_status
        self._pacer = Pacer(options.speed, self._broadcast.idle)
        self._lockstep = None
        if options.lockstep_timeout_s is not None:
            self._lockstep = Lockstep(self._broadcast, formation, stop, options.lockstep_timeout_s)
        self._flow: Lockstep | Throttle | None = self._lockstep
        if self._flow is None and math.isinf(options.speed):
            self._flow = Throttle(self._broadcast, formation, stop)
        self._controllers = Controllers(self._broadcast, self._world, stop, options.lockstep_timeout_s)
        if self._controllers and isinstance(self._flow, Throttle):
            log.warning("at full speed the flight runs far ahead of its controllers: add --lockstep")
        if formation.simulator.commands is not None:
            handlers = {"pause": self._pause, "step": self._step, "resume": self._resume, "status": self._status}
            handlers |= {"inject": self._inject, "set": self._set}
            commands = CommandServer(network, formation.simulator.commands, GROUND, handlers)
            self._broadcast.inbox.watch(commands.socket, commands.serve)
        elif options.paused:
            raise InputError(
                "simulator.commands: missing from the formation, so nothing could resume a paused simulator"
            )
        self._paused, self._steps, self._sent = options.paused, 0, 0
        self._time_ns: int | None = None

    def run(self) -> None:
        self._broadcast.wait_for_subscribers(self._options.subscribers, self._options.wait_for)
        with suppress(_Stopped):
            self._fly()
        self._publish_status()
        self._broadcast.finish()
        pace = self._pacer.statistics()
        log.info(
            "sent %d epochs: %d overruns, jitter %.2f ms at p99",
            self._sent,
            pace["overruns"],
            1e3 * pace["jitter_s"]["p99"],
        )
        if self._lockstep is not None and self._lockstep.dead and not self._stop:
            raise RunError(f"filter {', '.join(sorted(self._lockstep.dead))} stopped answering, or never began")
        if self._lockstep is not None and self._controllers.dead and not self._stop:
            raise RunError(f"controller {', '.join(sorted(self._controllers.dead))} stopped answering")

    def _fly(self) -> None:
        self._world.start()
        if self._lockstep is not None:
            self._lockstep.wait_until_heard()
        self._controllers.wait_until_connected()
        epochs = iter(self._world)
        while (next_s := self._world.next_s) is not None and self._wait_until_due(next_s):
            truth, epoch = next(epochs)  # only now, so that a command given while waiting applies to it
            packets = self._world.reporting.packets(epoch)
            self._controllers.flown_to(truth.time_ns)
            self._publish(truth, packets)
            if self._flow is not None and packets:
                self._flow.sent(tag_ns := packets[min(packets)].time_ns)  # which the filters will answer with
                if self._lockstep is not None:
                    self._controllers.wait_for_answers(tag_ns, self._lockstep.dead)

    def _attend(self) -> None:
        self._broadcast.idle(0)
        if self._stop:
            raise _Stopped

    def _wait_until_due(self, next_s: float) -> bool:
        interval_s = self._world.scenario.interval_s
        while not self._stop:
            if self._paused:
                self._pacer.restart()
                if self._steps:
                    self._steps -= not self._world.between_epochs
                    return True
                self._broadcast.idle(0.1)
            elif self._pacer.wait(next_s, interval_s, lambda: bool(self._stop) or self._paused):
                return True
        return False

    def _publish(self, truth: Truth, packets: dict[int, Epoch]) -> None:
        channels, broadcast = self._world.channels, self._broadcast
        if broadcast.truth is not None:
            body = truth.body(channels.names)
            broadcast.deliver(broadcast.truth, partial(broadcast.truth.publish, TRUTH, truth.time_ns, body))
        for name, publisher in broadcast.receivers.items():
            if (epoch := packets.get(craft := channels.names.index(name))) is not None:
                body = observation_body(channels, epoch, craft)
                broadcast.deliver(publisher, partial(publisher.publish, OBS + name, epoch.time_ns, body))
        self._sent += not self._world.reporting.offset_ns(truth.time_ns)
        self._time_ns = truth.time_ns

    def _publish_status(self) -> None:
        if (truth := self._broadcast.truth) is not None:
            truth.publish(SIM, self._time_ns, self._status({}))

    def _status(self, request: Message) -> Message:
        truth = self._broadcast.truth
        return {
            "epochs": self._sent,
            "paused": self._paused,
            "dead_filters": [] if self._lockstep is None else sorted(self._lockstep.dead),
            "dead_controllers": sorted(self._controllers.dead),
            "bad_actuations": self._controllers.bad_messages,
            "subscribers": {name: each.audience(OBS + name) for name, each in self._broadcast.receivers.items()},
            "listeners": [] if truth is None else sorted(truth.listeners),
            **self._pacer.statistics(),
        }

    def _pause(self, request: Message) -> Message:
        self._paused, self._steps = True, 0
        return {"epochs": self._sent}

    def _resume(self, request: Message) -> Message:
        self._paused, self._steps = False, 0
        return {"epochs": self._sent}

    def _step(self, request: Message) -> Message:
        count = request.get("count", 1)
        if type(count) is not int or count < 1:
            raise InputError("count must be a whole number of epochs, from 1")
        self._paused, self._steps = True, self._steps + count
        return {"epochs": self._sent}

    def _inject(self, request: Message) -> Message:
        return {"at_s": self._world.inject(validate(Fault, request.get("fault"), "fault"))}

    def _set(self, request: Message) -> Message:
        values = request.get("values")
        if not isinstance(values, dict) or not values or not all(isinstance(key, str) for key in values):
            raise InputError("values must be a map from dotted keys to values")
        self._world.change_signals(values)
        return {}
