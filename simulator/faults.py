"""Faults that a scenario or a command can ask for."""

from typing import Literal, Self

import numpy as np
from pydantic import StrictBool, model_validator

from aff_onboard.arrays import Mask
from aff_onboard.channels import Channels
from aff_onboard.config import Count, NonNegative, Number, Positive, Section, Vector
from aff_onboard.errors import InputError

_WHERE = {"craft", "receiver", "rx_antenna", "transmitter", "tx_antenna"}
_KEYS = {  # for each kind: the keys that it needs, and the others that it takes
    "slip": ({"cycles"}, _WHERE | {"duration_s", "flagged"}),
    "relock": (set(), _WHERE | {"duration_s", "flagged", "noise_factor"}),
    "outlier": ({"size_m"}, _WHERE | {"duration_s"}),
    "frozen": ({"duration_s"}, _WHERE),
    "outage": ({"duration_s"}, _WHERE | {"flagged"}),
    "clock_jump": ({"craft", "size_m"}, set()),
    "manoeuvre": ({"craft", "duration_s"}, {"by_m", "by_rad"}),
    "actuator": ({"craft"}, {"duration_s", "thrust_gain", "torque_gain"}),
    "lost_packet": (set(), {"craft", "duration_s"}),
    "tracker_blind": ({"duration_s"}, {"craft"}),
    "tracker_frozen": ({"duration_s"}, {"craft"}),
    "tracker_outlier": ({"by_rad"}, {"craft", "duration_s"}),
    "quaternion_sign": (set(), {"craft", "duration_s"}),
    "quaternion_transposed": (set(), {"craft", "duration_s"}),
    "quaternion_scalar_first": (set(), {"craft", "duration_s"}),
    "gyro_outage": ({"duration_s"}, {"craft"}),
    "gyro_spike": ({"by_rad"}, {"craft", "duration_s"}),
    "misfire": ({"craft", "by_m_s"}, {"duration_s"}),
}
_AID_OF = {"tracker": "star_tracker", "quaternion": "star_tracker", "gyro": "gyro", "misfire": "thrust"}
AID_FAULTS = {kind: aid for kind in _KEYS if (aid := _AID_OF.get(kind.partition("_")[0]))}


class Fault(Section):
    """It hits the channels that match every one of the five selectors given: with none, all of them."""

    kind: Literal[
        "slip",
        "relock",
        "outlier",
        "frozen",
        "outage",
        "clock_jump",
        "manoeuvre",
        "actuator",
        "lost_packet",
        "tracker_blind",
        "tracker_frozen",
        "tracker_outlier",
        "quaternion_sign",
        "quaternion_transposed",
        "quaternion_scalar_first",
        "gyro_outage",
        "gyro_spike",
        "misfire",
    ]
    at_s: NonNegative = 0.0
    duration_s: Positive | None = None
    craft: str | None = None  # at either end
    receiver: str | None = None
    rx_antenna: Count | None = None
    transmitter: str | None = None
    tx_antenna: Count | None = None
    cycles: Number | None = None
    size_m: Number | None = None
    noise_factor: Positive | None = None
    flagged: StrictBool | None = None
    by_m: Vector | None = None
    by_rad: Vector | None = None
    by_m_s: Vector | None = None
    thrust_gain: Vector | None = None  # what each body axis gives, as a share of its command
    torque_gain: Vector | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        needed, optional = _KEYS[self.kind]
        given = {key for key, value in self if value is not None} - {"kind", "at_s"}
        if needed - given:
            raise ValueError(f"a fault of kind {self.kind} needs {', '.join(sorted(needed - given))}")
        if given - needed - optional:
            raise ValueError(f"a fault of kind {self.kind} takes no {', '.join(sorted(given - needed - optional))}")
        if self.kind == "actuator" and self.thrust_gain is None and self.torque_gain is None:
            raise ValueError("a fault of kind actuator needs thrust_gain or torque_gain")
        return self

    def select(self, channels: Channels) -> Mask:
        chosen, index = np.ones(len(channels), dtype=bool), channels.formation.index
        if self.craft is not None:
            chosen &= channels.touches[:, index(self.craft)]
        if aid := AID_FAULTS.get(self.kind):
            carriers = [channels.names[craft] for craft in channels.formation.crafts_with(aid)]
            if not carriers or self.craft not in (None, *carriers):
                raise InputError(f"the formation gives {self.craft or 'its craft'} no {aid}")
        for name, crafts in ((self.receiver, channels.receiver), (self.transmitter, channels.transmitter)):
            chosen &= name is None or crafts == index(name)
        for number, antennas in ((self.rx_antenna, channels.rx_antenna), (self.tx_antenna, channels.tx_antenna)):
            chosen &= number is None or antennas == number - 1
        if not chosen.any():
            raise InputError("no channel of the formation matches it")
        return chosen
