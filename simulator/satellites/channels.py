"""Every signal that a scenario's antennas could hear, in view or not, and which of them a fault selects."""

import numpy as np

from aff_onboard.arrays import Mask
from aff_onboard.channels import Channels
from aff_onboard.errors import InputError
from aff_onboard.formation import Formation
from aff_onboard.satellites import blank_sightings, satellite_number, wavelengths_m
from simulator.faults.kinds import NO_MATCH, SATELLITES, Fault
from simulator.satellites.constellation import satellite_names
from simulator.satellites.settings import Sky


class SkyChannels:
    """`antenna` counts through the whole formation, and `satellite` through `names`."""

    def __init__(self, formation: Formation, sky: Sky) -> None:
        self._formation, self._sky, self.names = formation, sky, satellite_names(sky.bands)
        crafts = list(formation.craft.values())
        antennas = [(i, j) for i, craft in enumerate(crafts) for j in range(len(craft.satellite_antennas))]
        self.craft_of, own_antenna = np.array(antennas).T
        self.body_m = np.array([place_m for craft in crafts for place_m in craft.satellite_antennas], dtype=float)
        self.system_of = np.array([list(sky.bands).index(name[0]) for name in self.names])
        signals = [(s, band) for s, name in enumerate(self.names) for band in sorted(sky.bands[name[0]])]
        self.antenna = np.repeat(np.arange(len(antennas)), len(signals))
        self.satellite, self.band = np.tile(np.array(signals).T, len(antennas))
        self.blank = blank = blank_sightings(len(self.band))
        blank["craft"], blank["antenna"] = self.craft_of[self.antenna], own_antenna[self.antenna]
        blank["satellite"] = np.array([satellite_number(name) for name in self.names])[self.satellite]
        blank["band"], self.craft = self.band, self.craft_of[self.antenna]
        self.wavelength_m = wavelengths_m(blank)

    def __len__(self) -> int:
        return len(self.band)

    def select(self, fault: Fault) -> Mask:
        """By every selector but `highest`, which waits for the sky at the fault's time. Raises InputError."""
        chosen = np.full(len(self), fault.may_hit_satellites(self._formation))
        if not chosen.any():
            return chosen
        if fault.transmitter not in (None, SATELLITES):
            if fault.transmitter not in self.names:
                flown = (satellite_names(system) for system in self._sky.bands)
                spans = " and ".join(f"{names[0]} to {names[-1]}" for names in flown)
                raise InputError(f"the scenario's satellites are {spans}, and not {fault.transmitter}")
            chosen &= self.satellite == self.names.index(fault.transmitter)
        for name in (fault.craft, fault.receiver):
            chosen &= name is None or self.craft == self._formation.index(name)
        chosen &= fault.rx_antenna is None or self.blank["antenna"] == fault.rx_antenna - 1
        chosen &= fault.band is None or self.band == fault.band
        return chosen


def channels_hit(fault: Fault, radio: Channels, sky: SkyChannels | None) -> tuple[Mask, Mask]:
    """The radio's and the satellites'. Raises InputError if there are none."""
    of_radio, of_sky = fault.select(radio), np.zeros(0, dtype=bool) if sky is None else sky.select(fault)
    if not (of_radio.any() or of_sky.any()):
        raise InputError(NO_MATCH)
    return of_radio, of_sky
