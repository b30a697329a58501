"""Keeping a scenario with its trajectory, so that the folder can be moved and flown again."""

import hashlib
from pathlib import Path

from aff_onboard.config import to_toml
from simulator.scenario import Scenario


def write_scenario(path: Path, scenario: Scenario) -> None:
    """A copy of the trajectory goes beside it, and never in the place of another."""
    if scenario.trajectory is not None:
        table, copy = Path(scenario.trajectory).read_bytes(), path.with_name("trajectory.csv")
        if copy.is_symlink() or (copy.exists() and not (copy.is_file() and copy.read_bytes() == table)):
            copy = path.with_name(f"trajectory-{hashlib.sha256(table).hexdigest()[:12]}.csv")
        if not (copy.is_file() and copy.read_bytes() == table):
            copy.write_bytes(table)
        scenario = scenario.model_copy(update={"trajectory": copy.name})
    path.write_text(to_toml(scenario), encoding="utf-8")
