"""Which ephemeris to use at an epoch, by a rule on which drivers that cannot hear each other still agree."""

from collections import defaultdict
from dataclasses import replace

from aff_ground.gnss.ephemeris import Ephemeris
from aff_ground.gnss.times import ERA_S, wrapped
from aff_onboard.arrays import NS_PER_S

_VALID_S = {"G": (-7260, 7260), "J": (-7260, 7260), "E": (-1800, 14_400)}  # from its toe
_CHANGE_EVERY_S = 120  # four frames of the navigation message, so that a receiver may miss some


class Ephemerides:
    """The latest that was on the air by the last even minute: a driver that has just started knows no older one."""

    def __init__(self) -> None:
        self._known: defaultdict[str, dict[int, Ephemeris]] = defaultdict(dict)
        self._chosen: dict[str, tuple[int, Ephemeris | None]] = {}

    def __bool__(self) -> bool:
        return any(self._known.values())

    def add(self, ephemeris: Ephemeris) -> None:
        known = self._known[ephemeris.satellite]
        if (same := known.get(ephemeris.number)) is not None:
            later_s = wrapped(ephemeris.sent_s - same.sent_s, ERA_S)
            health = ephemeris.health if later_s > 0 else same.health
            ephemeris = replace(same, sent_s=same.sent_s + min(later_s, 0), health=health)
        if ephemeris != same:
            known[ephemeris.number] = ephemeris
            self._chosen.pop(ephemeris.satellite, None)

    def at(self, satellite: str, time_ns: int) -> Ephemeris | None:
        time_s = time_ns // NS_PER_S // _CHANGE_EVERY_S * _CHANGE_EVERY_S
        if self._chosen.get(satellite, (None,))[0] != time_s:
            self._chosen[satellite] = time_s, self._choose(satellite, time_s)
        return self._chosen[satellite][1]

    def forget_before(self, time_ns: int) -> None:
        for satellite, known in self._known.items():
            for number, ephemeris in list(known.items()):
                if wrapped(time_ns // NS_PER_S - ephemeris.toe_s, ERA_S) > 2 * _VALID_S[satellite[0]][1]:
                    del known[number]

    def span_ns(self) -> tuple[int, int]:
        toes_s = [ephemeris.toe_s for known in self._known.values() for ephemeris in known.values()]
        return min(toes_s) * NS_PER_S, max(toes_s) * NS_PER_S

    def _choose(self, satellite: str, time_s: int) -> Ephemeris | None:
        def rank(ephemeris: Ephemeris) -> tuple[bool, bool, int, int]:
            on_air_s = wrapped(time_s - ephemeris.sent_s, ERA_S)
            return ephemeris.is_fnav, on_air_s < 0, abs(on_air_s), -ephemeris.number  # few receivers decode F/NAV

        least_s, most_s = _VALID_S[satellite[0]]
        known = self._known[satellite].values()
        valid = [each for each in known if least_s - _CHANGE_EVERY_S <= wrapped(time_s - each.toe_s, ERA_S) <= most_s]
        return min(valid, key=rank, default=None)
