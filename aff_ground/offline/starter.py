"""`aff init`: a formation and a scenario to edit."""

import tomllib
from pathlib import Path

from aff_ground.offline.commented import commented_toml
from aff_ground.recording.flown import write_scenario
from aff_onboard.errors import InputError
from simulator.scenario import STARTER_FILES, load_scenario

_RADIO = {"wavelength_m", "range_sigma_m", "phase_sigma_m", "line_bias_sigma_m"}  # written even at their defaults
_FORMATION = "What a filter may know before launch."
_SCENARIO = "What the simulator flies: the truth, which no filter sees."


def write_starter(folder: Path, source: str | None) -> list[str]:
    """The commented templates, or else a copy of a scenario, with its trajectory. Returns the two files' names."""
    for name in STARTER_FILES:
        if (folder / name).exists():
            raise InputError(f"{folder / name}: exists already")
    scenario = None if source is None else load_scenario(source)
    folder.mkdir(parents=True, exist_ok=True)
    if scenario is None:
        for name, template in STARTER_FILES.items():
            (folder / name).write_bytes(template.read_bytes())
    else:
        table = scenario.formation.model_dump(exclude_none=True, exclude_defaults=True)
        signal = scenario.formation.signal.model_dump(include=_RADIO) | table.pop("signal", {})
        table = {"signal": signal} | table
        (folder / "formation.toml").write_text(commented_toml(_FORMATION, table), encoding="utf-8")
        write_scenario(path := folder / "scenario.toml", scenario)
        table = tomllib.loads(path.read_text(encoding="utf-8")) | {"formation": {"file": "formation.toml"}}
        path.write_text(commented_toml(_SCENARIO, table), encoding="utf-8")
    return list(STARTER_FILES)
