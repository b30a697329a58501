"""Faults drawn from a seed."""

from functools import partial
from typing import Any

import numpy as np

from aff_onboard.channels import Channels
from aff_onboard.formation import AIDS, Formation
from aff_onboard.satellites import LIGHT_M_S
from simulator.faults.kinds import AID_FAULTS, RADIO, SATELLITES, Fault
from simulator.satellites.settings import Sky

Option = dict[str, Any]  # a fault's keys, less its time
_USUALLY_IN_VIEW = 8  # of each system


def random_faults(
    formation: Formation,
    count: int,
    length_s: float,
    interval_s: float,
    random: np.random.Generator,
    sky: Sky | None = None,
) -> list[Fault]:
    """Of every kind, at any time, on one channel or an antenna, a link or a craft.

    A formation with aids also gets their passing faults, and lost packets. With a radio and satellites, each has half.
    Faults overlap freely, unless that would leave nothing to show one of them.
    """
    channels, clocks_known = Channels(formation), all(each.clock_m is not None for each in formation.known_values())
    faults: list[Fault] = []
    while len(faults) < count:
        if of_satellites := formation.has_satellites and (not len(channels) or random.random() < 0.5):
            options, duration_s = _satellite_options(formation, sky or Sky(), interval_s, random)
        else:
            options, duration_s = _radio_options(channels, interval_s, random)
        options += _aid_options(formation, duration_s, random)
        option = options[random.integers(len(options))]
        first_epoch = option["kind"] == "outlier" and random.random() < 0.3
        fault = Fault(at_s=0.0 if first_epoch else float(random.uniform(0, length_s)), **option)
        impossible = fault.kind == "clock_jump" and clocks_known and not of_satellites
        if not impossible and not _any_unseen(formation, [*faults, fault], interval_s):
            faults.append(fault)
    return faults


def _radio_options(channels: Channels, interval_s: float, random: np.random.Generator) -> tuple[list[Option], float]:
    """And how long the lasting ones are."""
    formation, signed, channel = channels.formation, partial(_signed, random), random.integers(len(channels))
    receiver, rx_antenna, transmitter, tx_antenna = channels.keys[channel]
    radio: Option = {"transmitter": RADIO} if formation.has_satellites else {}
    antenna, link = {"receiver": receiver, "rx_antenna": rx_antenna}, {"receiver": receiver, "transmitter": transmitter}
    one = antenna | link | {"tx_antenna": tx_antenna}
    on_band = one | {"band": int(channels.band[channel]) + 1} if channels.band_count > 1 else one
    some: list[Option] = [on_band, one, antenna, link, {"receiver": receiver}, {"craft": receiver}, {}]
    where, flagged = radio | some[random.integers(len(some))], bool(random.random() < 0.5)
    duration_s = float(random.uniform(3, 20)) * interval_s
    manoeuvre = _manoeuvre(formation, receiver, duration_s, random)
    options: list[Option] = [
        {"kind": "slip", "cycles": round(signed(1, 30)), "flagged": flagged, **on_band},
        {"kind": "slip", "cycles": round(signed(1, 30)), "flagged": flagged, **where},
        {"kind": "slip", "cycles": 0.5, "duration_s": duration_s, **on_band},
        {"kind": "relock", "noise_factor": abs(signed(2, 30)), "duration_s": duration_s, **where},
        {"kind": "outlier", "size_m": signed(5, 1e4) * formation.signal.range_sigma_m, **on_band},
        {"kind": "frozen", "duration_s": duration_s, **on_band},
        {"kind": "outage", "duration_s": duration_s, "flagged": flagged, **where},
        {"kind": "clock_jump", "craft": receiver, "size_m": signed(0.1, 3e5), **radio},
        manoeuvre,
    ]
    return options, duration_s


def _satellite_options(
    formation: Formation, sky: Sky, interval_s: float, random: np.random.Generator
) -> tuple[list[Option], float]:
    signed, receiver = partial(_signed, random), formation.names[random.integers(len(formation.names))]
    rx_antenna = int(random.integers(len(formation.craft[receiver].satellite_antennas))) + 1
    antenna = {"receiver": receiver, "rx_antenna": rx_antenna, "transmitter": SATELLITES}
    ranks = (random.permutation(_USUALLY_IN_VIEW * len(sky.bands)) + 1).tolist()
    band = {"band": int(random.choice(sorted({band for bands in sky.bands.values() for band in bands})))}
    one, several = antenna | {"highest": ranks[0]}, antenna | {"highest": ranks[: random.integers(2, 5)]}
    either = band if random.random() < 0.5 else {}
    some: list[Option] = [one, several, antenna, {"receiver": receiver}, {"highest": ranks[0]}, {}]
    where, flagged = {"transmitter": SATELLITES} | some[random.integers(len(some))], bool(random.random() < 0.5)
    duration_s = float(random.uniform(3, 20)) * interval_s
    options: list[Option] = [
        {"kind": "slip", "cycles": round(signed(1, 1)), **one, **either},
        {"kind": "slip", "cycles": round(signed(1, 30)), **one, **either},
        {"kind": "slip", "cycles": round(signed(1, 10)), **several, **either},
        {"kind": "slip", "cycles": 0.5, "duration_s": duration_s, **one, **band},
        {"kind": "relock", "noise_factor": abs(signed(1, 5)), "duration_s": duration_s, "flagged": flagged, **where},
        {"kind": "outlier", "size_m": signed(5, 1e4) * formation.satellites.range_sigma_m, **one, **either},
        {"kind": "frozen", "duration_s": duration_s, **one, **either},
        {"kind": "outage", "duration_s": duration_s, "flagged": flagged, **where},
        {"kind": "lost_packet", "craft": receiver, "duration_s": duration_s if random.random() < 0.5 else None},
        {"kind": "clock_jump", "craft": receiver, "size_m": signed(1, 1) * LIGHT_M_S / 1e3, "transmitter": SATELLITES},
        _manoeuvre(formation, receiver, duration_s, random),
    ]
    return options, duration_s


