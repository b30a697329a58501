"""Tools that model only the radio between the craft must not pass their figures off as a satellite formation's."""

from aff_onboard.channels import Channels
from aff_onboard.config import validate
from aff_onboard.errors import InputError
from aff_onboard.formation import Formation


def has_radio(formation: Formation) -> bool:
    return len(Channels(formation)) > 0


def refuse_satellites(formation: Formation, tool: str, instead: str = "`aff montecarlo` flies the satellites") -> None:
    if formation.has_satellites:
        alone = "; for the radio's own figures, leave those out" if has_radio(formation) else " and no radio"
        raise InputError(
            f"{tool} models only the radio between the craft, and this formation has satellite_antennas{alone}. "
            f"{instead}"
        )


def require_radio(formation: Formation, tool: str, instead: str) -> None:
    if not has_radio(formation):
        raise InputError(f"{tool} models only the radio between the craft, and this formation has none. {instead}")


def without_satellites(formation: Formation) -> Formation:
    """Raises InputError if the rest cannot stand alone, as in the Earth's frame."""
    if not formation.has_satellites:
        return formation
    table = formation.model_dump()
    table["craft"] = {name: craft | {"satellite_antennas": ()} for name, craft in table["craft"].items()}
    return validate(Formation, table, "this tool models only the radio, and without the satellites the formation fails")


def with_satellites_of(original: Formation, formation: Formation) -> Formation:
    """Puts back what `without_satellites` took."""
    crafts = {
        name: craft.model_copy(update={"satellite_antennas": original.craft[name].satellite_antennas})
        for name, craft in formation.craft.items()
    }
    return formation.model_copy(update={"craft": crafts})
