"""Whose topic is whose. A key vouches for an endpoint, and not for the topics that come from it."""

from collections.abc import Collection

from aff_onboard.live.security import GROUND
from aff_onboard.messages import ACT, CONTROL, EST, OBS, SIM, STATE, STATUS, TRUTH

HELLO = "~"  # a subscriber names itself by subscribing to this plus its name; it sorts last, so it is sent last
BAD = "bad/"  # in a recording: viewers choose by topic, and stop at the first message that they cannot decode
ROLE_PREFIXES = {"observations": (OBS,), "estimates": (EST, STATUS, STATE), "actuators": (ACT, CONTROL)}
_CRAFT_PREFIXES = tuple(prefix for prefixes in ROLE_PREFIXES.values() for prefix in prefixes)
_RESERVED = tuple(prefix.encode() for prefix in (*_CRAFT_PREFIXES, HELLO, BAD))
_GROUND_TOPICS = (TRUTH.encode(), SIM.encode())


def topics_of(owner: str, prefixes: Collection[str] = _CRAFT_PREFIXES) -> tuple[bytes, ...]:
    return _GROUND_TOPICS if owner == GROUND else tuple((prefix + owner).encode() for prefix in prefixes)


def is_foreign(topic: bytes, own: Collection[bytes]) -> bool:
    """A topic of the sender's own invention is not: nothing can take it for another's."""
    return topic not in own and (topic.startswith(_RESERVED) or topic in _GROUND_TOPICS)


def shown(topic: bytes) -> str:
    return repr(topic[:60].decode(errors="replace"))
