"""An AEM's attitudes: as quaternions from the body to the trajectory's axes, with body rates, and at any time.

CCSDS's quaternion from frame A to frame B turns A's axes onto B's. So from inertial axes to a body, it has the same
four numbers as the one that turns body vectors into inertial ones.
"""

import logging
import re

import numpy as np
from scipy.spatial.transform import Rotation, RotationSpline

from aff_ground.exchange.ccsds.arcs import Arc, Samples, rows_at
from aff_ground.exchange.ccsds.frames import Axes
from aff_ground.exchange.ccsds.kvn import Segment
from aff_onboard.arrays import NS_PER_S, Floats, Ints
from aff_onboard.errors import InputError
from simulator.motion.tabulated import Turning
from simulator.tables.rounding import steps_of
from simulator.tables.unrounding import COARSEST_RAD, COARSEST_RAD_S, RAD_PER_QUATERNION_STEP, found_steps

WORST_RAD, _WIDEST_TURN_RAD = 1e-3, 1.0  # of interpolation, as in flying a table
_COUNTS = {"QUATERNION": 4, "QUATERNION/DERIVATIVE": 8, "QUATERNION/RATE": 7, "QUATERNION/ANGVEL": 7, "EULER_ANGLE": 3}
_COUNTS |= {f"EULER_ANGLE/{rates}": 6 for rates in ("RATE", "DERIVATIVE", "ANGVEL")}
_UNIT_LENGTH, _AS_WRITTEN_LENGTH = 2e-3, 9e-6  # what three decimals may be off by; and what a table may
_RATE_STEP_S = 1e-4
_SPREAD = 2.0  # by which a cubic may magnify the rounding of its lines

log = logging.getLogger(__name__)


def sides_of(segment: Segment) -> tuple[str, str]:
    """The keywords that name the body's frame, and the other one."""
    a, b = "REF_FRAME_A", "REF_FRAME_B"
    is_body = [segment.word(keyword).startswith("SC_BODY") for keyword in (a, b)]
    if sum(is_body) != 1:
        raise InputError(
            f"{segment.place}: gives the turn between {segment.text(a)} and {segment.text(b)}; a trajectory needs that "
            "between the craft's own axes (SC_BODY_1) and inertial ones, and aff does not know a sensor's mounting"
        )
    return (a, b) if is_body[0] else (b, a)


def read_attitudes(segment: Segment, time_ns: Ints, axes: Axes, target: Axes) -> Samples:
    if (kind := segment.word("ATTITUDE_TYPE")) not in _COUNTS:
        raise segment.error("ATTITUDE_TYPE", "aff reads quaternions and Euler angles; write the file with either")
    numbers, later = segment.numbers((_COUNTS[kind],), kind), segment.version > 1
    a_to_b = _choice(segment, "ATTITUDE_DIR", ("A2B", "B2A"), later)
    to_body = a_to_b == (sides_of(segment)[0] == "REF_FRAME_B")
    if kind.startswith("QUATERNION"):
        order = [0, 1, 2, 3] if _choice(segment, "QUATERNION_TYPE", ("LAST", "FIRST"), later) else [1, 2, 3, 0]
        sign = np.array([1, 1, 1, 1] if to_body else [-1, -1, -1, 1])
        quaternion, rest = numbers[:, order] * sign, numbers[:, 4:]
        length = np.linalg.norm(quaternion, axis=1, keepdims=True)
        for row in np.flatnonzero(np.abs(length - 1) > _UNIT_LENGTH)[:1]:
            raise segment.row_error(row, f"the quaternion's length is {length[row, 0]:.6g}, not 1")
        step_rad = RAD_PER_QUATERNION_STEP * found_steps(quaternion, COARSEST_RAD).max(axis=1)
        if not (as_written := bool(np.abs(length - 1).max() < _AS_WRITTEN_LENGTH)):
            quaternion = quaternion / length
    else:
        turn = Rotation.from_euler(_sequence(segment), numbers[:, :3], degrees=True)
        quaternion, rest, as_written = (turn if to_body else turn.inv()).as_quat(), numbers[:, 3:], False
        step_rad = np.radians(found_steps(numbers[:, :3], np.degrees(COARSEST_RAD))).sum(axis=1)

    attitude, rate_rad_s = Rotation.from_quat(quaternion), np.full((len(numbers), 3), np.nan)
    step_rad_s = np.zeros(len(numbers))
    if kind == "QUATERNION/DERIVATIVE":
        change = rest[:, order] * sign
        vector, scalar = quaternion[:, :3], quaternion[:, 3:]
        rate_rad_s = 2 * (scalar * change[:, :3] - change[:, 3:] * vector - np.cross(vector, change[:, :3]))
        step_rad_s = RAD_PER_QUATERNION_STEP * np.minimum(steps_of(rest), COARSEST_RAD_S).max(axis=1)
        step_rad_s += step_rad * np.linalg.norm(rate_rad_s, axis=1)
    elif kind.endswith("/ANGVEL"):  # not /RATE, which some tools take for body rates and some for Euler angles'
        rate_rad_s = np.radians(rest) * (1 if to_body else -1)
        step_rad_s = np.linalg.norm(np.minimum(np.radians(steps_of(rest)), COARSEST_RAD_S), axis=1)
        if not _rates_in_body(segment):
            rate_rad_s = attitude.apply(rate_rad_s, inverse=True)
    if _contradict(time_ns, attitude, rate_rad_s, step_rad, step_rad_s):
        log.warning("%s: this segment's rates contradict its attitudes, so only the attitudes are used", segment.place)
        rate_rad_s[:] = np.nan
    if axes != target:  # axes of date turn by 1e-11 rad/s, which no rate shows
        quaternion = (Rotation.from_matrix(axes.to(target, time_ns)[0]) * attitude).as_quat()
    as_written &= axes == target and bool(np.isnan(rate_rad_s).all())
    return Samples(quaternion, rate_rad_s, np.column_stack([step_rad, step_rad_s]), as_written)


