"""Faults that a scenario or a command can ask for."""

from typing import Any, Literal, Self

import numpy as np
from pydantic import StrictBool, model_validator

from aff_onboard.arrays import Mask
from aff_onboard.channels import Channels
from aff_onboard.config import Count, NonNegative, Number, Positive, Section, Vector
from aff_onboard.errors import InputError
from aff_onboard.formation import Formation

_WHERE = {"craft", "receiver", "rx_antenna", "transmitter", "tx_antenna"}
_KEYS = {  # for each kind: the keys that it needs, and the others that it takes
    "slip": ({"cycles"}, _WHERE | {"duration_s", "flagged"}),
    "relock": (set(), _WHERE | {"duration_s", "flagged", "noise_factor"}),
    "outlier": ({"size_m"}, _WHERE | {"duration_s"}),
    "frozen": ({"duration_s"}, _WHERE),
    "outage": ({"duration_s"}, _WHERE | {"flagged"}),
    "clock_jump": ({"craft", "size_m"}, set()),
    "manoeuvre": ({"craft", "duration_s"}, {"by_m", "by_rad"}),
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

    @model_validator(mode="after")
    def _check(self) -> Self:
        needed, optional = _KEYS[self.kind]
        given = {key for key, value in self if value is not None} - {"kind", "at_s"}
        if needed - given:
            raise ValueError(f"a fault of kind {self.kind} needs {', '.join(sorted(needed - given))}")
        if given - needed - optional:
            raise ValueError(f"a fault of kind {self.kind} takes no {', '.join(sorted(given - needed - optional))}")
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


def random_faults(
    formation: Formation, count: int, length_s: float, interval_s: float, random: np.random.Generator
) -> list[Fault]:
    """Of every kind, at any time, on one channel or an antenna, a link or a craft.

    They may overlap, but for a manoeuvre during an outage: nothing measured, nothing can know of it.
    """
    channels, known = Channels(formation), formation.known_values()
    faults: list[Fault] = []

    def signed(least: float, most: float) -> float:
        return float(random.choice([-1, 1]) * np.exp(random.uniform(np.log(least), np.log(most))))

    while len(faults) < count:
        receiver, rx_antenna, transmitter, tx_antenna = channels.keys[random.integers(len(channels))]
        antenna, link = (
            {"receiver": receiver, "rx_antenna": rx_antenna},
            {"receiver": receiver, "transmitter": transmitter},
        )
        one = antenna | link | {"tx_antenna": tx_antenna}
        some: list[dict[str, Any]] = [one, one, antenna, link, {"receiver": receiver}, {"craft": receiver}, {}]
        where, flagged = some[random.integers(len(some))], bool(random.random() < 0.5)
        duration_s, own = float(random.uniform(3, 20)) * interval_s, known[formation.index(receiver)]
        turn_rad = [
            signed(0.003, 0.1)
            * (own.model_dump(exclude_none=True).keys().isdisjoint({"yaw_rad", "pitch_rad", "roll_rad"}))
            for _ in range(3)
        ]
        move_m = [
            signed(0.003, 0.3) * (formation.uses_array_frame or value is None) for value in (own.x_m, own.y_m, own.z_m)
        ]
        options: list[dict[str, Any]] = [
            {"kind": "slip", "cycles": round(signed(1, 30)), "flagged": flagged, **one},
            {"kind": "slip", "cycles": round(signed(1, 30)), "flagged": flagged, **where},
            {"kind": "slip", "cycles": 0.5, "duration_s": duration_s, **one},
            {"kind": "relock", "noise_factor": abs(signed(2, 30)), "duration_s": duration_s, **where},
            {"kind": "outlier", "size_m": signed(5, 1e4) * formation.signal.range_sigma_m, **one},
            {"kind": "frozen", "duration_s": duration_s, **one},
            {"kind": "outage", "duration_s": duration_s, "flagged": flagged, **where},
            {"kind": "clock_jump", "craft": receiver, "size_m": signed(0.1, 3e5)},
            {"kind": "manoeuvre", "craft": receiver, "duration_s": duration_s, "by_rad": turn_rad, "by_m": move_m},
        ]
        option = options[random.integers(len(options))]
        first_epoch = option["kind"] == "outlier" and random.random() < 0.3
        fault = Fault(at_s=0.0 if first_epoch else float(random.uniform(0, length_s)), **option)
        clocks_known = all(values.clock_m is not None for values in known)
        if not (fault.kind == "clock_jump" and clocks_known) and not any(_unseen(fault, other) for other in faults):
            faults.append(fault)
    return faults


def _unseen(first: Fault, second: Fault) -> bool:
    ends_s = [fault.at_s + (fault.duration_s or 0) for fault in (first, second)]
    return {first.kind, second.kind} == {"manoeuvre", "outage"} and max(first.at_s, second.at_s) < min(ends_s)
