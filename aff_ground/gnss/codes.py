"""The bands to send, and each receiver's one tracking code on each.

Two codes of a band may be a quarter of a cycle apart. That cancels between satellites only if all have the same.
"""

import math
from collections.abc import Collection, Iterable, Mapping, Sequence

from aff_ground.gnss.records import SYSTEM_NAMES, Reading
from aff_onboard.errors import InputError

Tally = dict[str, float]  # how much a receiver has measured of each signal, named by its system and code: G2W
_SECOND_BANDS = {"G": "25", "E": "7586", "J": "25"}  # those that most receivers have come first
_PREFERRED = "CWPQLXISB"
_RANGE_ALONE = 1e-3  # what a reading with no phase counts for
_AS_GOOD = 0.9


def count(tally: Tally, readings: Iterable[Reading]) -> None:
    for satellite, code, range_m, cycles, _, _ in readings:
        if not math.isnan(range_m):
            signal = satellite[0] + code
            tally[signal] = tally.get(signal, 0.0) + (_RANGE_ALONE if math.isnan(cycles) else 1.0)


def second_bands_named(names: Iterable[str]) -> dict[str, str]:
    """By system, from names such as G5. G1 leaves the system with its first band alone."""
    known = [system + band for system, bands in _SECOND_BANDS.items() for band in sorted("1" + bands)]
    bands: dict[str, str] = {}
    for name in map(str.upper, names):
        if name not in known:
            raise InputError(f"--band {name}: give one of {', '.join(known)}: a system and a band, as RINEX has them")
        if bands.setdefault(name[0], name[1]) != name[1]:
            raise InputError(f"--band {name}: {SYSTEM_NAMES[name[0]]} already has band {bands[name[0]]} as its second")
    return bands


def choose(tallies: Sequence[Tally], second_bands: Mapping[str, str], as_good: float = _AS_GOOD) -> list[set[str]]:
    """Each receiver's signals. A second band gives way to a later one only if it has under `as_good` of its phases."""
    chosen: list[set[str]] = [set() for _ in tallies]
    for system, seconds in _SECOND_BANDS.items():
        offers = {band: _offer(tallies, system + band) for band in second_bands.get(system, seconds)}
        most = max((len(signals), least) for signals, least in offers.values())
        second = next(each for each, least in offers.values() if len(each) == most[0] and least >= as_good * most[1])
        for receiver, signal in (*_offer(tallies, system + "1")[0].items(), *second.items()):
            chosen[receiver].add(signal)
    return chosen


def described(signals: Collection[str]) -> str:
    codes = {name: sorted(s[1:] for s in signals if s[0] == system) for system, name in SYSTEM_NAMES.items()}
    return ", ".join(f"{name} {' '.join(own)}" for name, own in codes.items() if own) or "nothing"


def _offer(tallies: Sequence[Tally], band: str) -> tuple[dict[int, str], float]:
    """The signal of each receiver that has this band, and the least that any of them has measured of it."""
    owns = {i: own for i, tally in enumerate(tallies) if (own := {s: n for s, n in tally.items() if s[:2] == band})}
    if not owns:
        return {}, 0.0
    least = min(max(own.values()) for own in owns.values())
    for signal in sorted(set().union(*owns.values()), key=_preference):
        if all(own.get(signal, 0) >= _AS_GOOD * least for own in owns.values()):
            return dict.fromkeys(owns, signal), least
    return {i: max(sorted(own, key=_preference), key=own.__getitem__) for i, own in owns.items()}, least


def _preference(signal: str) -> tuple[int, str]:
    return (_PREFERRED + signal[-1]).index(signal[-1]), signal
