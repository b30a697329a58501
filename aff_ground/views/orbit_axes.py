"""The first craft's radial, along-track and cross-track axes."""

from collections.abc import Sequence

import numpy as np

from aff_onboard.arrays import Floats, Ints
from aff_onboard.estimate import Estimate, Mode
from aff_onboard.estimation.model.gravity import ReferenceOrbit


def orbit_from_inertial(orbit: ReferenceOrbit, time_ns: Ints, estimates: Sequence[Estimate] | None = None) -> Floats:
    """A matrix for each time, with those axes as its rows. An estimate's own orbit comes before the file's."""
    states = np.full((len(time_ns), 6), np.nan)
    for row, each_ns in enumerate(time_ns.tolist()):
        if estimates is not None and (own := estimates[row].orbit) is not None:
            states[row] = own.ravel()
        elif estimates is None or set(estimates[row].modes) != {Mode.NONE}:  # else there is nothing to turn
            states[row] = orbit.at(each_ns)
    radial, cross = states[:, :3], np.cross(states[:, :3], states[:, 3:])
    axes = np.stack([radial, np.cross(cross, radial), cross], axis=1)
    with np.errstate(invalid="ignore"):  # another implementation may send zeros
        return np.asarray(axes / np.linalg.norm(axes, axis=2, keepdims=True))