def attitudes_at(arc: Arc, time_ns: Ints) -> Samples:
    samples, between = rows_at(arc, time_ns)
    if not between.any():
        return samples
    own_s, time_s = ((part - arc.time_ns[0]) / NS_PER_S for part in (arc.time_ns, time_ns[between]))
    attitude, given = Rotation.from_quat(arc.samples.values), not np.isnan(arc.samples.rates).any()
    gap, gap_s = np.searchsorted(own_s, time_s) - 1, np.diff(own_s)
    turn_rad = (attitude[:-1].inv() * attitude[1:]).magnitude()
    if given:
        turn_rad = np.maximum(turn_rad, np.linalg.norm(arc.samples.rates[1:], axis=1) * gap_s)
    for row in gap[turn_rad[gap] > _WIDEST_TURN_RAD][:1]:
        raise arc.too_coarse(int(arc.time_ns[row]), f"it turns by {turn_rad[row]:.2g} rad between lines")
    rate_rad_s = arc.samples.rates if given else RotationSpline(own_s, attitude)(own_s, 1)
    if len(own_s) > 2:  # with all the lines, a cubic errs by 1/16 of what it does with every other one
        guess = Turning(own_s[::2], attitude[::2], rate_rad_s[::2])(own_s[1:-1:2])
        doubt_rad = (guess.inv() * attitude[1:-1:2]).magnitude() / 16
        for row in np.intersect1d(np.flatnonzero(doubt_rad > WORST_RAD), gap // 2)[:1]:
            cause = f"its attitude is uncertain by {doubt_rad[row]:.2g} rad between lines (the limit is {WORST_RAD:g})"
            raise arc.too_coarse(int(arc.time_ns[2 * row + 1]), cause)
    turning = Turning(own_s, attitude, rate_rad_s)
    samples.values[between] = turning(time_s).as_quat()
    if given:
        turned = turning(time_s - _RATE_STEP_S).inv() * turning(time_s + _RATE_STEP_S)
        samples.rates[between] = turned.as_rotvec() / (2 * _RATE_STEP_S)
    step_rad, step_rad_s = samples.steps[between].T
    samples.steps[between, 0] = step_rad + (step_rad_s * gap_s[gap] / 4 if given else step_rad * (_SPREAD - 1))
    samples.steps[between, 1] = step_rad_s + 3 * step_rad / gap_s[gap]
    return samples


def _choice(segment: Segment, keyword: str, words: tuple[str, str], implied: bool) -> bool:
    """Whether it is the first, which version 2 implies."""
    if (word := segment.word(keyword, words[0] if implied else None)) not in words:
        raise segment.error(keyword, f"expected {' or '.join(words)}")
    return word == words[0]


def _sequence(segment: Segment) -> str:
    axes = segment.word("EULER_ROT_SEQ").translate(str.maketrans("123", "XYZ"))
    if not re.fullmatch(r"[XYZ]{3}", axes) or axes[1] in (axes[0], axes[2]):
        raise segment.error("EULER_ROT_SEQ", "expected three axes, such as 321 or ZYX")
    return axes  # in capitals, each turn is about the axes that the last one left


def _rates_in_body(segment: Segment) -> bool:
    keyword, (body, other) = "ANGVEL_FRAME", sides_of(segment)
    if (word := segment.word(keyword)) not in (body, other, segment.word(body), segment.word(other)):
        raise segment.error(keyword, "expected REF_FRAME_A or REF_FRAME_B")
    return word in (body, segment.word(body))


def _contradict(time_ns: Ints, attitude: Rotation, rate_rad_s: Floats, step_rad: Floats, step_rad_s: Floats) -> bool:
    """Rates of the wrong sign, axes or unit miss most turns by a good part of their size."""
    if len(time_ns) < 2 or np.isnan(rate_rad_s).any():
        return False
    gap_s, turn_rad = np.diff(time_ns) / NS_PER_S, (attitude[:-1].inv() * attitude[1:]).as_rotvec()
    foretold_rad = gap_s[:, None] * (rate_rad_s[:-1] + rate_rad_s[1:]) / 2
    miss_rad = np.linalg.norm(turn_rad - foretold_rad, axis=1) - 2 * (step_rad[1:] + step_rad_s[1:] * gap_s)
    size_rad = np.linalg.norm(foretold_rad, axis=1)
    telling = np.maximum(size_rad, np.linalg.norm(turn_rad, axis=1)) > 1e-9
    return bool(((miss_rad > 0.2 * size_rad) & telling & (size_rad < _WIDEST_TURN_RAD)).sum() > telling.sum() / 2)
