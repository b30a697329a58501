"""A scenario's `[satellites]`: which of them are heard, from where, and with what errors."""

import math
from typing import Annotated, Self

from pydantic import Field, StrictBool, model_validator

from aff_onboard.config import Count, NonNegative, Number, Positive, Section
from aff_onboard.satellites import CARRIERS_HZ, MAX_SIGHTINGS

Gradient = Annotated[NonNegative, Field(le=1e-3)]
MOST_CLOCK_OFFSET_S = 1e-3


class Site(Section):
    """Where the scenario's positions are counted from, on the WGS 84 ellipsoid."""

    latitude_rad: Annotated[Number, Field(ge=-math.pi / 2, le=math.pi / 2)] = math.radians(45)
    longitude_rad: Annotated[Number, Field(ge=-2 * math.pi, le=2 * math.pi)] = math.radians(10)
    height_m: Annotated[Number, Field(ge=-500, le=1e5)] = 100.0
    local_axes: StrictBool = False  # the craft's motion is given in east, north and up, and not in the Earth's axes


class Sky(Section):
    gps_bands: tuple[Count, ...] = (1, 2)
    galileo_bands: tuple[Count, ...] = ()
    tracking_channels: Count = 12  # satellites of each system, for each antenna
    mask_rad: Annotated[Number, Field(ge=-math.pi / 2, le=1.5)] = math.radians(5)
    site: Site = Field(default_factory=Site)
    # One of these that is left out is the formation file's.
    range_sigma_m: NonNegative | None = None
    phase_sigma_m: NonNegative | None = None
    range_correlated_sigma_m: NonNegative | None = None
    range_correlated_time_s: Positive | None = None
    phase_correlated_sigma_m: NonNegative | None = None
    phase_correlated_time_s: Positive | None = None
    ionosphere_gradient: Gradient | None = None
    ionosphere_time_s: Positive | None = None
    troposphere_gradient: Gradient | None = None
    # The formation file says nothing of the rest.
    ionosphere_m: NonNegative | None = None  # from overhead, on band 1; by default, what is usual at that height
    troposphere: StrictBool = True
    ephemeris_sigma_m: NonNegative = 0.6  # on each axis
    satellite_clock_sigma_m: NonNegative = 0.5
    range_bias_sigma_m: NonNegative = 0.5  # for each antenna, system and band
    clock_offset_s: Annotated[NonNegative, Field(le=MOST_CLOCK_OFFSET_S)] = MOST_CLOCK_OFFSET_S  # at most, at the start
    clock_drift_m_s: Annotated[NonNegative, Field(le=1e4)] = 30.0
    clock_walk_m: Annotated[NonNegative, Field(le=1e3)] = 0.1  # over one second

    @property
    def bands(self) -> dict[str, tuple[int, ...]]:
        """By RINEX's letter, for each system that is heard."""
        return {system: bands for system, bands in (("G", self.gps_bands), ("E", self.galileo_bands)) if bands}

    @model_validator(mode="after")
    def _check(self) -> Self:
        for key, system in (("gps_bands", "G"), ("galileo_bands", "E")):
            bands, sent = getattr(self, key), CARRIERS_HZ[system]
            if len(set(bands) & set(sent)) < len(bands):
                raise ValueError(f"{key}: choose from {', '.join(map(str, sent))}, each at most once")
        if not self.bands:
            raise ValueError("gps_bands and galileo_bands are both empty, so nothing would be heard")
        if (count := self.tracking_channels * sum(map(len, self.bands.values()))) > MAX_SIGHTINGS:
            raise ValueError(f"tracking_channels on these bands make {count} signals; an antenna has {MAX_SIGHTINGS}")
        return self


# Those that can be changed in flight.
ERROR_KEYS = tuple(key for key in Sky.model_fields if key.startswith(("range_", "phase_", "ionosphere", "troposphere")))
