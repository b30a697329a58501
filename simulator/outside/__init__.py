"""Outside dynamics: a user's program flies the craft, and the world measures them."""

from simulator.outside.bodies import OutsideBodies
from simulator.outside.protocol import Dynamics

__all__ = ["Dynamics", "OutsideBodies"]
