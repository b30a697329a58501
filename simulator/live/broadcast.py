"""The receivers' endpoints and the truth endpoint, as the simulator and a replay both publish on them."""

import logging
import time
from collections.abc import Callable, Collection

from aff_onboard.aids import senders
from aff_onboard.formation import Formation
from aff_onboard.live.inbox import Inbox, Subscription
from aff_onboard.live.process import QuietLog, Stop, notify_supervisor
from aff_onboard.live.security import GROUND
from aff_onboard.live.transport import Network, Publisher
from aff_onboard.messages import OBS

DRIVER = "driver/"  # and its craft: how a receiver's driver names itself to those that it listens to
_SETTLE_S = 0.25  # after the last filter, for a recorder or a monitor that was started with them
_PATIENCE_S = 4.0  # for more subscribers, when some filters have not come
_HEARTBEAT_S = 0.4
_STALLED_S = 2.0
_FLUSH_MS = 60_000

log = logging.getLogger(__name__)


class Broadcast:
    def __init__(
        self,
        network: Network,
        formation: Formation,
        stop: Stop,
        lossless: bool,
        external: Collection[str] = (),
        listener: str = "simulator",
    ) -> None:
        """`external` names the craft whose receivers are somebody else's. A revoked craft's stay silent too."""
        for name in external:
            formation.index(name)
        self._network, self._formation, self._stop = network, formation, stop
        self.receivers = {
            name: Publisher(network, formation.endpoint(name, "observations"), name, lossless)
            for name in senders(formation)
            if name not in external and not network.revocation(name)
        }
        self.truth = (
            None
            if formation.simulator.truth is None
            else Publisher(network, formation.simulator.truth, GROUND, lossless, is_craft=False)
        )
        self._publishers = [*self.receivers.values(), *filter(None, [self.truth])]
        self.inbox = Inbox(network, listener)
        for publisher in self._publishers:
            self.inbox.watch(publisher.socket, publisher.read_subscriptions)
        self._hearers: dict[Subscription, Callable[[list[bytes]], None]] = {}
        self.on_heartbeat: Callable[[], None] = lambda: None
        self._heartbeat_s = 0.0
        self._log = QuietLog(log)

    def subscribe(
        self, endpoint: str, owner: str, topics: Collection[str], hear: Callable[[list[bytes]], None]
    ) -> Subscription:
        subscription = self.inbox.subscribe(endpoint, owner, *topics, queue=512)
        self._hearers[subscription] = hear
        return subscription

    def idle(self, timeout_s: float) -> None:
        """Attend to the sockets for at most this long."""
        for subscription, frames in self.inbox.receive(min(timeout_s, 0.1)):
            self._hearers[subscription](frames)
        if time.monotonic() > self._heartbeat_s:
            self._heartbeat_s = time.monotonic() + _HEARTBEAT_S
            self._network.feed_watchdog()
            self.on_heartbeat()

    def wait_for_subscribers(self, count: int | None, names: Collection[str] = ()) -> None:
        """Wait for `count` subscribers of each receiver, the `names` among them. With no count: for every filter,
        or for anybody and then a quiet spell.
        """
        notify_supervisor("READY=1")
        log.info(
            "waiting for subscribers on %s",
            ", ".join(self._formation.endpoint(n, "observations") for n in self.receivers),
        )
        filters = {f"filter/{name}" for name in self._formation.names if not self._network.revocation(name)}
        audiences, changed_s = [0] * len(self.receivers), time.monotonic()
        while not self._stop:
            present = [self._users(name) for name in self.receivers]
            if present != audiences:
                audiences, changed_s = present, time.monotonic()  # and look again, since a name follows its topics
            elif count is not None:
                if all(n >= count for n in present) and all(self._is_heard(name) for name in names):
                    return
            elif any(present) or not present:
                complete = all(publisher.listeners >= filters for publisher in self.receivers.values())
                if time.monotonic() - changed_s > (_SETTLE_S if complete else _PATIENCE_S):
                    return
            self.idle(0.02)

    def _users(self, craft: str) -> int:
        """Its subscribers, less other craft's drivers, which listen only to keep in step."""
        publisher = self.receivers[craft]
        return max(0, publisher.audience(OBS + craft) - sum(name.startswith(DRIVER) for name in publisher.listeners))

    def _is_heard(self, listener: str) -> bool:
        """A controller listens to its own craft's receiver alone."""
        craft = listener.removeprefix("controller/")
        return all(listener in p.listeners for name, p in self.receivers.items() if craft in (listener, name))

    def deliver(self, publisher: Publisher, send: Callable[[], bool]) -> None:
        """Try `send` until it finds room, as a lossless publisher may not.

        A mere onlooker, who takes only the truth, is left behind if it stalls.
        """
        since_s = time.monotonic()
        while not send() and not self._stop:
            self.idle(0.002)
            if time.monotonic() - since_s > _STALLED_S:
                if publisher is self.truth:
                    with publisher.dropping():
                        send()
                    return
                self._log.log(
                    publisher, time.monotonic(), f"waiting for a stalled subscriber of {OBS}{publisher.craft}"
                )

    def finish(self) -> None:
        """Let what is queued reach the subscribers before the sockets close. A signal cuts that short."""
        if not self._stop:
            for publisher in self._publishers:
                publisher.socket.linger = _FLUSH_MS if publisher is not self.truth else 2000
