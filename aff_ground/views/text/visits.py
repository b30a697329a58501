"""A programme's results, as a table."""

from collections.abc import Sequence

from rich.table import Table

from aff_ground.offline.programme import Visit
from aff_ground.offline.scoring import ARCSEC_PER_RAD
from aff_ground.views.formats.terminal import table

_COLUMNS = {  # heading: the key, its scale, and its decimals
    "base m": ("baseline_m", 1, 0),
    "settle s": ("settle_s", 1, 0),
    "normal ″": ("normal_rad", ARCSEC_PER_RAD, 0),
    "dist. mm": ("distance_m", 1e3, 1),
    "path cm": ("path_difference_m", 1e2, 1),
    "fuel mm/s": ("fuel_m_s", 1e3, 1),
}


def visits_table(visits: Sequence[Visit], title: str) -> Table:
    def cell(value: float | None, scale: float, decimals: int) -> str:
        return "–" if value is None else f"{scale * value:.{decimals}f}"

    rows = [
        [
            visit.name,
            *(cell(getattr(visit, key), scale, decimals) for key, scale, decimals in _COLUMNS.values()),
            _outcome(visit),
        ]
        for visit in visits
    ]
    return table(["goal", *_COLUMNS, ""], rows, title)


def _outcome(visit: Visit) -> str:
    return "met" if visit.met else "UNFINISHED" if visit.distance_m is None else "MISSED"
