"""`aff init`: a formation and a scenario to edit."""

import tomllib
from pathlib import Path

import tomli_w

from aff_ground.recording.flown import write_scenario
from aff_onboard.config import to_toml
from aff_onboard.errors import InputError
from simulator.scenario import STARTER_FILES, load_scenario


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
        (folder / "formation.toml").write_text(to_toml(scenario.formation), encoding="utf-8")
        write_scenario(path := folder / "scenario.toml", scenario)
        table = tomllib.loads(path.read_text(encoding="utf-8")) | {"formation": {"file": "formation.toml"}}
        path.write_text(tomli_w.dumps(table), encoding="utf-8")
    return list(STARTER_FILES)
