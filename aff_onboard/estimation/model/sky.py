"""An epoch's satellite channels, made ready to be modelled."""

from dataclasses import dataclass

from aff_onboard.arrays import Floats, Ints


@dataclass(slots=True)
class Sky:
    """A row for each channel that more than one antenna shares. Vectors are in the formation's frame."""

    craft: Ints
    body_m: Floats
