"""Subscribing to a whole formation."""

from collections.abc import Sequence

from aff_onboard.errors import InputError
from aff_onboard.formation import Formation
from aff_onboard.live.inbox import Inbox, Subscription
from aff_onboard.live.security import GROUND


def subscribe_to_formation(
    inbox: Inbox,
    formation: Formation,
    observations: Sequence[str] = (),
    estimates: Sequence[str] = (),
    truth: Sequence[str] = (),
    actuators: Sequence[str] = (),
) -> list[Subscription]:
    """Subscribe to these topic prefixes on every endpoint of each kind that the formation file gives."""
    wanted = [(formation.simulator.truth, GROUND, truth)]
    for name, craft in formation.craft.items():
        wanted += [(craft.observations, name, observations), (craft.estimates, name, estimates)]
        wanted.append((craft.actuators, name, actuators))
    chosen = [(endpoint, owner, topics) for endpoint, owner, topics in wanted if endpoint and topics]
    if not chosen:
        raise InputError("the formation file gives no endpoint to listen to")
    # A short queue: a backlog is better left in the sender's socket than in this process's memory.
    return [inbox.subscribe(endpoint, owner, *topics, queue=64) for endpoint, owner, topics in chosen]
