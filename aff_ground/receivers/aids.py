"""Whether one craft's aids come, and agree with each other. How they fit the radio is the estimator's to say."""

from collections.abc import Iterator

import numpy as np
from scipy.spatial.transform import Rotation

from aff_ground.receivers.units import Verdict
from aff_ground.tables.aids import impossible_fixes
from aff_onboard.aids import KEYS_OF, PLACES, ROW_WIDTH, SPAN
from aff_onboard.arrays import NS_PER_S, Floats
from aff_onboard.epoch import QUATERNION, TURN
from aff_onboard.formation import Formation
from aff_onboard.messages import Packet, Spans

_FROZEN_RUN = 5  # a tracker has noise, so it does not give the same digits this often
_LEAST_STEPS = 6
_CLEAR_SIGMAS = 10  # a turn of this many is known to a tenth, and so is its scale
_SCALE_TOLERANCE = 0.2
_MOST_SUMMED = 12  # packets' turns: over a long blind spell the craft may have turned right round


def with_spans(packets: list[Packet]) -> list[Packet]:
    return list(map(Spans().add, packets))


def judge_aids(packets: list[Packet], formation: Formation, name: str) -> Iterator[Verdict]:
    packets = [packet for packet in with_spans(packets) if packet.aids is not None]
    rows = np.array([packet.aids for packet in packets]).reshape(-1, ROW_WIDTH)
    for aid, keys in KEYS_OF.items():
        counts = {key: count for key in keys if (count := int(np.isfinite(rows[:, PLACES[key].start]).sum()))}
        if getattr(formation.craft[name], aid) is None:
            if counts:
                yield aid, False, f"{min(counts)} is sent, but not used until the formation has craft.{name}.{aid}"
        elif not counts:  # a thruster that never fires has nothing to say, and fixes may be hours apart
            text = f"declared, but {' or '.join(keys)} never came; a table's aids are given by --aids"
            yield aid, aid in ("thrust", "navigation"), text
        elif fault := _fault(aid, rows, packets, formation, name):
            yield aid, False, fault
        else:
            yield aid, True, ", and ".join(f"{key} came {count} times" for key, count in counts.items())


def _fault(aid: str, rows: Floats, packets: list[Packet], formation: Formation, name: str) -> str:
    if aid == "star_tracker":
        return _frozen(rows, packets)
    if aid == "gyro":
        time_s = np.array([(packet.time_ns - packets[0].time_ns) / NS_PER_S for packet in packets])
        return _wrong_scale(*_between_readings(rows, time_s), formation, name)
    return impossible_fixes(rows, formation.orbit) if aid == "navigation" and formation.orbit else ""


def _between_readings(rows: Floats, time_s: Floats) -> tuple[Floats, Floats, float]:
    """The rows that have a quaternion, each with the turns since the last; their times; and a packet's usual span."""
    turning, tracked = np.isfinite(rows[:, PLACES[TURN].start] + rows[:, SPAN]), np.isfinite(rows[:, 0])
    summed = rows[tracked]
    for place in (PLACES[TURN], slice(SPAN, SPAN + 1)):
        so_far = np.cumsum(np.where(turning[:, None], rows[:, place], 0.0), axis=0)
        summed[:, place] = np.diff(so_far[tracked], axis=0, prepend=np.nan)
    return summed, time_s[tracked], float(np.median(rows[turning, SPAN])) if turning.any() else np.nan


def _frozen(rows: Floats, packets: list[Packet]) -> str:
    tracked = np.flatnonzero(np.isfinite(rows[:, 0]))
    changes = np.diff(rows[tracked, PLACES[QUATERNION]], axis=0).any(axis=1)
    starts = np.flatnonzero(np.r_[True, changes, True])
    if (length := np.diff(starts).max()) < _FROZEN_RUN:
        return ""
    from_s = packets[tracked[starts[np.diff(starts).argmax()]]].time_ns / NS_PER_S
    return f"frozen: the same quaternion {length} times from {from_s:.12g} s; leave it out unless it is newly measured"


def _wrong_scale(rows: Floats, time_s: Floats, usual_s: float, formation: Formation, name: str) -> str:
    """Only the sizes of turns are compared: a transposed or reordered quaternion leaves them as they are."""
    tracker, gyro = formation.craft[name].star_tracker, formation.craft[name].gyro
    quaternions, turn_rad, span_s = rows[:, PLACES[QUATERNION]], rows[1:, PLACES[TURN]], rows[1:, SPAN]
    steps = np.isfinite(quaternions[:-1, 0] + quaternions[1:, 0] + turn_rad[:, 0])
    steps &= np.abs(np.diff(time_s) - span_s) < 0.01 * span_s
    steps &= span_s < _MOST_SUMMED * usual_s
    if tracker is None or gyro is None or steps.sum() < _LEAST_STEPS:
        return ""
    before, after = Rotation.from_quat(quaternions[:-1][steps]), Rotation.from_quat(quaternions[1:][steps])
    tracked_rad, turn_rad, span_s = (before.inv() * after).magnitude(), turn_rad[steps], span_s[steps]
    sigma_rad = np.hypot(
        np.linalg.norm(tracker.sigma_rad), gyro.bias_sigma_rad_s * span_s + gyro.noise_rad_s * np.sqrt(span_s)
    )
    if (clear := tracked_rad > _CLEAR_SIGMAS * sigma_rad).sum() < _LEAST_STEPS:
        return ""
    scale = float(np.median(np.linalg.norm(turn_rad[clear], axis=1) / tracked_rad[clear]))
    if abs(scale - 1) < _SCALE_TOLERANCE:
        return ""
    rate, degrees = 1 / usual_s, float(np.degrees(1))
    causes = {
        "it is in degrees; send radians": degrees,
        "it is a rate; send the turn since the last packet": rate,
        "it is a rate in degrees; send the turn since the last packet, in radians": rate * degrees,
    }
    named = (cause for cause, factor in causes.items() if abs(scale / factor - 1) < _SCALE_TOLERANCE)
    cause = next(named, "it must be the turn since the last packet, in radians")
    return f"{TURN} is {scale:.3g} times the star tracker's turn: {cause}"
