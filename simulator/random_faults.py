"""Faults drawn from a seed."""

from functools import partial
from typing import Any

import numpy as np

from aff_onboard.channels import Channels
from aff_onboard.formation import AIDS, Formation
from simulator.faults import AID_FAULTS, Fault


def random_faults(
    formation: Formation, count: int, length_s: float, interval_s: float, random: np.random.Generator
) -> list[Fault]:
    """Of every kind, at any time, on one channel or an antenna, a link or a craft.

    A formation with aids also gets their passing faults, and lost packets. Faults overlap freely, unless that would
    leave nothing to show one of them.
    """
    channels, known = Channels(formation), formation.known_values()
    array_frame, clocks_known = formation.uses_array_frame, all(values.clock_m is not None for values in known)
    faults: list[Fault] = []
    signed = partial(_signed, random)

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
        turns = all(angle is None for angle in (own.yaw_rad, own.pitch_rad, own.roll_rad))
        turn_rad = [signed(0.003, 0.1) * turns for _ in range(3)]
        move_m = [signed(0.003, 0.3) * (array_frame or value is None) for value in (own.x_m, own.y_m, own.z_m)]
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
        options += _aid_options(formation, duration_s, random)
        option = options[random.integers(len(options))]
        first_epoch = option["kind"] == "outlier" and random.random() < 0.3
        fault = Fault(at_s=0.0 if first_epoch else float(random.uniform(0, length_s)), **option)
        impossible = fault.kind == "clock_jump" and clocks_known
        if not impossible and not _any_unseen(formation, [*faults, fault], interval_s):
            faults.append(fault)
    return faults


def _signed(random: np.random.Generator, least: float, most: float) -> float:
    return float(random.choice([-1, 1]) * np.exp(random.uniform(np.log(least), np.log(most))))


def _aid_options(formation: Formation, duration_s: float, random: np.random.Generator) -> list[dict[str, Any]]:
    """For one craft with aids. With no such craft nothing is drawn, so that the seed's other faults stay the same."""
    aided = sorted({craft for aid in AIDS for craft in formation.crafts_with(aid)})
    if not aided:
        return []
    craft = aided[random.integers(len(aided))]
    by_rad, by_m_s = ([_signed(random, 1e-4, most) for _ in range(3)] for most in (0.1, 0.01))
    options: list[dict[str, Any]] = [
        {"kind": "tracker_blind", "duration_s": duration_s},
        {"kind": "tracker_frozen", "duration_s": duration_s},
        {"kind": "tracker_outlier", "by_rad": by_rad},
        {"kind": "quaternion_sign", "duration_s": duration_s},
        {"kind": "gyro_outage", "duration_s": duration_s},
        {"kind": "gyro_spike", "by_rad": by_rad},
        {"kind": "misfire", "by_m_s": by_m_s},
    ]
    options = [option for option in options if craft in formation.crafts_with(AID_FAULTS[option["kind"]])]
    options.append({"kind": "lost_packet", "duration_s": duration_s if random.random() < 0.5 else None})
    return [option | {"craft": formation.names[craft]} for option in options]


def _any_unseen(formation: Formation, faults: list[Fault], interval_s: float) -> bool:
    """Whether a craft moves with no report, or reports a motion falsely, while nothing measures it."""

    def end_s(fault: Fault) -> float:
        return fault.at_s + (fault.duration_s or interval_s)

    for fault in faults:
        if fault.kind not in ("manoeuvre", "misfire", "gyro_spike"):
            continue
        craft = formation.craft[fault.craft or ""]
        during = {
            other.kind
            for other in faults
            if max(fault.at_s, other.at_s) < min(end_s(fault), end_s(other))
            and (other.kind == "outage" or other.craft == fault.craft)
        }
        if fault.kind == "manoeuvre":
            reported = craft.thrust is not None and craft.gyro is not None and "gyro_outage" not in during
            unseen = "lost_packet" in during or ("outage" in during and not reported)
        else:
            tracked = craft.star_tracker is not None and during.isdisjoint({"tracker_blind", "tracker_frozen"})
            unseen = "outage" in during and not (fault.kind == "gyro_spike" and tracked)
        if unseen:
            return True
    return False
