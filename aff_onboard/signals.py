"""The formation file's account of the signals: the radio between the craft, and the satellites'."""

import math
from typing import Annotated, Self

from pydantic import Field, StrictBool, model_validator

from aff_onboard.config import NonNegative, Number, Positive, Section

MAX_BANDS = 4


class Band(Section):
    """A further carrier. A key that is left out is that of `[signal]`; its errors are still its own."""

    wavelength_m: Positive
    range_sigma_m: Positive | None = None
    phase_sigma_m: Positive | None = None
    line_bias_sigma_m: NonNegative | None = None
    range_bias_sigma_m: NonNegative | None = None
    range_correlated_sigma_m: NonNegative | None = None
    phase_correlated_sigma_m: NonNegative | None = None


class Signal(Section):
    wavelength_m: Positive = 0.01
    range_sigma_m: Positive = 0.01
    phase_sigma_m: Positive = 1e-5
    line_bias_sigma_m: NonNegative = 1e-4
    range_bias_sigma_m: NonNegative = 0.0
    line_bias_time_s: Positive | None = None  # over which the biases drift; by default they are constant
    range_bias_time_s: Positive | None = None
    range_correlated_sigma_m: NonNegative = 0.0  # each channel's first-order Gauss-Markov error, beside the white
    range_correlated_time_s: Positive = 60.0
    phase_correlated_sigma_m: NonNegative = 0.0
    phase_correlated_time_s: Positive = 60.0
    antenna_sigma_m: NonNegative = 0.0  # of each antenna's place, on each axis
    wavelength_sigma_m: NonNegative = 0.0
    range_drift_m_s: NonNegative = 0.0  # prior on the rate at which a craft's range clock leaves its phase clock
    own_clock_sampling: StrictBool = True  # a receiver samples when its own clock reads the tag
    relock_noise_factor: Annotated[Number, Field(ge=1, le=100)] = 20.0  # on a phase sigma, fading within seconds
    wind_up: StrictBool = False
    clock_walk_m: NonNegative = 0.02  # over one second. This and the next matter only between sampling instants
    clock_drift_m_s: NonNegative = 0.0
    more_bands: tuple[Band, ...] = ()  # band 2, and so on

    @model_validator(mode="after")
    def _check(self) -> Self:
        if len(self.more_bands) >= MAX_BANDS:
            raise ValueError(f"more_bands: a radio has at most {MAX_BANDS} bands, not {len(self.more_bands) + 1}")
        return self

    def of_each_band(self, key: str) -> list[float]:
        """A `Band` key's value, from band 1 on."""
        values = (getattr(band, key) for band in (self, *self.more_bands))
        return [getattr(self, key) if value is None else value for value in values]


class EarthOrientation(Section):
    """As the IERS gives it for the day of the flight."""

    ut1_less_utc_s: Annotated[Number, Field(ge=-1, le=1)]
    pole_x_rad: Annotated[Number, Field(ge=-1e-5, le=1e-5)] = 0.0
    pole_y_rad: Annotated[Number, Field(ge=-1e-5, le=1e-5)] = 0.0


class Satellites(Section):
    """Sigmas are one receiver's, for a strong signal from overhead. The filter goes on to measure their scale."""

    range_sigma_m: Positive = 0.15
    phase_sigma_m: Positive = 1e-3
    range_correlated_sigma_m: NonNegative = 0.2  # multipath, mostly
    range_correlated_time_s: Positive = 60.0
    phase_correlated_sigma_m: NonNegative = 1.2e-3
    phase_correlated_time_s: Positive = 120.0
    # Of the difference between two craft in the delay from overhead, as a share of their distance.
    ionosphere_gradient: Annotated[NonNegative, Field(le=1e-3)] = 1e-6  # on band 1, for each satellite
    ionosphere_time_s: Positive = 300.0
    troposphere_gradient: Annotated[NonNegative, Field(le=1e-3)] = 1e-6
    least_elevation_rad: Annotated[Number, Field(ge=0, le=1.5)] = math.radians(10)
    earth_orientation: EarthOrientation | None = None
