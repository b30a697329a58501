"""Subscribing to a whole formation."""

from collections.abc import Sequence

from aff_onboard.errors import InputError
from aff_onboard.formation import Formation
from aff_onboard.live.inbox import Inbox
from aff_onboard.live.security import GROUND


def subscribe_to_formation(
    inbox: Inbox,
    formation: Formation,
    observations: Sequence[str] = (),
    estimates: Sequence[str] = (),
    truth: Sequence[str] = (),
) -> None:
    """Subscribe to these topic prefixes on every endpoint of each kind that the formation file gives."""
    wanted = [(formation.simulator.truth, GROUND, truth)]
    for name, craft in formation.craft.items():
        wanted += [(craft.observations, name, observations), (craft.estimates, name, estimates)]
    chosen = [(endpoint, owner, topics) for endpoint, owner, topics in wanted if endpoint and topics]
    if not chosen:
        raise InputError("the formation file gives no endpoint to listen to")
    for endpoint, owner, topics in chosen:
        inbox.subscribe(endpoint, owner, *topics, queue=512)
