"""The scenario file: a formation, and the truth that its filters must not see."""

import itertools
from pathlib import Path
from typing import Annotated, Any, Self

import numpy as np
from pydantic import Field, StrictBool, ValidationError, field_validator, model_validator

from aff_onboard.arrays import NS_PER_S, Floats
from aff_onboard.channels import Channels
from aff_onboard.config import Count, NonNegative, Number, Positive, Section, Vector, read_toml, validate
from aff_onboard.errors import InputError, suggestion
from aff_onboard.formation import MAX_LATENCY_S, POSE_KEYS, Formation, check_endpoint, with_calibration_read
from aff_onboard.goals import Request
from aff_onboard.tags import TAG_WINDOW_NS
from simulator.faults.kinds import Fault
from simulator.radio.link_budget import Link
from simulator.satellites.channels import SkyChannels, channels_hit
from simulator.satellites.settings import Site, Sky
from simulator.tables.trajectory import read_trajectory

DEFAULT_SCENARIO = "paper"
MAX_EPOCHS = 10**9
_HERE = Path(__file__).parent
STARTER_FILES = {"formation.toml": _HERE / "formations/ds3.toml", "scenario.toml": _HERE / "templates/scenario.toml"}
_ZERO = (0.0, 0.0, 0.0)
OWN_DYNAMICS = "own"  # Python code, which only a command line or a call may name
CENTRE, NADIR = "centre", "nadir"
_DYNAMICS = ("scripted", "rigid", OWN_DYNAMICS)
_SCRIPTED_KEYS = ("nod", "slews", "burns", "moves")
_RIGID_KEYS = (
    "least_impulse_n_s",
    "least_impulse_n_m_s",
    "thrust_scale_sigma",
    "torque_scale_sigma",
    "disturbance_n",
    "drag_n",
    "disturbance_n_m",
    "random_start",
)
ORBIT_ERRORS = ("orbit_position_sigma_m", "orbit_velocity_sigma_m_s", "orbit_late_s", "orbit_turned_rad")
_AID_WORDS = ("tracker", "gyro", "thrust")
_AID_KEYS = {
    "star_tracker": ("tracker_latency_s", "tracker_turned_rad", "tracker_offset_s"),
    "gyro": ("gyro_scale", "gyro_drift_rad_s2"),
    "thrust": ("thrust_reversed",),
    "navigation": ("navigation_every",),
}


class Errors(Section):
    """The errors that the signals really have. A value left out is the formation file's."""

    range_sigma_m: NonNegative | None = None
    phase_sigma_m: NonNegative | None = None
    line_bias_sigma_m: NonNegative | None = None
    range_bias_sigma_m: NonNegative | None = None
    line_bias_time_s: Positive | None = None
    range_bias_time_s: Positive | None = None
    range_correlated_sigma_m: NonNegative | None = None
    range_correlated_time_s: Positive | None = None
    phase_correlated_sigma_m: NonNegative | None = None
    phase_correlated_time_s: Positive | None = None
    antenna_sigma_m: NonNegative | None = None
    wavelength_m: Positive | None = None
    own_clock_sampling: StrictBool | None = None
    wind_up: StrictBool | None = None
    clock_offset_m: NonNegative = 200.0
    clock_walk_m: NonNegative | None = None
    clock_drift_m_s: NonNegative | None = None
    acceleration_m_s2: NonNegative = 0.0  # random, over one second
    angular_acceleration_rad_s2: NonNegative = 0.0
    tracker_sigma_rad: tuple[NonNegative, NonNegative, NonNegative] | None = None
    tracker_alignment_sigma_rad: NonNegative | None = None
    gyro_noise_rad_s: NonNegative | None = None
    gyro_bias_sigma_rad_s: NonNegative | None = None
    thrust_error_share: NonNegative | None = None
    tracker_latency_sigma_s: Annotated[NonNegative, Field(le=MAX_LATENCY_S)] | None = None
    gyro_scale_sigma: Annotated[NonNegative, Field(le=0.5)] | None = None
    gyro_bias_time_s: Positive | None = None
    gyro_bias_ramp_rad_s2: NonNegative | None = None
    orbit_position_sigma_m: NonNegative | None = None  # of the real orbit about the file's, at the flight's start
    orbit_velocity_sigma_m_s: NonNegative | None = None
    orbit_late_s: Annotated[Number, Field(ge=-86400, le=86400)] = 0.0  # it passes each place this long after the file's
    orbit_turned_rad: Vector = _ZERO  # a rotation vector in inertial axes, from the file's orbit to the real one


