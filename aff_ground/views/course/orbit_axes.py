"""The orbit's axes at each epoch of a view."""

import numpy as np

from aff_ground.tables.orbit_axes import orbit_axes
from aff_ground.tables.poses import Poses
from aff_onboard.arrays import Floats, Ints
from aff_onboard.estimation.model.gravity import ReferenceOrbit


def orbit_from_inertial(orbit: ReferenceOrbit | None, time_ns: Ints, estimates: Poses | None = None) -> Floats:
    """A matrix for each time, with the axes as its rows. An estimate's own orbit comes before the file's."""
    states, wanted = np.full((len(time_ns), 6), np.nan), np.ones(len(time_ns), dtype=bool)
    if estimates is not None:
        states = np.fmax.reduce(estimates.fields["orbit"], axis=1)  # the same in every row that has it
        wanted = np.isnan(states[:, 0]) & (estimates.modes != "none").any(axis=1)  # else there is nothing to turn
    if orbit is not None:
        for row in np.flatnonzero(wanted):
            states[row] = orbit.at(int(time_ns[row]))
    return orbit_axes(states)
