"""What a report is of: the version, scenario, seed and formation."""

from importlib.metadata import PackageNotFoundError, version

from aff_ground.recording.reader import is_recording
from aff_ground.views.report.review import Review
from aff_onboard.errors import InputError
from aff_onboard.formation import Formation
from simulator.scenario import Scenario, load_scenario


def provenance(review: Review) -> list[tuple[str, str]]:
    try:
        made_by = f"aff {version('aff-onboard')}"
    except PackageNotFoundError:
        made_by = "aff, not installed, so of no known version"
    return [("report by", made_by), *_scenario(review), ("formation", _formation(review)), *_satellites(review)]


def _satellites(review: Review) -> list[tuple[str, str]]:
    if (formation := review.formation) is None or not formation.has_satellites:
        return []
    antennas = ", ".join(f"{name} {len(craft.satellite_antennas)}" for name, craft in formation.craft.items())
    return [("satellite antennas", antennas)]


def flown_scenario(review: Review) -> tuple[Scenario | None, str]:
    """The one that lies beside the data; or why it is not known."""
    source = review.source
    path = (source if source.is_dir() else source.parent) / "scenario.toml"
    if not (is_recording(source) or source.name == "estimates.csv"):
        return None, "not known for a table"
    if not path.is_file():
        return None, "not known: no scenario.toml lies beside the data"
    try:
        scenario = load_scenario(path)
    except InputError as error:
        return None, f"not known: {error}"
    flown = review.recorded_formation
    if set(scenario.formation.names) != set(review.history.names) or flown not in (None, scenario.formation):
        return None, "not known: the scenario.toml beside the data has another formation"
    return scenario, ""


def _scenario(review: Review) -> list[tuple[str, str]]:
    scenario, unknown = flown_scenario(review)
    if scenario is None:
        return [("scenario", unknown)]
    return [("scenario", f"{scenario.description or 'no description'} (scenario.toml)"), ("seed", str(scenario.seed))]


def _frame(formation: Formation) -> str:
    if formation.frame == "earth":
        return "Earth-fixed frame"
    if formation.frame == "inertial":
        return "inertial frame" + ", in orbit" * (formation.orbit is not None)
    return "array frame" if formation.uses_array_frame else "the frame of its known values"


def _formation(review: Review) -> str:
    names, formation = ", ".join(review.history.names), review.formation
    if formation is not None and not review.history.channel_labels:
        return f"{names}; {_frame(formation)}; no radio"
    if formation is None:
        return f"{names}; no formation file was given"
    origin = "as recorded" if formation == review.recorded_formation else review.formation_origin

    def listed(key: str, per_m: float) -> str:
        return " and ".join(f"{per_m * value_m:.4g}" for value_m in formation.signal.of_each_band(key))

    return (
        f"{names} ({origin}); {_frame(formation)}; channels: {len(review.history.channel_labels)}; "
        f"wavelength {listed('wavelength_m', 1e3)} mm; "
        f"range σ {listed('range_sigma_m', 1e3)} mm; phase σ {listed('phase_sigma_m', 1e6)} µm"
    )
