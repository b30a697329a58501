"""What is said of a formation file: what an estimator ignores, what is untested, and warnings as they come and go."""

import logging
import math
from collections.abc import Iterable
from dataclasses import dataclass

from aff_onboard.aids import DECLARED_BY, PLACES, declared
from aff_onboard.arrays import Floats
from aff_onboard.channels import Channels
from aff_onboard.envelope import untested_distances, untested_values
from aff_onboard.errors import printable
from aff_onboard.estimate import Estimate, FileWarning, Mode
from aff_onboard.estimation import ignored_keys
from aff_onboard.formation import Formation

UNTESTED = "outside the range of designs that was tested"
_MOST_UNTESTED = 7  # all that one formation can have, and a sweep may have many more
_KEPT_SPELLS = 256  # a foreign filter could name any number of keys

log = logging.getLogger(__name__)


def warn_of_ignored_keys(formation: Formation, estimator: str) -> str:
    """Returns the line that was logged, if any."""
    if not (keys := ignored_keys(formation, estimator)):
        return ""
    line = f"the {estimator} estimator ignores {', '.join(keys)}"
    log.warning("%s", line)
    return line


def warn_of_untested(found: Iterable[str], advice: str = "fly it with `aff montecarlo` first") -> None:
    """`found` is from `envelope`."""
    if shown := list(dict.fromkeys(found)):
        more = [f"and {len(shown) - _MOST_UNTESTED} more"] * (len(shown) > _MOST_UNTESTED)
        log.warning("%s: %s", UNTESTED, "; ".join([*shown[:_MOST_UNTESTED], *more, advice]))


class UntestedDesign:
    """Says at once what the formation file has that is untested; and of its distances, when they are first solved."""

    def __init__(self, formation: Formation) -> None:
        self._names, self._judged = formation.names, not len(Channels(formation))  # the distances are the radio's
        warn_of_untested(untested_values(formation))

    def note(self, estimate: Estimate) -> None:
        if not self._judged and estimate.modes.count(Mode.NONE) < len(self._names) - 1:
            found = untested_distances(self._names, estimate.position_m)
            self._judged = bool(found) or Mode.NONE not in estimate.modes  # else a craft may yet join
            warn_of_untested(found)


def subject(warning: FileWarning) -> str:
    return ", ".join(filter(None, (warning.craft, warning.key))) or "the formation file"


def described(warning: FileWarning) -> str:
    return printable(f"{subject(warning)}: {warning.cause}", 1000)


@dataclass(slots=True)
class Spell:
    """The first and the last epoch with a warning of one craft and key, and its latest wording."""

    warning: FileWarning
    first_ns: int
    last_ns: int
    stands: bool = True


class WarningHistory:
    def __init__(self) -> None:
        self._spells: dict[tuple[str, str], Spell] = {}

    @property
    def spells(self) -> list[Spell]:
        """Those that cleared, then those that stand."""
        return sorted(self._spells.values(), key=lambda spell: (spell.stands, spell.first_ns))

    def add(self, estimate: Estimate) -> list[Spell]:
        """Returns those that appear or clear at this epoch. A cause that is only reworded is no change."""
        now, changed = by_subject(estimate.warnings), []
        for key, spell in self._spells.items():
            if spell.stands != (key in now):
                spell.stands = key in now
                changed.append(spell)
        for key, warning in now.items():
            if key in self._spells:
                self._spells[key].warning, self._spells[key].last_ns = warning, estimate.time_ns
            elif len(self._spells) < _KEPT_SPELLS:
                self._spells[key] = Spell(warning, estimate.time_ns, estimate.time_ns)
                changed.append(self._spells[key])
        return changed


def by_subject(warnings: Iterable[FileWarning]) -> dict[tuple[str, str], FileWarning]:
    found: dict[tuple[str, str], FileWarning] = {}
    for warning in warnings:
        key = warning.craft, warning.key
        if (first := found.get(key)) is not None:
            warning = FileWarning(*key, f"{first.cause}; {warning.cause}", first.needs_turning or warning.needs_turning)
        found[key] = warning
    return found


class UndeclaredAids:
    """Says once, for each, that packets carry an aid which the formation does not declare."""

    def __init__(self, formation: Formation) -> None:
        self._names = formation.names
        self._unsaid = [[key for key in PLACES if key not in declared(formation, name)] for name in self._names]

    def note(self, craft: int, row: Floats | None) -> None:
        if row is not None:
            for key in [key for key in self._unsaid[craft] if math.isfinite(row[PLACES[key].start])]:
                self._unsaid[craft].remove(key)
                name, aid = self._names[craft], DECLARED_BY[key]
                log.warning("%s sends %s, which is not used until the formation has craft.%s.%s", name, key, name, aid)
