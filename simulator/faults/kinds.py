"""Faults that a scenario or a command can ask for."""

import re
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import Field, StrictBool, model_validator

from aff_onboard.arrays import Mask
from aff_onboard.channels import Channels
from aff_onboard.config import Count, NonNegative, Number, Positive, Section, Vector
from aff_onboard.errors import InputError
from aff_onboard.formation import Formation

SATELLITES, RADIO = "satellites", "radio"  # as a `transmitter`: all of that kind
_WHERE = {"craft", "receiver", "rx_antenna", "transmitter", "tx_antenna", "band", "highest"}
_KEYS = {  # for each kind: the keys that it needs, and the others that it takes
    "slip": ({"cycles"}, _WHERE | {"duration_s", "flagged"}),
    "relock": (set(), _WHERE | {"duration_s", "flagged", "noise_factor"}),
    "outlier": ({"size_m"}, _WHERE | {"duration_s"}),
    "frozen": ({"duration_s"}, _WHERE),
    "outage": ({"duration_s"}, _WHERE | {"flagged"}),
    "clock_jump": ({"craft", "size_m"}, {"transmitter"}),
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
    "navigation_outage": ({"duration_s"}, {"craft"}),
    "navigation_outlier": ({"by_m"}, {"craft", "duration_s"}),
}
NO_MATCH = "no channel of the formation matches it"
_AID_OF = {"tracker": "star_tracker", "quaternion": "star_tracker", "gyro": "gyro", "misfire": "thrust"}
_AID_OF["navigation"] = "navigation"
AID_FAULTS = {kind: aid for kind in _KEYS if (aid := _AID_OF.get(kind.partition("_")[0]))}


class Fault(Section):
    """It hits the channels that match every selector given: with none, all of them."""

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
        "navigation_outage",
        "navigation_outlier",
    ]
    at_s: NonNegative = 0.0
    duration_s: Positive | None = None
    craft: str | None = None  # at either end
    receiver: str | None = None
    rx_antenna: Count | None = None
    transmitter: str | None = None
    tx_antenna: Count | None = None
    band: Count | None = None
    highest: Count | Annotated[tuple[Count, ...], Field(min_length=1)] | None = None  # the Nth highest satellite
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
        if self.kind == "clock_jump" and self.transmitter not in (None, SATELLITES, RADIO):
            raise ValueError(f'a clock_jump\'s transmitter is "{SATELLITES}" or "{RADIO}", for that receiver\'s clock')
        if self.ranks and (self.transmitter not in (None, SATELLITES) or self.tx_antenna):
            raise ValueError("highest chooses the satellite, so give no transmitter or tx_antenna")
        return self

    @property
    def ranks(self) -> tuple[int, ...]:
        return (self.highest,) if isinstance(self.highest, int) else self.highest or ()

    def _needs_satellites(self, formation: Formation) -> bool:
        name = "" if self.transmitter in formation.craft else self.transmitter or ""
        return bool(self.ranks or name == SATELLITES or re.fullmatch(r"[A-Z]\d\d", name))

    def may_hit_satellites(self, formation: Formation) -> bool:
        return self.tx_antenna is None and (self.transmitter is None or self._needs_satellites(formation))

    def select(self, channels: Channels) -> Mask:
        """The radio's channels that it hits. Raises InputError."""
        formation, index = channels.formation, channels.formation.index
        if (of_satellites := self._needs_satellites(formation)) and not formation.has_satellites:
            raise InputError("it is on satellites, and the formation has no satellite_antennas")
        chosen = np.full(len(channels), not of_satellites)
        is_any = of_satellites or (self.transmitter == RADIO and RADIO not in formation.craft)
        transmitter = None if is_any else self.transmitter
        if self.craft is not None:
            chosen &= channels.touches[:, index(self.craft)]
        if aid := AID_FAULTS.get(self.kind):
            carriers = [channels.names[craft] for craft in channels.formation.crafts_with(aid)]
            if not carriers or self.craft not in (None, *carriers):
                raise InputError(f"the formation gives {self.craft or 'its craft'} no {aid}")
        for name, crafts in ((self.receiver, channels.receiver), (transmitter, channels.transmitter)):
            chosen &= name is None or crafts == index(name)
        for number, antennas in ((self.rx_antenna, channels.rx_antenna), (self.tx_antenna, channels.tx_antenna)):
            chosen &= number is None or antennas == number - 1
        chosen &= self.band is None or channels.band == self.band - 1
        if not chosen.any() and not formation.has_satellites:
            raise InputError(NO_MATCH)
        return chosen
