"""An epoch's satellite channels, made ready to be modelled."""

from dataclasses import dataclass

from aff_onboard.arrays import Floats, Ints


@dataclass(slots=True)
class Sky:
    """A row for each channel whose signal more than one antenna has. Vectors are in the formation's frame."""

    craft: Ints
    body_m: Floats  # its antenna's place; zero where the craft's attitude is not known
    satellite_m: Floats  # from where the first craft was when the channel was sampled
    late_s: Floats  # that instant, after the epoch
    # The delay in the troposphere and the receiver's clock, with the antenna at `about_m`; and its gradient.
    delay_m: Floats
    delay_gradient: Floats
    about_m: Floats
    # The rest have these rows twice: for the ranges, and then for the phases.
    measured_m: Floats  # less each arc's known cycles
    sigma_m: Floats
    lasting: dict[str, Floats]  # partials by the blocks of `measurements.satellites`
    shared: dict[str, Floats]  # as in Rows