_RADIO_ERRORS = [
    key for key in Errors.model_fields if not any(word in key for word in ("acceleration", "orbit", *_AID_WORDS))
]


class Multipath(Section):
    """Each antenna's error as a function of direction. It has its own seed, since it repeats from run to run."""

    range_m: NonNegative = 0.0  # RMS, for each antenna
    phase_m: NonNegative = 0.0
    period_rad: Positive = 1.0
    seed: Annotated[int, Field(strict=True, ge=0)] = 0


class Nod(Section):
    amplitude_rad: Vector  # yaw, pitch, roll
    period_s: tuple[Positive, Positive, Positive]


class Shift(Section):
    """Rest to rest at constant thrust, reversed halfway. With no duration it is as quick as the thrusters allow."""

    at_s: NonNegative = 0.0
    duration_s: Positive | None = None


class Slew(Shift):
    by_rad: Vector  # a rotation vector in the body frame


class Move(Shift):
    by_m: Vector


class Burn(Section):
    """A constant torque, which leaves the craft turning."""

    at_s: NonNegative = 0.0
    duration_s: Positive
    torque_n_m: Vector  # in the body frame


class RandomStart(Section):
    """Drawn from the seed. Each number bounds the length of a vector that is added to the craft's stated one."""

    attitude: StrictBool = False  # any at all
    rate_rad_s: NonNegative = 0.0
    position_m: NonNegative = 0.0
    velocity_m_s: NonNegative = 0.0


class Flight(Section):
    position_m: Vector | None = None  # needed unless there is a trajectory
    attitude_rad: Vector = _ZERO  # yaw, pitch, roll
    velocity_m_s: Vector = _ZERO
    attitude_rate_rad_s: Vector = _ZERO  # of yaw, pitch and roll
    position_rtn_m: Vector | None = None  # from the first craft: radial, along-track and cross-track
    velocity_rtn_m_s: Vector = _ZERO  # as seen in those turning axes
    points_at: str | None = None  # a craft, `CENTRE` or `NADIR`. Yaw, pitch and roll are then from that attitude
    pointing_axis: Vector | None = None  # in body axes; by default the boresight, or else +u
    nod: Nod | None = None
    slews: tuple[Slew, ...] = ()
    burns: tuple[Burn, ...] = ()
    moves: tuple[Move, ...] = ()
    mass_kg: Positive = 250.0
    inertia_kg_m2: Positive | tuple[Vector, Vector, Vector] = 250 / 6  # Eq. 17
    thrust_n: Positive = 2e-3
    torque_n_m: Positive = 1e-3  # Eq. 18
    least_impulse_n_s: NonNegative = 0.0  # an axis that is asked for less than this in an epoch does not fire
    least_impulse_n_m_s: NonNegative = 0.0
    thrust_scale_sigma: Annotated[NonNegative, Field(le=0.25)] = 0.0  # of each axis's lasting error, as a share
    torque_scale_sigma: Annotated[NonNegative, Field(le=0.25)] = 0.0
    disturbance_n: Vector = _ZERO  # steady, in inertial axes
    drag_n: NonNegative = 0.0  # steady, against its velocity in orbit
    disturbance_n_m: Vector = _ZERO  # steady, in body axes
    random_start: RandomStart | None = None
    range_drift_m_s: Number = 0.0  # of its range clock from its phase clock
    swapped_receivers: tuple[Count, Count] | None = None
    satellite_axis: Vector | None = (
        None  # in body axes: its satellite antennas hear about this, and not about the zenith
    )
    every: Count = 1  # its receiver reports each Nth epoch
    sample_offset_s: Annotated[Number, Field(ge=0, le=0.5)] = 0.0  # it samples this late, and says so
    tag_error_epochs: Annotated[int, Field(strict=True, ge=-1000, le=1000)] = 0  # it measured this long after its tag
    tracker_latency_s: Annotated[Number, Field(ge=-MAX_LATENCY_S, le=MAX_LATENCY_S)] | None = None
    tracker_turned_rad: Vector = _ZERO  # a rotation vector in body axes, beyond the declared mounting
    tracker_offset_s: NonNegative = 0.0  # its tracker reads this long after each epoch, and says so
    gyro_scale: Number | Vector | None = None  # it reads this share too much
    gyro_drift_rad_s2: Vector | None = None  # of its bias
    thrust_reversed: StrictBool = False
    navigation_every: Count = 1  # epochs from one fix to the next

    @field_validator("gyro_scale", mode="wrap")
    @classmethod
    def _check_scale(cls, given: Any, read: Any) -> Any:
        try:
            return read(given)
        except ValidationError:
            raise ValueError("give a share, such as 0.001, or a list of one for each of the 3 axes") from None

    @field_validator("inertia_kg_m2", mode="wrap")
    @classmethod
    def _check_inertia(cls, given: Any, read: Any) -> Any:
        try:
            inertia = read(given)
        except ValidationError:
            raise ValueError("give a number above 0, or a matrix of 3 rows of 3 numbers") from None
        if isinstance(inertia, tuple):
            matrix = np.array(inertia)
            if np.abs(matrix - matrix.T).max() > 1e-9 * np.abs(matrix).max():
                raise ValueError("the matrix must be symmetric")
            least, middle, most = np.linalg.eigvalsh(matrix)
            if least <= 1e-12 or most > (least + middle) * (1 + 1e-9):
                raise ValueError(
                    f"no body has the principal moments {least:g}, {middle:g} and {most:g}: "
                    "each is above 0, and at most the sum of the others"
                )
        return inertia

    @property
    def inertia_matrix_kg_m2(self) -> Floats:
        inertia = self.inertia_kg_m2
        return np.array(inertia) if isinstance(inertia, tuple) else inertia * np.eye(3)

    @property
    def greatest_inertia_kg_m2(self) -> float:
        inertia = self.inertia_kg_m2
        return float(np.linalg.eigvalsh(np.array(inertia))[-1]) if isinstance(inertia, tuple) else inertia