def _manoeuvre(formation: Formation, craft: str, duration_s: float, random: np.random.Generator) -> Option:
    own, array_frame = formation.known_values()[formation.index(craft)], formation.uses_array_frame
    turns = all(angle is None for angle in (own.yaw_rad, own.pitch_rad, own.roll_rad))
    turn_rad = [_signed(random, 0.003, 0.1) * turns for _ in range(3)]
    move_m = [_signed(random, 0.003, 0.3) * (array_frame or value is None) for value in (own.x_m, own.y_m, own.z_m)]
    return {"kind": "manoeuvre", "craft": craft, "duration_s": duration_s, "by_rad": turn_rad, "by_m": move_m}


def _signed(random: np.random.Generator, least: float, most: float) -> float:
    return float(random.choice([-1, 1]) * np.exp(random.uniform(np.log(least), np.log(most))))


def _aid_options(formation: Formation, duration_s: float, random: np.random.Generator) -> list[Option]:
    """For one craft with aids. With no such craft nothing is drawn, so that the seed's other faults stay the same."""
    aided = sorted({craft for aid in AIDS for craft in formation.crafts_with(aid)})
    if not aided:
        return []
    craft = aided[random.integers(len(aided))]
    by_rad, by_m_s = ([_signed(random, 1e-4, most) for _ in range(3)] for most in (0.1, 0.01))
    options: list[Option] = [
        {"kind": "tracker_blind", "duration_s": duration_s},
        {"kind": "tracker_frozen", "duration_s": duration_s},
        {"kind": "tracker_outlier", "by_rad": by_rad},
        {"kind": "quaternion_sign", "duration_s": duration_s},
        {"kind": "gyro_outage", "duration_s": duration_s},
        {"kind": "gyro_spike", "by_rad": by_rad},
        {"kind": "misfire", "by_m_s": by_m_s},
    ]
    if craft in formation.crafts_with("navigation"):
        by_m = [_signed(random, 10, 1e5) for _ in range(3)]
        options += [
            {"kind": "navigation_outage", "duration_s": duration_s},
            {"kind": "navigation_outlier", "by_m": by_m},
        ]
    options = [option for option in options if craft in formation.crafts_with(AID_FAULTS[option["kind"]])]
    options.append({"kind": "lost_packet", "duration_s": duration_s if random.random() < 0.5 else None})
    return [option | {"craft": formation.names[craft]} for option in options]


def _any_unseen(formation: Formation, faults: list[Fault], interval_s: float) -> bool:
    """Whether a craft moves with no report, or reports a motion falsely, while nothing measures it."""

    def end_s(fault: Fault) -> float:
        return fault.at_s + (fault.duration_s or interval_s)

    # Satellites measure a baseline only with the packets of both its ends.
    blinding = ("outage", "lost_packet") if formation.has_satellites else ("outage",)
    for fault in faults:
        if fault.kind not in ("manoeuvre", "misfire", "gyro_spike"):
            continue
        craft = formation.craft[fault.craft or ""]
        during = {
            other.kind
            for other in faults
            if max(fault.at_s, other.at_s) < min(end_s(fault), end_s(other))
            and (other.kind in blinding or other.craft == fault.craft)
        }
        tracked = craft.star_tracker is not None and during.isdisjoint({"tracker_blind", "tracker_frozen"})
        # A pair's radio cannot see a roll about the line between them.
        is_pair = len(formation.craft) == 2 and not formation.has_satellites
        if fault.kind == "manoeuvre":
            felt = craft.gyro is not None and "gyro_outage" not in during
            rolls_unseen = is_pair and any(fault.by_rad or ()) and not (tracked or felt)
            unseen = "lost_packet" in during or ("outage" in during and not (felt and craft.thrust)) or rolls_unseen
        else:
            unheard = not during.isdisjoint(blinding)
            unseen = (unheard or is_pair) and not tracked if fault.kind == "gyro_spike" else unheard
        if unseen:
            return True
    return False
