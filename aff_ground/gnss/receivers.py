"""The receivers named on a command line, as A=FILE or A.2=FILE, and their places in a formation."""

import re
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

from aff_onboard.errors import InputError, suggestion
from aff_onboard.formation import Formation


class Receiver(NamedTuple):
    craft: str
    antenna: int  # from 1


def receivers_named(arguments: Iterable[str], formation: Formation | None) -> dict[Receiver, list[Path]]:
    """A name that is repeated has several files."""
    files: dict[Receiver, list[Path]] = {}
    owners: dict[Path, Receiver] = {}
    for argument in arguments:
        name, equals, text = argument.partition("=")
        if not (name and equals and text):
            raise InputError(
                f"{argument!r}: write CRAFT=FILE, as in A=base.obs, or A.2=FILE for a second antenna; "
                "each navigation file needs its own --nav"
            )
        numbered = None if formation and name in formation.names else re.fullmatch(r"(.+)\.([0-9]{1,3})", name)
        receiver = Receiver(numbered[1], int(numbered[2])) if numbered else Receiver(name, 1)
        if receiver.antenna < 1:
            raise InputError(f"{name}: antennas are numbered from 1")
        path = Path(text).expanduser() if text.startswith("~/") else Path(text)  # not every shell does so after =
        if owners.setdefault(path.absolute(), receiver) != receiver:
            raise InputError(f"{path}: is given for two receivers; each needs its own file")
        files.setdefault(receiver, []).append(path)
    return files


def labels_of(receivers: Iterable[Receiver]) -> dict[Receiver, str]:
    receivers = list(receivers)
    several = {craft for craft, antenna in receivers if antenna > 1}
    return {each: f"{each.craft}.{each.antenna}" if each.craft in several else each.craft for each in receivers}


def place_in(formation: Formation, receiver: Receiver) -> tuple[int, int]:
    """Its craft and antenna, as a sighting numbers them."""
    name, antenna = receiver
    if name not in formation.names:
        raise InputError(f"the formation has no craft {name!r}; {suggestion(name, formation.names)}")
    if antenna > (count := len(formation.craft[name].satellite_antennas)):
        raise InputError(f"craft.{name}.satellite_antennas: the formation gives {count}, so none for antenna {antenna}")
    return formation.index(name), antenna - 1
