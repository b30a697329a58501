"""Subscribing to a whole formation."""

from collections.abc import Sequence

from aff_onboard.errors import InputError
from aff_onboard.formation import Formation
from aff_onboard.live.inbox import Inbox, Subscription
from aff_onboard.live.security import GROUND
from aff_onboard.live.topics import ROLE_PREFIXES, topics_of


def subscribe_to_formation(
    inbox: Inbox,
    formation: Formation,
    observations: Sequence[str] = (),
    estimates: Sequence[str] = (),
    truth: Sequence[str] = (),
    actuators: Sequence[str] = (),
) -> list[Subscription]:
    """Subscribe to these topic prefixes on every endpoint of each kind that the formation file gives."""
    wanted = [(formation.simulator.truth, GROUND, truth, topics_of(GROUND))]
    for name, craft in formation.craft.items():
        for role, prefixes in (("observations", observations), ("estimates", estimates), ("actuators", actuators)):
            wanted.append((getattr(craft, role), name, prefixes, topics_of(name, ROLE_PREFIXES[role])))
    subscriptions = []
    for endpoint, owner, prefixes, own_topics in wanted:
        if endpoint and prefixes:
            # A short queue: a backlog is better left in the sender's socket than in this process's memory.
            subscriptions.append(inbox.subscribe(endpoint, owner, *prefixes, queue=64))
            subscriptions[-1].own_topics = own_topics
    if not subscriptions:
        raise InputError("the formation file gives no endpoint to listen to")
    return subscriptions
