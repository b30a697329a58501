"""The formation file that an import writes when it is given none."""

import json
import re
import tomllib
from collections.abc import Iterable

from aff_ground.gnss.receivers import Receiver
from aff_onboard.config import validate
from aff_onboard.errors import InputError
from aff_onboard.formation import Formation

_HEAD = """\
# Satellite receivers. The first craft is the origin, and the axes are Earth-fixed.
frame = "earth"

[motion]  # a car's, or less for a log that is too sparse to follow one; lower them for receivers that stand still
acceleration_m_s2 = {acceleration_m_s2:#.3g}
angular_acceleration_rad_s2 = 0.1
"""
_FIRST_PORTS = {"observations": 5601, "estimates": 5701, "commands": 5801}


def formation_of_receivers(receivers: Iterable[Receiver], interval_s: float = 1.0) -> tuple[Formation, str]:
    """With its text. Raises InputError for a second antenna, a bad name, or too many."""
    lines, bare = [_HEAD.format(acceleration_m_s2=1 / max(1.0, interval_s))], {}
    for index, (name, antenna) in enumerate(receivers):
        if antenna > 1:
            raise InputError(
                f"{name}.{antenna}: several antennas need --formation FILE, to say where they are on the craft. It has "
                f'frame = "earth" and, under [craft.{name}], metres as in satellite_antennas = [[0, 0, 0], [1.2, 0, 0]]'
            )
        bare[name] = {"satellite_antennas": [[0, 0, 0]]}
        key = name if re.fullmatch(r"[A-Za-z0-9_-]+", name) else json.dumps(name, ensure_ascii=False)
        lines += [f"[craft.{key}]", "satellite_antennas = [[0, 0, 0]]"]
        lines += [*(f'{role} = "tcp://127.0.0.1:{port + index}"' for role, port in _FIRST_PORTS.items()), ""]
    validate(Formation, {"frame": "earth", "craft": bare}, "the receivers named")  # before a name is read as TOML
    text = "\n".join(lines)
    return validate(Formation, tomllib.loads(text), "the receivers named"), text
