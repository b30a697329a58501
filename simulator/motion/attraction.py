"""Which body a trajectory falls round, from its own accelerations; and saying so if the formation has another."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path

import numpy as np

from aff_onboard.arrays import Floats
from aff_onboard.formation import Formation

# Gravity in m³/s², and radius in metres: enough to know a body by, and to suggest.
_BODIES = {
    "earth": (3.986004e14, 6.378e6),
    "moon": (4.9028e12, 1.738e6),
    "mars": (4.282838e13, 3.396e6),
    "sun": (1.327124e20, 6.957e8),
    "mercury": (2.2032e13, 2.440e6),
    "venus": (3.24859e14, 6.052e6),
    "jupiter": (1.26687e17, 7.149e7),
    "saturn": (3.7931e16, 6.027e7),
}
_BUILT_IN = ("earth", "moon", "mars")
_SAME_SHARE = 0.04  # of gravity; an oblate body's own departs from a point's by less
_FEWEST_GAPS = 5  # with fewer, velocities that the table lacks are too poorly known
_PLAIN_M_S2 = 1e-3  # a lasting, shared acceleration beyond this is no drag, nor the rest of the Earth's field

log = logging.getLogger(__name__)


@dataclass(frozen=True, slots=True)
class Attraction:
    """A pull to the table's origin, by the inverse square."""

    mu_m3_s2: float
    body: str | None  # as `central_body` would spell it

    @property
    def words(self) -> str:
        if self.body is None:
            return f"a body of {self.mu_m3_s2:.3g} m³/s², or thrust as if they did"
        return "the " * (self.body in ("earth", "moon", "sun")) + self.body.title()

    @property
    def setting(self) -> str:
        if self.body in _BUILT_IN:
            return f'central_body = "{self.body}"'
        mu_m3_s2, radius_m = _BODIES.get(self.body or "", (self.mu_m3_s2, None))
        return f"central_body = {{ mu_m3_s2 = {mu_m3_s2:.7g}, radius_m = {f'{radius_m:g}' if radius_m else '…'} }}"


def attraction_of(times_s: Sequence[Floats], states: Sequence[Floats]) -> Attraction | None:
    """From each craft's (row, position or velocity, axis). Most gaps must agree, so burns do not matter."""
    places, pulls = [], []
    for time_s, own in zip(times_s, states, strict=True):
        gap_s, gained_m_s = np.diff(time_s)[:, None], np.diff(own[:, 1], axis=0)
        places.append((own[:-1, 0] + own[1:, 0]) / 2 - gained_m_s * gap_s / 8)
        pulls.append(gained_m_s / gap_s)
    place_m, pull_m_s2 = np.concatenate(places), np.concatenate(pulls)
    if not len(place_m) or (radius_m := np.linalg.norm(place_m, axis=1, keepdims=True)).min() < 1:
        return None
    as_mu = pull_m_s2 * radius_m**2
    mu_m3_s2 = float(np.median(-np.vecdot(as_mu, place_m / radius_m)))
    if not np.median(np.linalg.norm(as_mu + mu_m3_s2 * place_m / radius_m, axis=1)) < _SAME_SHARE * mu_m3_s2:
        return None
    for body, (known_m3_s2, body_m) in _BODIES.items():
        if abs(mu_m3_s2 / known_m3_s2 - 1) < _SAME_SHARE and np.median(radius_m) > 0.9 * body_m:
            return Attraction(mu_m3_s2, body)
    # A formation that wheels about its own middle is pulled to the origin too, but it lies round the origin.
    middle_m = np.mean([own[0, 0] for own in states], axis=0)
    return Attraction(mu_m3_s2, None) if np.linalg.norm(middle_m) > 0.8 * np.linalg.norm(states[0][0, 0]) else None


def check_body(path: Path, formation: Formation, times_s: Sequence[Floats], states: Sequence[Floats]) -> bool:
    """Warns if the table falls round a body that the [orbit] does not have, and returns whether it did."""
    found, orbit = attraction_of(times_s, states), formation.orbit
    if found is None or (orbit is not None and abs(found.mu_m3_s2 / orbit.body.mu_m3_s2 - 1) < _SAME_SHARE):
        return False
    if orbit is None:
        cause, change = (
            "the formation has no [orbit], so that gravity",
            'set frame = "inertial", and add an [orbit] with',
        )
    else:
        filed = f"{orbit.body.name} ({orbit.body.mu_m3_s2:.3g} m³/s²)"
        cause, change = f"formation.orbit is round {filed}, so the difference in gravity", "give the orbit"
    _warn(
        f"{path}: its craft fall round {found.words}, but {cause} {_fate(formation)}; {change} {found.setting} and the "
        f"time, position and velocity of one of {formation.names[0]}'s rows"
    )
    return True


def check_thrust(path: Path, formation: Formation, thrust_m_s2: Floats) -> None:
    """For a body that is not at the table's origin. `thrust_m_s2` is (gap, craft, axis)."""
    shared_m_s2 = thrust_m_s2.mean(axis=1)
    size_m_s2 = np.linalg.norm(shared_m_s2, axis=1)
    alike = np.linalg.norm(thrust_m_s2 - shared_m_s2[:, None], axis=2).max(axis=1) < 0.1 * size_m_s2
    if len(alike) >= _FEWEST_GAPS and (alike & (size_m_s2 > _PLAIN_M_S2)).mean() > 0.9:
        beyond = "" if formation.orbit is None else f" beyond the gravity of {formation.orbit.body.name}"
        _warn(
            f"{path}: all its craft accelerate alike throughout, by {np.median(size_m_s2):.2g} m/s²{beyond}, and that "
            f"{_fate(formation)}; if it is gravity, write the table in inertial axes from the body's centre, and give "
            "the formation an [orbit] with that central_body, its j2 and its pole"
        )


def _fate(formation: Formation) -> str:
    return "is reported as thrust" if formation.crafts_with("thrust") else "is flown as thrust that no filter expects"


@lru_cache(maxsize=32)  # once, however often a campaign flies the table
def _warn(words: str) -> None:
    log.warning("%s", words)
