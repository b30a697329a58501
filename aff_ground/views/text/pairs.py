"""The distances between craft, and their bearings, as rows of plain text."""

import numpy as np

from aff_ground.offline.scoring import ARCSEC_PER_RAD
from aff_ground.offline.sighting import bearing_sigmas_rad
from aff_ground.tables.poses import Poses
from aff_ground.views.formats.terminal import number

_MOST_PAIRS = 10  # with more, only the first craft's are listed


def distance_rows(poses: Poses | None) -> tuple[list[str], list[list[str]]]:
    """A header and rows, of the last epoch. Only a bearing from the first craft has a sigma."""
    rows = []
    if poses is not None:
        last = poses.last()
        distance_m, sigma_m = last.distance_m[0], last.fields["distance_sigma_m"][0]
        bearing_rad, pairs = bearing_sigmas_rad(last)[0, :, 0], np.transpose(np.triu_indices(len(poses.names), 1))
        for i, j in pairs if len(pairs) <= _MOST_PAIRS else pairs[pairs[:, 0] == 0]:
            bearing = number(ARCSEC_PER_RAD * bearing_rad[j], 1) if i == 0 else "–"
            pair = f"{poses.names[i]}–{poses.names[j]}"
            rows.append([pair, number(distance_m[i, j], 4), number(1e3 * sigma_m[i, j], 1), bearing])
    return ["pair", "distance m", "σ mm", "bearing σ ″"], rows
