"""What it says of a craft's attitude that some of its antennas hear, and others do not."""

import numpy as np

from aff_onboard.arrays import Floats, Mask
from aff_onboard.estimation.algebra.rotations import unit
from aff_onboard.estimation.model.geometry import Geometry

_EDGE_RAD = 0.1  # allowed beyond a beam: the accuracy that the paper reports of its crude solution
_FLAT_SHARE = 0.05  # of the widest spacing: antennas that differ less along an axis give no bearing along it


class Beams:
    def __init__(self, geometry: Geometry) -> None:
        self._geometry, channels, crafts = geometry, geometry.channels, list(geometry.formation.craft.values())
        # By (end, channel). An antenna with no beam has no axis, and hears all round.
        self._axis, self._least_cosine = np.zeros((2, len(channels), 3)), np.full((2, len(channels)), -1.0)
        for end, (role, antennas) in enumerate(
            (("receiver", channels.rx_antenna), ("transmitter", channels.tx_antenna))
        ):
            for channel, (craft, antenna) in enumerate(zip(geometry.ends[end], antennas, strict=True)):
                if (beams := getattr(crafts[craft], f"{role}_beams")) is not None:
                    self._axis[end, channel] = unit(np.array(beams[antenna].axis))
                    self._least_cosine[end, channel] = np.cos(min(beams[antenna].half_angle_rad + _EDGE_RAD, np.pi))
        self.any = bool(self._axis.any())

    def contradicted(self, position_m: Floats, array_from_body: Floats, heard: Mask) -> Mask:
        """The craft that, so placed and turned, would have heard or been heard from outside a beam."""
        ends = self._geometry.ends
        outward = unit(position_m[ends[::-1]] - position_m[ends])
        attitudes = np.broadcast_to(array_from_body, (len(position_m), 3, 3))[ends]
        outside = heard & (np.vecdot(np.vecmat(outward, attitudes), self._axis) < self._least_cosine)
        return np.isin(np.arange(len(position_m)), ends[outside])

    def bearings(self, range_m: Floats) -> Floats:
        """(craft, other craft, 3): where each hears the others, from its own receivers alone; NaN where it does not.

        Their differences in range give the bearing along the axes that they span, and their beams the rest.
        """
        channels, count = self._geometry.channels, self._geometry.freedom.craft_count
        bearings, heard = np.full((count, count, 3), np.nan), np.isfinite(range_m) & self._axis[0].any(axis=1)
        for link in np.unique(channels.link[heard]):
            own = np.flatnonzero(heard & (channels.link == link))
            arms_m = channels.rx_body_m[own] - channels.rx_body_m[own].mean(axis=0)
            inverse = np.linalg.pinv(arms_m, rcond=_FLAT_SHARE)
            seen, axis = -inverse @ (range_m[own] - range_m[own].mean()), self._axis[0, own].sum(axis=0)
            unseen = unit(axis - inverse @ arms_m @ axis) * np.sqrt(max(1 - seen @ seen, 0.0))
            bearings[channels.receiver[own[0]], channels.transmitter[own[0]]] = unit(seen + unseen)
        return bearings
