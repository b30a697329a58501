"""The path of least thrust that passes within given bounds of some rows.

Between rows a path is cubic. Over a gap h it gains the velocity g, and arrives early by e beyond what its mean velocity
gives, so its acceleration runs from g/h + 6e/h² to g/h − 6e/h². The cost, on each axis, is

    Σ |g|  +  Σ h × |the change of g/h from gap to gap|  +  Σ weight × |12e/h|.

Sums of absolute values are least where most terms are 0: so a coast has no thrust, and a burn keeps its edges. The
weight is low where the rows show thrust, since only there can a craft be early or late.
"""

from functools import lru_cache

import numpy as np
from scipy.linalg import cho_solve_banded, cholesky_banded

from aff_onboard.arrays import Floats

_FREE_ACCELERATION = 2e-8  # below it the cost is quadratic, so that a faint steady force is not flown as kicks
_LEAST_KNEE = 1e-6  # of what the bounds let a term vary by; sharper, and doubles could not solve for the path
_COAST_WEIGHT, _BURN_WEIGHT, _PLAIN_ACCELERATION = 2.0, 0.05, 1e-5
_MOST_STEPS, _CENTRING, _TO_THE_EDGE = 80, 0.1, 0.99
_SPAN = 6  # a term depends on the position and velocity of three rows


def corrections(gap_s: Floats, gained: Floats, early: Floats, bounds: Floats) -> Floats:
    """What to add to the rows. It and `bounds` are (row, position or velocity, axis); the others are by gap."""
    return _corrections(*(np.ascontiguousarray(part, dtype=float).tobytes() for part in (gap_s, gained, early, bounds)))


@lru_cache(maxsize=32)  # a campaign flies one table many times
def _corrections(*packed: bytes) -> Floats:
    gap_s, gained, early, bounds = map(np.frombuffer, packed)
    gained, early, bounds = gained.reshape(-1, 3), early.reshape(-1, 3), bounds.reshape(-1, 2, 3)
    shown = np.linalg.norm(np.maximum(np.abs(gained) - bounds[:-1, 1] - bounds[1:, 1], 0), axis=1) / gap_s
    weight, shares = _BURN_WEIGHT + _COAST_WEIGHT / (1 + shown / _PLAIN_ACCELERATION), []
    for axis in range(3):
        given = _terms(gap_s, weight, gained[:, axis], early[:, axis])
        shares.append(_solve(gap_s, given, _partials(gap_s, weight, bounds[..., axis].ravel())))
    result: Floats = np.stack(shares, axis=1).reshape(bounds.shape) * bounds
    result.flags.writeable = False
    return result


def _terms(gap_s: Floats, weight: Floats, gained: Floats, early: Floats) -> Floats:
    """(…, term, gap), all as speeds."""
    onward = np.zeros_like(gained)
    onward[..., :-1] = np.diff(gained / gap_s) * np.minimum(gap_s[:-1], gap_s[1:])
    return np.stack([gained, weight * 12 * early / gap_s, onward], axis=-2)


def _partials(gap_s: Floats, weight: Floats, bounds: Floats) -> Floats:
    """(unknown from the gap's first, term, gap), by shares of the bounds. Unknowns a span apart share no term."""
    count, gap = len(bounds), np.arange(len(gap_s))
    moved = (np.arange(count) % _SPAN == np.arange(_SPAN)[:, None]) * bounds
    place, speed = moved[:, ::2], moved[:, 1::2]
    combed = _terms(gap_s, weight, np.diff(speed), np.diff(place) - gap_s * (speed[:, :-1] + speed[:, 1:]) / 2)
    return np.stack([combed[(2 * gap + offset) % _SPAN, :, gap].T for offset in range(_SPAN)])


def _solve(gap_s: Floats, given: Floats, partials: Floats) -> Floats:
    """Each correction as a share of its bound, by a primal-dual interior-point method on a banded system."""
    reach = np.abs(partials).sum(axis=0)
    knee = np.maximum(_FREE_ACCELERATION * gap_s, _LEAST_KNEE * reach)
    count = 2 * len(gap_s) + 4  # the last gap has no third row, so it is given an idle one
    windows = [slice(offset, offset + 2 * len(gap_s), 2) for offset in range(_SPAN)]

    def spread(values: Floats) -> Floats:
        return np.asarray(np.einsum("otg,og->tg", partials, np.stack([values[window] for window in windows])))

    def gathered(values: Floats) -> Floats:
        total = np.zeros(count)
        for window, part in zip(windows, np.einsum("otg,tg->og", partials, values), strict=True):
            total[window] += part
        return total

    # A term is knee × slope + over − under, with its slope within ±1; a share within ±1 is held by two forces.
    share, slope, scale = np.zeros(count), np.zeros_like(given), float(np.median(reach[1]))
    over, under = np.maximum(given, 0) + scale, np.maximum(-given, 0) + scale
    down, up = np.full(count, scale), np.full(count, scale)
    goal = 1e-2 * float(np.median(knee[0]))
    for _ in range(_MOST_STEPS):
        forces, rooms = (over, under, down, up), (1 - slope, 1 + slope, 1 - share, 1 + share)
        gap = sum(float(np.vdot(f, r)) for f, r in zip(forces, rooms, strict=True)) / (2 * (slope.size + count))
        if gap < 1.5 * goal:
            break
        aim = max(_CENTRING * gap, goal)
        weight = 1 / (knee + over / rooms[0] + under / rooms[1])
        miss = given + spread(share) - knee * slope - aim / rooms[0] + aim / rooms[1]
        band = np.zeros((_SPAN, count))
        for offset, window in enumerate(windows):
            band[: _SPAN - offset, window] += np.einsum("otg,tg->og", partials[offset:], partials[offset] * weight)
        band[0] = band[0] * (1 + 1e-14) + down / rooms[2] + up / rooms[3]  # the factor keeps it definite in doubles
        factor = cholesky_banded(band, lower=True, check_finite=False)
        pull = gathered(slope + weight * miss) + aim / rooms[2] - aim / rooms[3]
        by_share = -cho_solve_banded((factor, True), pull, check_finite=False)
        by_slope = weight * (miss + spread(by_share))
        by_rooms = (-by_slope, by_slope, -by_share, by_share)
        by_forces = [(aim - f * change) / r - f for f, r, change in zip(forces, rooms, by_rooms, strict=True)]
        fastest = max(float((-c / v).max()) for c, v in zip((*by_rooms, *by_forces), (*rooms, *forces), strict=True))
        step = _TO_THE_EDGE / max(fastest, _TO_THE_EDGE)
        share, slope = share + step * by_share, slope + step * by_slope
        over, under, down, up = (f + step * change for f, change in zip(forces, by_forces, strict=True))
    return share[:-2]
