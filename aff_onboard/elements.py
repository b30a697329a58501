"""An orbit by its osculating Keplerian elements, about the inertial x-y plane."""

import math
from typing import Annotated, Self

from pydantic import Field, model_validator

from aff_onboard.config import Number, Positive, Section, Vector

Angle = Annotated[Number, Field(ge=-360, le=360)]
_NEWTON_STEPS = 60
_LEAST_ALTITUDE_SHARE = 1e-3  # of the radius: 6 km over the Earth. Any lower is most likely given in kilometres


class Elements(Section):
    semi_major_axis_m: Positive | None = None
    altitude_m: Positive | None = None  # the same, less the body's equatorial radius
    eccentricity: Annotated[Number, Field(ge=0, lt=1)] = 0.0
    inclination_deg: Annotated[Number, Field(ge=0, le=180)] = 0.0
    raan_deg: Angle = 0.0
    argument_of_periapsis_deg: Angle = 0.0
    true_anomaly_deg: Angle | None = None
    mean_anomaly_deg: Angle | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if (self.semi_major_axis_m is None) == (self.altitude_m is None):
            raise ValueError("give either semi_major_axis_m or altitude_m")
        if self.true_anomaly_deg is not None and self.mean_anomaly_deg is not None:
            raise ValueError("give true_anomaly_deg or mean_anomaly_deg, but not both")
        return self

    def state(self, mu_m3_s2: float, radius_m: float, body: str) -> tuple[Vector, Vector]:
        """Position and velocity. Raises ValueError if the orbit does not clear the body."""
        axis_m, e = self.semi_major_axis_m or radius_m + (self.altitude_m or 0.0), self.eccentricity
        if (lowest_m := axis_m * (1 - e) - radius_m) < _LEAST_ALTITUDE_SHARE * radius_m:
            raise ValueError(
                f"elements: the periapsis is {abs(lowest_m):.4g} m {'above' if lowest_m > 0 else 'below'} {body}'s "
                "surface; is the size in km, or about another central_body?"
            )
        anomaly, periapsis = self._true_anomaly_rad(), math.radians(self.argument_of_periapsis_deg)
        latus_m = axis_m * (1 - e * e)
        distance_m, speed_m_s = latus_m / (1 + e * math.cos(anomaly)), math.sqrt(mu_m3_s2 / latus_m)
        cosine, sine = math.cos(periapsis + anomaly), math.sin(periapsis + anomaly)
        position_m = self._in_inertial_axes(distance_m * cosine, distance_m * sine)
        nodal_m_s = -speed_m_s * (sine + e * math.sin(periapsis)), speed_m_s * (cosine + e * math.cos(periapsis))
        return position_m, self._in_inertial_axes(*nodal_m_s)

    def _true_anomaly_rad(self) -> float:
        if self.mean_anomaly_deg is None:
            return math.radians(self.true_anomaly_deg or 0.0)
        mean, eccentric, e = math.radians(self.mean_anomaly_deg % 360), math.pi, self.eccentricity
        for _ in range(_NEWTON_STEPS):  # Kepler's equation, which from π converges for every ellipse
            eccentric -= (eccentric - e * math.sin(eccentric) - mean) / (1 - e * math.cos(eccentric))
        return math.atan2(math.sqrt(1 - e * e) * math.sin(eccentric), math.cos(eccentric) - e)

    def _in_inertial_axes(self, toward_node: float, across: float) -> Vector:
        node, tilt = math.radians(self.raan_deg), math.radians(self.inclination_deg)
        level = across * math.cos(tilt)
        x, y = (
            toward_node * math.cos(node) - level * math.sin(node),
            toward_node * math.sin(node) + level * math.cos(node),
        )
        return x, y, across * math.sin(tilt)
