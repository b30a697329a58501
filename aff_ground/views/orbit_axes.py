"""The first craft's radial, along-track and cross-track axes."""

from contextlib import suppress

import numpy as np

from aff_onboard.arrays import Floats, Ints
from aff_onboard.errors import InputError
from aff_onboard.estimation.model.gravity import ReferenceOrbit


def orbit_from_inertial(orbit: ReferenceOrbit, time_ns: Ints) -> Floats:
    """A matrix for each time, with those axes as its rows; NaN at a time that the orbit is too old for."""
    states = np.full((len(time_ns), 6), np.nan)
    for row, each_ns in enumerate(time_ns.tolist()):
        with suppress(InputError):  # the filter says so
            states[row] = orbit.at(each_ns)
    radial, cross = states[:, :3], np.cross(states[:, :3], states[:, 3:])
    axes = np.stack([radial, np.cross(cross, radial), cross], axis=1)
    return np.asarray(axes / np.linalg.norm(axes, axis=2, keepdims=True))
