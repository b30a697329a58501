"""The last lines of a run: its warnings, and why it ends unsolved or unfixed if it does."""

from collections.abc import Sequence

from aff_onboard.errors import printable
from aff_onboard.estimate import Estimate, Mode
from aff_onboard.live.notices import Spell, WarningHistory, described
from simulator.tables.cells import format_time


def when(spell: Spell) -> str:
    first, last = format_time(spell.first_ns), format_time(spell.last_ns)
    return f"first at {first} s, and still standing" if spell.stands else f"first at {first} s, cleared after {last} s"


def unsolved_craft(names: Sequence[str], estimate: Estimate) -> dict[str, str]:
    """For each cause of mode `none`, the craft that it applies to."""
    crafts: dict[str, list[str]] = {}
    for craft, name in enumerate(names):
        if estimate.modes[craft] is Mode.NONE and estimate.causes.get(craft):
            crafts.setdefault(estimate.causes[craft], []).append(name)
    return {cause: ", ".join(unsolved) for cause, unsolved in crafts.items()}


def waiting_craft(names: Sequence[str], estimate: Estimate) -> dict[tuple[str, str], str]:
    """For each mode and `waiting_for`, the craft that it applies to."""
    crafts: dict[tuple[str, str], list[str]] = {}
    for craft, text in estimate.waiting_for.items():
        crafts.setdefault((estimate.modes[craft].value, text), []).append(names[craft])
    return {key: ", ".join(waiting) for key, waiting in crafts.items()}


def unfixed_at_the_end(names: Sequence[str], last: Estimate | None) -> list[str]:
    waiting = {} if last is None else waiting_craft(names, last)
    return [printable(f"{crafts} not fixed at the end: {text}", 1000) for (_, text), crafts in waiting.items()]


def unsolved_at_the_end(names: Sequence[str], last: Estimate | None) -> list[str]:
    unsolved = {} if last is None else unsolved_craft(names, last)
    return [printable(f"{crafts} unsolved at the end: {cause}", 1000) for cause, crafts in unsolved.items()]


def closing_lines(names: Sequence[str], history: WarningHistory, last: Estimate | None) -> list[str]:
    warnings = [f"warning ({when(spell)}): {described(spell.warning)}" for spell in history.spells]
    return unsolved_at_the_end(names, last) + unfixed_at_the_end(names, last) + warnings
