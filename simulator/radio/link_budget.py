"""The radio link: antenna beams, noise (Eqs. 1 to 8) and a craft's own signal in its receivers (Eq. 20)."""

from dataclasses import dataclass
from typing import Annotated, Literal

import numpy as np
from pydantic import Field, StrictBool

from aff_onboard.arrays import Floats
from aff_onboard.config import NonNegative, Number, Positive, Section

BOLTZMANN_J_K = 1.380662e-23  # the paper's value
_SIDE_GAIN = 1e-3


@dataclass(frozen=True, slots=True)
class Budget:
    snr: Floats  # of voltage
    range_sigma_m: Floats
    phase_sigma_m: Floats
    self_signal_ratio: Floats  # α of Eq. 20, before any remedy


class Link(Section):
    """The defaults are the example of the paper's II.A."""

    power_w: Positive = 1e-3
    gain: Positive = 1.0  # of every antenna, on its axis
    beam_half_angle_rad: Positive | None = None  # where the gain has halved; by default it never falls
    noise_temperature_k: Positive = 100.0
    bandwidth_hz: Positive = 1e8
    chip_m: Positive = 2.99792458
    integration_s: Positive = 1.0
    least_snr: NonNegative = 30.0  # below it a channel loses lock
    leakage: Annotated[NonNegative, Field(le=1)] = 0.0  # A of Eq. 20
    remedy: Literal["none", "frequency", "cancellation", "multiplex"] = "none"
    rejection_db: Annotated[Number, Field(ge=0, le=200)] = 30.0  # by `frequency` or `cancellation`
    delay_ripple_m: NonNegative = 1e-3  # what the rejection filter of `frequency` adds to a range
    slot_s: Positive = 1e-3  # of `multiplex`: craft n samples n slots after the epoch's time
    report_sigmas: StrictBool = True

    def gain_at(self, off_axis_rad: Floats) -> Floats:
        """Flat across the beam, with a sharp edge (IV.C)."""
        if self.beam_half_angle_rad is None:
            return np.full_like(off_axis_rad, self.gain)
        return np.maximum(self.gain / (1 + (off_axis_rad / self.beam_half_angle_rad) ** 24), _SIDE_GAIN)

    def budget(self, wavelength_m: Floats | float, distance_m: Floats, gains: Floats, craft_count: int = 3) -> Budget:
        """`gains` is the product of the two antennas' gains."""
        signal_w = (wavelength_m / (4 * np.pi * distance_m)) ** 2 * gains * self.power_w  # Eq. 4
        own_w = self.leakage * self.power_w
        passed = {"none": 1.0, "multiplex": 0.0}.get(self.remedy, 10 ** (-self.rejection_db / 10))
        noise_w = BOLTZMANN_J_K * self.noise_temperature_k * self.bandwidth_hz + passed * own_w  # Eq. 5
        listening_s = self.integration_s / (craft_count if self.remedy == "multiplex" else 1)
        snr = np.sqrt(4 * self.bandwidth_hz * listening_s * signal_w / noise_w)  # Eq. 3
        ripple_m = self.delay_ripple_m if self.remedy == "frequency" else 0.0
        range_sigma_m = np.hypot(self.chip_m / (np.sqrt(2) * snr), ripple_m)  # Eq. 1
        return Budget(snr, range_sigma_m, wavelength_m / (2 * np.pi * snr), own_w / signal_w)  # Eqs. 2 and 20
