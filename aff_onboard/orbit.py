"""The formation file's `[orbit]`: the first craft's state, how well it is known, and the body that it goes round."""

import math
from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache
from typing import Annotated, Any, Literal, Self

from pydantic import Field, ValidationError, field_validator, model_serializer, model_validator

from aff_onboard.arrays import NS_PER_S
from aff_onboard.config import Number, Positive, Section, Vector
from aff_onboard.elements import Elements
from aff_onboard.errors import suggestion

# Of the radius: 30 km in a low orbit. That is 4 s along the track, or an element set's axes of date in the 2020s.
_USUAL_ERROR_SHARE = 4.3e-3
_POLAR_SHARE = 0.987  # of the equator's radius: within any named body's poles
_LEAST_SPEED_SHARE = 0.0126  # of a grazing orbit's: for the Earth 100 m/s, slower than at the edge of its pull
_UNIX_EPOCH_JD, _J2000_JD = 2440587.5, 2451545.0
_STATE_KEYS = {"position_m", "velocity_m_s"}
_Z = (0.0, 0.0, 1.0)


@dataclass(frozen=True, slots=True)
class Body:
    """A point mass and J2."""

    name: str
    mu_m3_s2: float
    radius_m: float
    j2: float
    roughness: float  # the rest of its field at the surface, as a share of its gravity: 1 sigma on each axis
    pole: Vector = _Z  # of unit length

    def holds(self, position_m: Any) -> bool:
        return math.hypot(*position_m) < _POLAR_SHARE * self.radius_m


EARTH = Body("the Earth", 3.986004415e14, 6378136.3, 1.0826267e-3, 1.5e-5)
_BODIES = {
    "earth": EARTH,
    "moon": Body("the Moon", 4.9028001e12, 1738000.0, 2.0321e-4, 4e-4),
    "mars": Body("Mars", 4.2828376e13, 3396000.0, 1.9566e-3, 3e-4),
}
_OTHER_ROUGHNESS = 1e-3


class CentralBody(Section):
    mu_m3_s2: Annotated[float, Field(strict=True, allow_inf_nan=False, ge=1e-3, le=1e21)]
    radius_m: Positive
    j2: Annotated[Number, Field(ge=-0.5, le=0.5)] = 0.0
    pole: Vector = _Z

    @model_validator(mode="after")
    def _check(self) -> Self:
        if not any(self.pole):
            raise ValueError("pole must be a direction, not [0, 0, 0]")
        return self


class Orbit(Section):
    """The first craft's inertial state about the central body."""

    time_ns: Annotated[int, Field(strict=True, ge=-(2**63), lt=2**63)] = 0
    elements: Elements | None = None  # in the place of the next two, which are then worked out
    position_m: Vector
    velocity_m_s: Vector
    position_sigma_m: Positive | None = None
    velocity_sigma_m_s: Positive | None = None
    central_body: CentralBody | Literal["earth", "moon", "mars"] = "earth"
    axes: Literal["ICRF"] | None = None

    @model_validator(mode="before")
    @classmethod
    def _from_elements(cls, table: Any) -> Any:
        if not isinstance(table, dict) or table.get("elements") is None:
            return table
        if _STATE_KEYS & table.keys():
            raise ValueError("give elements, or position_m and velocity_m_s, but not both")
        state: dict[str, Any] = dict.fromkeys(_STATE_KEYS, _Z)
        with suppress(ValidationError):  # that key's own check will name the place
            body = _body(cls._named_or_given(table.get("central_body", "earth")), None)
            elements = Elements.model_validate(table["elements"])
            state["position_m"], state["velocity_m_s"] = elements.state(body.mu_m3_s2, body.radius_m, body.name)
        return table | state

    @model_serializer(mode="wrap")
    def _as_given(self, dump: Any) -> Any:
        return {key: value for key, value in dump(self).items() if self.elements is None or key not in _STATE_KEYS}

    @field_validator("central_body", mode="before")
    @classmethod
    def _named_or_given(cls, given: Any) -> Any:
        """By hand, so that a mistake is reported against the form that was meant."""
        if isinstance(given, dict | CentralBody):
            return CentralBody.model_validate(given)
        if not isinstance(given, str) or given not in _BODIES:
            raise ValueError(f"{given!r} is no known body, nor a table of one; {suggestion(str(given), _BODIES)}")
        return given

    @model_validator(mode="after")
    def _check(self) -> Self:
        body = _body(self.central_body, None)
        if body.holds(self.position_m):
            raise ValueError(
                f"position_m is {math.hypot(*self.position_m):.4g} m from {body.name}'s centre, and so inside it; "
                "is it in km, or about another central_body?"
            )
        if math.hypot(*self.velocity_m_s) < _LEAST_SPEED_SHARE * math.sqrt(body.mu_m3_s2 / body.radius_m):
            raise ValueError(f"velocity_m_s is too slow for any orbit of {body.name}; is it in km/s?")
        return self

    @property
    def body(self) -> Body:
        return _body(self.central_body, self.time_ns if self.axes else None)

    @property
    def states_its_sigmas(self) -> bool:
        return self.position_sigma_m is not None or self.velocity_sigma_m_s is not None

    @property
    def sigmas(self) -> tuple[float, float]:
        """Of the position and the velocity. One that is not given is the same share of its vector as the other."""
        radius_m, speed_m_s = math.hypot(*self.position_m), math.hypot(*self.velocity_m_s)
        given = (self.position_sigma_m or 0.0) / radius_m, (self.velocity_sigma_m_s or 0.0) / speed_m_s
        share = max(given) or _USUAL_ERROR_SHARE
        return self.position_sigma_m or share * radius_m, self.velocity_sigma_m_s or share * speed_m_s


@lru_cache(maxsize=16)
def _body(given: CentralBody | str, unix_ns: int | None) -> Body:
    if isinstance(given, CentralBody):
        x, y, z = (part / math.hypot(*given.pole) for part in given.pole)
        return Body("the central body", given.mu_m3_s2, given.radius_m, given.j2, _OTHER_ROUGHNESS, (x, y, z))
    body = _BODIES[given]
    pole = _Z if unix_ns is None else _pole_in_icrf(given, unix_ns)
    return Body(body.name, body.mu_m3_s2, body.radius_m, body.j2, body.roughness, pole)


def _pole_in_icrf(name: str, unix_ns: int) -> Vector:
    """No pole moves measurably in the minute by which Unix time lags Terrestrial Time."""
    import erfa  # only these axes need it

    days = unix_ns / NS_PER_S / 86400 + (_UNIX_EPOCH_JD - _J2000_JD)
    if name == "earth":
        x, y = map(float, erfa.xy06(_J2000_JD, days))  # IAU 2006/2000A
        return x, y, math.sqrt(1 - x * x - y * y)
    # Right ascension and declination in degrees, from the IAU's report on rotational elements for 2009.
    centuries, node_rad = days / 36525, math.radians(125.045 - 0.0529921 * days)
    angles = (317.68143 - 0.1061 * centuries, 52.88650 - 0.0609 * centuries)
    if name == "moon":  # its two largest terms, which leave 0.07°
        angles = (
            269.9949 + 0.0031 * centuries - 3.8787 * math.sin(node_rad) - 0.1204 * math.sin(2 * node_rad),
            66.5392 + 0.0130 * centuries + 1.5419 * math.cos(node_rad) + 0.0239 * math.cos(2 * node_rad),
        )
    x, y, z = map(float, erfa.s2c(*map(math.radians, angles)))
    return x, y, z
