"""A row of units under a table's header. Nothing is converted: a unit is its column's own, or an error."""

import re
from collections.abc import Mapping

from aff_onboard.errors import InputError

# By the end of a column's name, longest first. The first spelling is the one that a message gives.
_SPELLINGS = {
    "_rad_s": ("rad/s", "rad/sec", "radians/s", "rad_s", "rads-1", "rads^-1"),
    "_m_s": ("m/s", "m/sec", "m_s", "ms-1", "ms^-1"),
    "_cycles": ("cycles", "cycle", "cyc", "cy"),
    "_rad": ("rad", "radian", "radians"),
    "_m": ("m", "metre", "metres", "meter", "meters"),
    "_s": ("s", "sec", "secs", "second", "seconds"),
}
_DATES = ("utc", "iso8601")
_FOREIGN = ("ms", "us", "µs", "ns", "min", "h", "mm", "cm", "km", "ft", "deg", "degrees", "°", "mrad", "arcsec")
_UNITS = {*_FOREIGN, *_DATES, *(spelling for spellings in _SPELLINGS.values() for spelling in spellings)}
_UNSTATED = ("", "-", "–", "—", "n/a", "na", "none")


def is_units_row(cells: Mapping[str, str], place: str) -> bool:
    """`cells` are by column. Raises InputError for a row of units that are not the columns' own."""
    units = {column: re.sub(r"[\s\[\]()]", "", cell.lower()) for column, cell in cells.items()}
    if set(units.values()) in ({"-"}, {"", "-"}):  # says only that some columns have no unit
        return True
    own = {column: next((s for end, s in _SPELLINGS.items() if column.endswith(end)), ()) for column in cells}
    measured = [unit for column, unit in units.items() if own[column]]
    if _UNITS.isdisjoint(measured) or any(re.match(r"[-+−]?[.,]?\d", unit) for unit in measured):
        return False
    for column, unit in units.items():
        if unit in _UNSTATED or unit in own[column] or (column == "time_s" and unit in _DATES):
            continue
        if own[column]:
            raise InputError(
                f"{place}: the units row gives {column} in {cells[column][:40]!r}; "
                f"convert the column to {own[column][0]}"
            )
        if unit in _UNITS:
            raise InputError(f"{place}: the units row gives {column} in {cells[column]!r}, but that column has no unit")
    return True