class Visit(Request):
    """One goal of a programme."""

    name: str = ""
    hold_s: Positive = 600.0  # from when the controllers first hold it, until the next is sent


class Scenario(Section):
    description: str = ""
    seed: Annotated[int, Field(strict=True, ge=0)] = 1
    epochs: Annotated[Count, Field(le=MAX_EPOCHS)] = 60
    interval_s: Annotated[Number, Field(ge=1e-4, le=3600)] = 1.0
    start_time_ns: Annotated[int, Field(strict=True, ge=0, le=2**62)] = 0
    speed: Positive = 1.0  # the pace of a live run
    require: tuple[str, ...] = ()  # limits for `aff run` to judge by, in place of the mission's
    dynamics: str = "scripted"  # one of `_DYNAMICS`, or the endpoint of an outside program
    dynamics_timeout_s: Positive = 60.0  # of the wall clock, for that program to connect and for each reply
    actuator_timeout_s: Positive = 10.0  # how long a controller's command lasts, in the flight's time
    formation: Formation
    errors: Errors = Field(default_factory=Errors)
    link: Link | None = None
    multipath: Multipath | None = None
    satellites: Sky = Field(default_factory=Sky)
    trajectory: str | None = None  # a table that replaces the craft's motion
    craft: dict[str, Flight]
    programme: tuple[Visit, ...] = ()  # sent to the controllers in turn. The flight ends with it
    faults: tuple[Fault, ...] = ()
    random_faults: Annotated[int, Field(strict=True, ge=0, le=1000)] = 0  # drawn from the seed

    @field_validator("dynamics")
    @classmethod
    def _check_kind_of_dynamics(cls, given: str) -> str:
        if "://" in given:
            return check_endpoint(given)
        if given not in _DYNAMICS:
            hint = "code is named only on the command line, with --dynamics" if ":" in given else ""
            choices = (*_DYNAMICS, "tcp://HOST:PORT")
            raise ValueError(f"{given!r} is no kind of dynamics; {hint or suggestion(given, choices)}")
        return given

    @model_validator(mode="before")
    @classmethod
    def _craft_flown_elsewhere(cls, table: Any) -> Any:
        """With a trajectory or outside dynamics, a craft need have no section; nor a first one that the others start
        from in orbit axes.
        """
        if not isinstance(table, dict):
            return table
        formation, flights = table.get("formation"), table.get("craft")
        names = formation.get("craft") if isinstance(formation, dict) else getattr(formation, "craft", None)
        if not isinstance(names, dict):
            return table
        if table.get("trajectory") is None and table.get("dynamics", "scripted") in ("scripted", "rigid"):
            sections = flights.values() if isinstance(flights, dict) else ()
            in_orbit_axes = any(isinstance(each, dict) and each.get("position_rtn_m") for each in sections)
            names = list(names)[:in_orbit_axes]
        return _merged({"craft": {name: {} for name in names}}, table) if names else table

    @model_validator(mode="after")
    def _check(self) -> Self:
        for name in self.craft:
            if name not in self.formation.craft:
                raise ValueError(f"craft.{name}: not in the formation; {suggestion(name, self.formation.craft)}")
        for name in self.formation.craft:
            if name not in self.craft:
                raise ValueError(f"craft.{name}: missing, though the formation has it")
        sky = SkyChannels(self.formation, self.satellites) if self.faults and self.formation.has_satellites else None
        for number, fault in enumerate(self.faults, 1):
            try:
                channels_hit(fault, Channels(self.formation), sky)
            except InputError as error:
                raise ValueError(f"faults[{number}]: {error}") from None
        for name, craft in self.formation.craft.items():
            aimless = (craft.transmitters and not craft.transmitter_beams) or (
                craft.receivers and not craft.receiver_beams
            )
            beamed = aimless and self.link and self.link.beam_half_angle_rad
            if craft.boresight is None and (self.errors.wind_up or beamed):
                raise ValueError(f"formation.craft.{name}.boresight: missing, and beams and wind-up need it")
        if (
            self.link
            and self.link.remedy == "multiplex"
            and self.link.slot_s * len(self.craft) > min(1, self.interval_s)
        ):
            raise ValueError("link.slot_s: every craft's slot must fit within one epoch, and within one second")
        slot_s = self.link.slot_s if self.link and self.link.remedy == "multiplex" else 0.0
        for index, (name, craft) in enumerate(self.formation.craft.items()):
            flight, count = self.craft[name], len(craft.receivers or craft.satellite_antennas)
            if (swap := flight.swapped_receivers) and (swap[0] == swap[1] or max(swap) > count):
                raise ValueError(f"craft.{name}.swapped_receivers: give two of its {count} receivers, numbered from 1")
            if flight.sample_offset_s and index == 0:
                raise ValueError(f"craft.{name}.sample_offset_s: the first craft sets the time; offset the others")
            if flight.sample_offset_s + index * slot_s >= min(1, self.interval_s):
                raise ValueError(f"craft.{name}.sample_offset_s: it must sample within one epoch, and one second")
        if self.epochs * self.interval_s > 4e9:
            raise ValueError("epochs × interval_s is past the limit of 4e9 s")
        return self

    @model_validator(mode="after")
    def _check_starts(self) -> Self:
        first = self.formation.names[0]
        in_orbit_axes = any(flight.position_rtn_m for flight in self.craft.values())
        for name, flight in self.craft.items():
            if flight.drag_n and self.formation.orbit is None:
                raise ValueError(f"craft.{name}.drag_n: the formation has no [orbit]")
            if flight.position_rtn_m is None:
                if any(flight.velocity_rtn_m_s):
                    raise ValueError(f"craft.{name}.velocity_rtn_m_s: needs position_rtn_m")
                is_placed = self.trajectory or self.has_outside_dynamics or (in_orbit_axes and name == first)
                if flight.position_m is None and not is_placed:
                    raise ValueError(f"craft.{name}.position_m: missing")
            elif self.formation.orbit is None:
                raise ValueError(f"craft.{name}.position_rtn_m: the formation has no [orbit]")
            elif flight.position_m is not None or any(flight.velocity_m_s):
                raise ValueError(f"craft.{name}.position_rtn_m: takes the place of position_m and velocity_m_s")
            elif name == first and any(flight.position_rtn_m + flight.velocity_rtn_m_s):
                raise ValueError(f"craft.{name}.position_rtn_m: the first craft is the origin of the orbit's axes")
        return self

    @model_validator(mode="after")
    def _check_pointing(self) -> Self:
        for name, flight in self.craft.items():
            targets = [*(other for other in self.craft if other != name), CENTRE, NADIR]
            if (target := flight.points_at) is not None and target not in targets:
                raise ValueError(f"craft.{name}.points_at: {target!r} is no target; {suggestion(target, targets)}")
            if target == NADIR and NADIR not in self.craft and self.formation.orbit is None:
                raise ValueError(f"craft.{name}.points_at: the formation has no [orbit], and so no nadir")
            if flight.pointing_axis is not None and (target is None or not any(flight.pointing_axis)):
                raise ValueError(f"craft.{name}.pointing_axis: must be a direction, and needs points_at")
        return self

    @model_validator(mode="after")
    def _check_dynamics(self) -> Self:
        if self.takes_commands and self.trajectory is not None:
            raise ValueError('trajectory: needs dynamics = "scripted"')
        if self.has_outside_dynamics:
            for key in ("acceleration_m_s2", "angular_acceleration_rad_s2"):
                if getattr(self.errors, key):
                    raise ValueError(f"errors.{key}: outside dynamics does its own jostling; set this to 0")
            return self
        rigid, plain = self.dynamics == "rigid", Flight()
        for name, flight in self.craft.items():
            for key in _SCRIPTED_KEYS if rigid else _RIGID_KEYS:
                if getattr(flight, key) != getattr(plain, key):
                    raise ValueError(f'craft.{name}.{key}: needs dynamics = "{"scripted" if rigid else "rigid"}"')
            if not rigid and isinstance(flight.inertia_kg_m2, tuple):
                raise ValueError(f'craft.{name}.inertia_kg_m2: a matrix needs dynamics = "rigid"')
            if rigid and any(getattr(self.formation.craft[name].known, key) is not None for key in POSE_KEYS):
                raise ValueError(f"formation.craft.{name}.known: a rigid body is free, so only its clock can be known")
        if rigid and self.formation.uses_array_frame and len(self.craft) < 3:
            raise ValueError('dynamics: two free bodies leave the array frame undefined; use frame = "inertial"')
        return self

    @model_validator(mode="after")
    def _check_aids(self) -> Self:
        plain, no_errors = Flight(), Errors()
        for key in ORBIT_ERRORS:
            if self.formation.orbit is None and getattr(self.errors, key) not in (0, getattr(no_errors, key)):
                raise ValueError(f"errors.{key}: the formation has no [orbit]")
        for (name, flight), (aid, keys) in itertools.product(self.craft.items(), _AID_KEYS.items()):
            for key in keys:
                if getattr(flight, key) != getattr(plain, key) and getattr(self.formation.craft[name], aid) is None:
                    raise ValueError(f"craft.{name}.{key}: the formation gives {name} no {aid}")
        return self

    @model_validator(mode="after")
    def _check_satellites(self) -> Self:
        formation, sky = self.formation, self.satellites
        for name, flight in self.craft.items():
            if flight.satellite_axis is not None and not (formation.has_satellites and any(flight.satellite_axis)):
                raise ValueError(f"craft.{name}.satellite_axis: must be a direction, and needs satellite_antennas")
        if not formation.has_satellites:
            if sky != Sky():
                raise ValueError("satellites: the formation has no satellite_antennas")
            return self
        if formation.frame != "earth" and sky.site != Site():
            raise ValueError('satellites.site: needs frame = "earth"; in orbit, the [orbit] says where the craft are')
        if formation.frame == "earth" and self.takes_commands:
            raise ValueError('dynamics: free bodies do not stay on the ground; frame = "earth" needs "scripted"')
        if len(Channels(formation)):
            return self
        plain = Errors()
        of_radio = [key for key in ("link", "multipath") if getattr(self, key) is not None]
        of_radio += [f"errors.{key}" for key in _RADIO_ERRORS if getattr(self.errors, key) != getattr(plain, key)]
        of_radio += [f"craft.{name}.range_drift_m_s" for name, flight in self.craft.items() if flight.range_drift_m_s]
        if of_radio:
            raise ValueError(f"{of_radio[0]}: the formation has no radio; the satellites' errors go in [satellites]")
        return self

    @model_validator(mode="after")
    def _check_tracker_offsets(self) -> Self:
        """Tags that are nearly the same would be taken for one epoch's."""
        window_s, flights = TAG_WINDOW_NS / NS_PER_S, self.craft.values()
        first_s, last_s = max(flight.sample_offset_s for flight in flights) + window_s, self.interval_s - window_s
        for name, flight in self.craft.items():
            if not (offset_s := flight.tracker_offset_s):
                continue
            place = f"craft.{name}.tracker_offset_s"
            if not first_s < offset_s < last_s:
                raise ValueError(f"{place}: must lie between the radio's samples, from {first_s:g} to {last_s:g} s")
            if any(0 < abs(other.tracker_offset_s - offset_s) <= window_s for other in flights):
                raise ValueError(f"{place}: must equal another craft's, or be over {window_s:g} s from it")
            if any(other.tag_error_epochs for other in flights):
                raise ValueError(f"{place}: cannot be flown together with tag_error_epochs")
        return self

    @property
    def takes_commands(self) -> bool:
        """Whether controllers can push the craft."""
        return self.dynamics != "scripted"

    @property
    def dynamics_endpoint(self) -> str | None:
        return None if self.dynamics in _DYNAMICS else self.dynamics

    @property
    def has_outside_dynamics(self) -> bool:
        return self.dynamics not in ("scripted", "rigid")

    def changed(self, changes: dict[str, Any]) -> "Scenario":
        """A copy with values replaced, by dotted key: `{"seed": 7, "formation.signal.range_sigma_m": 0.02}`."""
        table = self.model_dump()
        for dotted, value in changes.items():
            for key in reversed(dotted.split(".")):
                value = {key: value}
            table = _merged(table, value)
        if isinstance(table["formation"], dict):
            table["formation"] = with_calibration_read(table["formation"], Path())
        return validate(Scenario, table, "scenario")


