"""`aff simulate`: a scenario's measurements and truth, straight to tables."""

import tempfile
from contextlib import ExitStack
from pathlib import Path

from aff_ground.recording.flown import write_scenario
from aff_ground.recording.folder import earlier_output, note_output, require_no_recording
from aff_ground.tables.aids import AidWriter
from aff_ground.tables.observations import ObservationWriter
from aff_ground.tables.poses import Poses, PoseWriter, in_batches
from aff_onboard.config import to_toml
from simulator.scenario import Scenario
from simulator.world import World


def write_flight(scenario: Scenario, folder: Path) -> list[Path]:
    """An earlier flight in the folder is replaced as a set, once the new one is whole."""
    world = World(scenario)
    require_no_recording(folder)
    earlier = earlier_output(folder, scenario.formation, scenario)
    folder.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix=".aff-", dir=folder) as name:
        _write_tables(world, drafts := Path(name))
        (drafts / "formation.toml").write_text(to_toml(scenario.formation), encoding="utf-8")
        for path in earlier:
            path.unlink()
        # What is still there is the user's own, and says the same.
        written = [p.rename(folder / p.name) for p in sorted(drafts.iterdir()) if not (folder / p.name).exists()]
    if not (path := folder / "scenario.toml").exists():
        write_scenario(path, scenario)
        written.append(path)
    note_output(folder, written)
    return written


def _write_tables(world: World, folder: Path) -> None:
    formation = world.scenario.formation
    with ExitStack() as stack:
        observations = stack.enter_context(ObservationWriter(folder / "observations.csv", formation))
        truth = stack.enter_context(PoseWriter(folder / "truth.csv", formation.names, estimates=False))
        aids = stack.enter_context(AidWriter(folder / "aids.csv", formation)) if world.aids.present else None
        for batch in in_batches(world):
            truth.write(Poses.of(formation.names, [true for true, _ in batch]))
            for _, epoch in batch:
                for craft, share in world.reporting.packets(epoch).items():
                    measures = world.channels.count_at[craft] or formation.has_satellites
                    if measures and not world.reporting.offset_ns(epoch.time_ns):
                        observations.write(share, craft)
                if aids is not None:
                    aids.write(epoch)
