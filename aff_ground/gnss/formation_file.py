"""The formation file that an import writes when it is given none."""

import json
import re
import tomllib
from collections.abc import Mapping, Sequence

from aff_onboard.config import validate
from aff_onboard.formation import Formation

Places = Mapping[str, Sequence[Sequence[float]]]  # of each craft's antennas, in metres

_HEAD = """\
# Satellite receivers. The first craft is the origin, and the axes are Earth-fixed.
frame = "earth"

[motion]  # enough for a car; lower them for receivers that stand still or move gently
acceleration_m_s2 = 1.0
angular_acceleration_rad_s2 = 0.1
"""
_MEASURED = "  # measured from the data: 1 at the origin, 2 on +u, and w as near to up as the others allow"
_FIRST_PORTS = {"observations": 5601, "estimates": 5701, "commands": 5801}


def formation_text(places_m: Places) -> str:
    lines = [_HEAD]
    for index, (name, antennas_m) in enumerate(places_m.items()):
        key = name if re.fullmatch(r"[A-Za-z0-9_-]+", name) else json.dumps(name, ensure_ascii=False)
        rounded_m = [[round(float(value), 4) or 0 for value in place_m] for place_m in antennas_m]
        lines += [f"[craft.{key}]", f"satellite_antennas = {rounded_m}" + _MEASURED * (len(rounded_m) > 1)]
        lines += [*(f'{role} = "tcp://127.0.0.1:{port + index}"' for role, port in _FIRST_PORTS.items()), ""]
    return "\n".join(lines)


def formation_with(places_m: Places) -> Formation:
    """Raises InputError for a bad name, or for too many."""
    bare = {name: {"satellite_antennas": [[0, 0, 0]] * len(each)} for name, each in places_m.items()}
    validate(Formation, {"frame": "earth", "craft": bare}, "the receivers named")  # before a name is put into TOML
    return validate(Formation, tomllib.loads(formation_text(places_m)), "the receivers named")