def built_in_scenarios() -> list[str]:
    return sorted(path.stem for path in (_HERE / "scenarios").glob("*.toml"))


def load_scenario(source: str | Path = DEFAULT_SCENARIO, dynamics: str | None = None) -> Scenario:
    """Read a scenario file, or a built-in scenario by name. Raises InputError, naming the place and the cause.

    `dynamics` takes the place of the file's.
    """
    path = _locate(source, Path(), "scenarios")
    table = read_toml(path)
    if dynamics is not None:
        table["dynamics"] = dynamics
    formation = table.get("formation")
    if isinstance(formation, dict) and isinstance(formation.get("file"), str):
        base_path = _locate(formation.pop("file"), path.parent, "formations")
        base = with_calibration_read(read_toml(base_path), base_path.parent)
        validate(Formation, base, base_path)
        table["formation"] = _merged(base, formation)
    if isinstance(formation, dict):
        table["formation"] = with_calibration_read(table["formation"], path.parent)
    scenario = validate(Scenario, table, source)
    if scenario.trajectory is None:
        return scenario
    trajectory = (path.parent / scenario.trajectory).absolute()
    first_ns = max(0, *(int(rows.time_ns[0]) for rows in read_trajectory(trajectory, scenario.formation.names)))
    return validate(Scenario, {"start_time_ns": first_ns} | table | {"trajectory": str(trajectory)}, source)


def formation_path(source: str | Path) -> Path:
    """A formation file's path, or that of a built-in formation by name."""
    return _locate(source, Path(), "formations")


def _locate(source: str | Path, folder: Path, kind: str) -> Path:
    built_in = {path.stem: path for path in sorted((_HERE / kind).glob("*.toml"))}
    if (folder / source).is_file():
        return folder / source
    if str(source) in built_in:
        return built_in[str(source)]
    raise InputError(
        f"{folder / source}: no such file, nor one of the built-in {kind}; {suggestion(str(source), built_in)}"
    )


def _merged(base: Any, changes: Any) -> Any:
    if not (isinstance(base, dict) and isinstance(changes, dict)):
        return changes
    return base | {key: _merged(base.get(key), value) for key, value in changes.items()}
