"""A calibration: each antenna's repeatable error as a function of direction (docs/calibration.md). Format 1."""

from typing import Literal, Self

from pydantic import model_validator

from aff_onboard.config import Count, NonNegative, Number, Positive, Section, Vector


class AntennaMap(Section):
    """The error towards body direction d is the sum of weight × exp((d · direction − 1) ÷ width²)."""

    craft: str
    role: Literal["receiver", "transmitter"]
    antenna: Count
    directions: tuple[Vector, ...]
    weights_m: tuple[Number, ...]

    @model_validator(mode="after")
    def _check(self) -> Self:
        if not 0 < len(self.directions) == len(self.weights_m) <= 1024:
            raise ValueError("needs one weight for each direction, and 1 to 1024 of them")
        if any(abs(sum(part**2 for part in direction) - 1) > 1e-3 for direction in self.directions):
            raise ValueError("directions must be unit vectors")
        return self


class ErrorMap(Section):
    width_rad: Positive
    unmapped_sigma_m: NonNegative  # the error to expect at one end of a channel, far from every mapped direction
    antennas: tuple[AntennaMap, ...]


class BandMaps(Section):
    range: ErrorMap | None = None
    phase: ErrorMap | None = None


class Calibration(Section):
    format: Literal[1]
    range: ErrorMap | None = None
    phase: ErrorMap | None = None
    more_bands: tuple[BandMaps, ...] = ()  # band 2, and so on

    def of_each_band(self, kind: str) -> list[ErrorMap | None]:
        """The maps of `range` or of `phase`, from band 1 on."""
        return [getattr(band, kind) for band in (self, *self.more_bands)]
