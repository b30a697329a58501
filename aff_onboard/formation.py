"""The formation file: what a filter may know before launch."""

import hashlib
import itertools
import json
import math
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import AfterValidator, Field, model_validator

from aff_onboard.arrays import Floats
from aff_onboard.calibration import Calibration
from aff_onboard.config import NonNegative, Number, Positive, Section, Vector, read_toml, validate
from aff_onboard.errors import InputError, suggestion
from aff_onboard.orbit import Orbit as Orbit
from aff_onboard.signals import Satellites
from aff_onboard.signals import Signal as Signal

MAX_CRAFT = 16
MAX_CHANNELS = 4096
MAX_SATELLITE_ANTENNAS = 12  # in a formation: the filter's time grows as their cube
_IN_LINE_M = 0.01  # antennas that are no further off a line leave the turn about it unseen
AIDS = ("star_tracker", "gyro", "thrust", "navigation")
MAX_LATENCY_S = 10.0
_MOUNTING_TOLERANCE = 1e-3  # of its length, so that 0.707 passes
ROLES = ("observations", "estimates", "commands")
_ENDPOINT_KEYS = (*ROLES, "actuators", "goals")
POSE_KEYS = ("x_m", "y_m", "z_m", "yaw_rad", "pitch_rad", "roll_rad")


def _check_name(name: str) -> str:
    if not re.fullmatch(r"\w[\w .-]{0,31}", name) or name != name.strip():
        raise ValueError(f"{name!r} is no craft name: use up to 32 letters, digits, spaces, '_', '.' or '-'")
    return name


def check_endpoint(endpoint: str) -> str:
    tcp = re.fullmatch(r"tcp://[\w.*:\[\]-]+:(\d{1,5})", endpoint)
    if not (tcp and 0 < int(tcp[1]) < 65536) and not re.fullmatch(r"ipc://\S+", endpoint):
        raise ValueError(f"{endpoint!r} is no endpoint: write tcp://HOST:PORT or ipc://PATH")
    return endpoint


Name = Annotated[str, AfterValidator(_check_name)]
Endpoint = Annotated[str, AfterValidator(check_endpoint)]


class Motion(Section):
    acceleration_m_s2: NonNegative = 1e-4
    angular_acceleration_rad_s2: NonNegative = 1e-4


class Integrity(Section):
    wrong_fix_risk: Annotated[Number, Field(ge=1e-15, le=0.1)] = 1e-6


class Known(Section):
    x_m: Number | None = None
    y_m: Number | None = None
    z_m: Number | None = None
    yaw_rad: Number | None = None
    pitch_rad: Number | None = None
    roll_rad: Number | None = None
    clock_m: Number | None = None


class StarTracker(Section):
    sigma_rad: tuple[Positive, Positive, Positive]  # about the body axes
    alignment_sigma_rad: NonNegative = 0.0  # a constant error in its mounting, about each
    mounting_xyzw: tuple[Number, Number, Number, Number] = (0.0, 0.0, 0.0, 1.0)  # tracker to body
    latency_s: Annotated[Number, Field(ge=-MAX_LATENCY_S, le=MAX_LATENCY_S)] = 0.0  # a reading's age at its tag
    latency_sigma_s: Annotated[NonNegative, Field(le=MAX_LATENCY_S)] = 0.0

    @model_validator(mode="after")
    def _check(self) -> Self:
        if abs((length := math.hypot(*self.mounting_xyzw)) - 1) > _MOUNTING_TOLERANCE:
            raise ValueError(f"mounting_xyzw has length {length:.6g}, not 1; give a quaternion, with its scalar last")
        return self


class Gyro(Section):
    noise_rad_s: Positive  # of a one-second mean
    bias_sigma_rad_s: NonNegative = 0.0
    bias_time_s: Positive | None = None  # over which the bias wanders; by default it is constant
    bias_ramp_rad_s2: NonNegative = 0.0  # prior on a steady drift of the bias, as while it warms up
    scale_sigma: Annotated[NonNegative, Field(le=0.5)] = 0.0  # a lasting error on each axis, as a share of the turn


class Navigation(Section):
    """Fixes of the craft's own orbit, from a receiver or from the ground."""

    position_sigma_m: Positive
    velocity_sigma_m_s: Positive


class Thrust(Section):
    error_share: NonNegative = 0.0  # a lasting error, as a share of each reported change


class Beam(Section):
    """An antenna is heard only within this cone."""

    axis: Vector
    half_angle_rad: Annotated[Positive, Field(le=math.pi)] = math.pi / 2

    @model_validator(mode="after")
    def _check(self) -> Self:
        if not any(self.axis):
            raise ValueError("axis must be a direction, not [0, 0, 0]")
        return self


class Control(Section):
    least_distance_m: NonNegative = 0.0  # that the controllers keep between any two craft
    axes: Literal["free", "inertial", "orbit"] = "free"  # what the stations are held in; free holds their shape alone


class CraftControl(Section):
    """What a controller knows of its craft. No filter reads it."""

    station_m: Vector  # in `control.axes`, from any origin
    mass_kg: Positive
    inertia_kg_m2: Positive | tuple[Vector, Vector, Vector]
    thrust_n: Positive
    torque_n_m: Positive

    @property
    def inertia_matrix_kg_m2(self) -> Floats:
        inertia = self.inertia_kg_m2
        return np.array(inertia) if isinstance(inertia, tuple) else inertia * np.eye(3)

    @model_validator(mode="after")
    def _check(self) -> Self:
        matrix = self.inertia_matrix_kg_m2
        if not np.allclose(matrix, matrix.T) or np.linalg.eigvalsh(matrix)[0] <= 0:
            raise ValueError("inertia_kg_m2 must be symmetric, with every principal moment above 0")
        return self


def check_stations(stations_m: Mapping[str, Vector], least_distance_m: float) -> None:
    for (name, station_m), (other, other_m) in itertools.combinations(stations_m.items(), 2):
        if (distance_m := math.dist(station_m, other_m)) <= least_distance_m:
            raise ValueError(
                f"the stations of {name} and {other} are {distance_m:g} m apart; "
                f"they must be farther than control.least_distance_m, {least_distance_m:g} m"
            )


class Craft(Section):
    transmitters: tuple[Vector, ...] = ()
    receivers: tuple[Vector, ...] = ()
    satellite_antennas: tuple[Vector, ...] = ()
    transmitter_beams: tuple[Beam, ...] | None = None  # one for each antenna
    receiver_beams: tuple[Beam, ...] | None = None
    boresight: Vector | None = None
    line_biases_m: tuple[Number, ...] | None = None  # each receiver's known phase delay
    known: Known = Field(default_factory=Known)
    star_tracker: StarTracker | None = None
    gyro: Gyro | None = None
    thrust: Thrust | None = None
    navigation: Navigation | None = None
    control: CraftControl | None = None
    observations: Endpoint | None = None
    estimates: Endpoint | None = None
    commands: Endpoint | None = None
    actuators: Endpoint | None = None  # where its controller, if it has one, binds
    goals: Endpoint | None = None  # where `aff control` takes commands

    @property
    def satellite_axes(self) -> int:
        """The directions in which its satellite antennas lie apart: one shows heading and pitch, two the attitude."""
        places_m = np.reshape(self.satellite_antennas, (-1, 3))
        return int(np.linalg.matrix_rank(places_m - places_m[0], tol=_IN_LINE_M)) if len(places_m) > 1 else 0

    @property
    def has_attitude(self) -> bool:
        """False if it navigates by satellites, and nothing can give it a whole attitude."""
        known = all(getattr(self.known, key) is not None for key in POSE_KEYS[3:])
        return not self.satellite_antennas or self.star_tracker is not None or known or self.satellite_axes > 1

    @model_validator(mode="after")
    def _check(self) -> Self:
        if not self.transmitters and not self.receivers and not self.satellite_antennas:
            raise ValueError("has no antenna: give transmitters, receivers or both, or satellite_antennas")
        for role in ("transmitter", "receiver"):
            beams, count = getattr(self, f"{role}_beams"), len(getattr(self, f"{role}s"))
            if beams is not None and len(beams) != count:
                raise ValueError(f"{role}_beams needs a beam for each of the {count} {role}s")
        if self.line_biases_m is not None and len(self.line_biases_m) != len(self.receivers):
            raise ValueError(f"line_biases_m needs a value for each of the {len(self.receivers)} receivers")
        if self.boresight is not None and not any(self.boresight):
            raise ValueError("boresight must be a direction, not [0, 0, 0]")
        return self


class SimulatorEndpoints(Section):
    """Where a simulator, if there is one, binds. No filter connects to these."""

    truth: Endpoint | None = None
    commands: Endpoint | None = None


class Formation(Section):
    frame: Literal["array", "inertial", "earth"] = "array"
    orbit: Orbit | None = None
    signal: Signal = Field(default_factory=Signal)
    satellites: Satellites = Field(default_factory=Satellites)
    motion: Motion = Field(default_factory=Motion)
    integrity: Integrity = Field(default_factory=Integrity)
    control: Control = Field(default_factory=Control)
    simulator: SimulatorEndpoints = Field(default_factory=SimulatorEndpoints)
    craft: dict[Name, Craft]
    calibration: Calibration | None = None

    @model_validator(mode="before")
    @classmethod
    def _receivers_of_satellites(cls, table: Any) -> Any:
        """In the Earth's frame, where no craft transmits, the receivers can only be listening to satellites."""
        crafts = table.get("craft") if isinstance(table, dict) and table.get("frame") == "earth" else None
        if not isinstance(crafts, dict) or not all(isinstance(craft, dict) for craft in crafts.values()):
            return table
        if any(craft.get("transmitters") or craft.get("satellite_antennas") for craft in crafts.values()):
            return table
        moved = {n: c | {"satellite_antennas": c.get("receivers", ()), "receivers": ()} for n, c in crafts.items()}
        return table | {"craft": moved}

    @model_validator(mode="after")
    def _check(self) -> Self:
        if not 2 - self.has_satellites <= len(self.craft) <= MAX_CRAFT:
            raise ValueError(f"craft: a formation has 2 to {MAX_CRAFT} craft, not {len(self.craft)}")
        crafts = self.craft.values()
        channels = sum(len(a.receivers) * len(b.transmitters) for a in crafts for b in crafts if a is not b)
        channels *= 1 + len(self.signal.more_bands)
        if not 1 - self.has_satellites <= channels <= MAX_CHANNELS:
            raise ValueError(f"craft: the antennas make {channels} channels; a formation has 1 to {MAX_CHANNELS}")
        owners: dict[str, str] = {}
        for place, endpoint in self.endpoints().items():
            if owners.setdefault(endpoint, place) != place:
                raise ValueError(f"{place}: {endpoint} is already the endpoint of {owners[endpoint]}")
        for name, craft in self.craft.items():
            if self.signal.wind_up and craft.boresight is None:
                raise ValueError(f"craft.{name}.boresight: missing, and wind_up needs it as the antennas' axis")
        return self

    @model_validator(mode="after")
    def _check_frame(self) -> Self:
        if self.frame != "inertial" and self.orbit is not None:
            raise ValueError('orbit: needs frame = "inertial"')
        for name, craft in self.craft.items():
            if craft.navigation is not None and self.orbit is None:
                raise ValueError(f"craft.{name}.navigation: needs an [orbit] to start from")
            if craft.star_tracker is not None and self.frame != "inertial":
                raise ValueError(f'craft.{name}.star_tracker: needs frame = "inertial"')
            if craft.star_tracker is not None and any(getattr(craft.known, key) is not None for key in POSE_KEYS[3:]):
                raise ValueError(f"craft.{name}.known: an angle cannot be known as well as tracked; remove one of them")
        first = next(iter(self.craft.values())).known
        if self.frame != "array" and any(getattr(first, key) for key in POSE_KEYS[:3]):
            raise ValueError(f"craft.{self.names[0]}.known: the first craft is the {self.frame} frame's origin")
        return self

    @model_validator(mode="after")
    def _check_satellites(self) -> Self:
        if not self.has_satellites:
            if self.frame == "earth":
                raise ValueError('frame: "earth" needs satellite_antennas, since nothing else sees the Earth\'s axes')
            return self
        in_orbit = self.orbit is not None and self.orbit.central_body == "earth" and self.orbit.axes == "ICRF"
        if self.frame != "earth" and not in_orbit:
            raise ValueError(
                'frame: satellite_antennas need frame = "earth"; or "inertial", with an [orbit] round the Earth that '
                'has axes = "ICRF"'
            )
        if (count := sum(len(craft.satellite_antennas) for craft in self.craft.values())) > MAX_SATELLITE_ANTENNAS:
            raise ValueError(f"craft: a formation has at most {MAX_SATELLITE_ANTENNAS} satellite_antennas, not {count}")
        for name, craft in self.craft.items():
            if not craft.satellite_antennas:
                raise ValueError(f"craft.{name}.satellite_antennas: missing; if one craft has them, each needs one")
            if 0 < sum(getattr(craft.known, key) is not None for key in POSE_KEYS[3:]) < 3:
                raise ValueError(f"craft.{name}.known: with satellites, give all three angles or none")
            needs = [key for key in ("transmitters", "receivers", "gyro", "thrust", "control") if getattr(craft, key)]
            if needs and not craft.has_attitude:
                raise ValueError(
                    f"craft.{name}.{needs[0]}: needs the craft's attitude; give it a star_tracker, `known` angles, or "
                    "three satellite_antennas that are not in a line"
                )
        return self

    @model_validator(mode="after")
    def _check_control(self) -> Self:
        stations_m = {name: craft.control.station_m for name, craft in self.craft.items() if craft.control}
        if self.control.axes == "inertial" and self.frame != "inertial":
            raise ValueError('control.axes: "inertial" needs star trackers, and frame = "inertial"')
        if self.control.axes == "orbit" and self.orbit is None:
            raise ValueError('control.axes: "orbit" needs an [orbit]')
        check_stations(stations_m, self.control.least_distance_m)
        return self

    @model_validator(mode="after")
    def _check_calibration(self) -> Self:
        if self.calibration is None:
            return self
        if (mapped := len(self.calibration.more_bands)) > len(self.signal.more_bands):
            raise ValueError(f"calibration: it maps band {mapped + 1}, which [[signal.more_bands]] does not give")
        maps = self.calibration.of_each_band("range") + self.calibration.of_each_band("phase")
        for antenna in (antenna for error_map in maps if error_map is not None for antenna in error_map.antennas):
            if antenna.antenna > len(getattr(self.craft.get(antenna.craft), antenna.role + "s", ())):
                raise ValueError(
                    f"calibration: the formation has no {antenna.role} {antenna.antenna} on {antenna.craft!r}"
                )
        return self

    def endpoints(self) -> dict[str, str]:
        """Every endpoint given, by its dotted key."""
        places = {f"simulator.{role}": endpoint for role, endpoint in self.simulator}
        for name, craft in self.craft.items():
            places |= {f"craft.{name}.{role}": getattr(craft, role) for role in _ENDPOINT_KEYS}
        return {place: endpoint for place, endpoint in places.items() if endpoint is not None}

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(self.craft)

    def index(self, name: str) -> int:
        if name not in self.craft:
            raise InputError(f"no craft {name!r} in the formation; {suggestion(name, self.craft)}")
        return self.names.index(name)

    def endpoint(self, name: str, role: str) -> str:
        self.index(name)
        endpoint: str | None = getattr(self.craft[name], role)
        if endpoint is None:
            raise InputError(f"craft.{name}.{role}: missing from the formation file, and a live process needs it")
        return endpoint

    @property
    def has_satellites(self) -> bool:
        return any(craft.satellite_antennas for craft in self.craft.values())

    @property
    def has_known_poses(self) -> bool:
        return any(getattr(craft.known, key) is not None for craft in self.craft.values() for key in POSE_KEYS)

    @property
    def uses_array_frame(self) -> bool:
        return self.frame == "array" and not self.has_known_poses

    def crafts_with(self, aid: str) -> list[int]:
        return [index for index, craft in enumerate(self.craft.values()) if getattr(craft, aid) is not None]

    def fingerprint(self) -> str:
        """A digest of all that shapes the estimates; endpoints and control do not."""
        ignored: Any = {"simulator": True, "control": True, "craft": {"__all__": {*_ENDPOINT_KEYS, "control"}}}
        return hashlib.sha256(json.dumps(self.model_dump(exclude=ignored, exclude_defaults=True)).encode()).hexdigest()

    def known_values(self) -> list[Known]:
        """Each craft's known values, with those that the array frame and the reference clock imply."""
        known = [craft.known for craft in self.craft.values()]
        if self.uses_array_frame:
            for i in range(min(3, len(known))):
                known[i] = known[i].model_copy(update=dict.fromkeys(POSE_KEYS[i:3], 0.0))
        if self.frame != "array":
            known[0] = known[0].model_copy(update=dict.fromkeys(POSE_KEYS[:3], 0.0))
        if all(values.clock_m is None for values in known):
            known[0] = known[0].model_copy(update={"clock_m": 0.0})
        return known


def load_formation(path: str | Path, calibration: str | Path | None = None) -> Formation:
    """Read a formation file, with its own calibration or this one. Raises InputError, naming place and cause."""
    table = read_toml(Path(path))
    if calibration is not None:
        table["calibration"] = str(Path(calibration).absolute())
    return validate(Formation, with_calibration_read(table, Path(path).parent), path)


def with_calibration_read(table: dict[str, Any], folder: Path) -> dict[str, Any]:
    """`calibration` may name a file, relative to the folder. Its contents then take the name's place."""
    if not isinstance(table.get("calibration"), str):
        return table
    path = folder / table["calibration"]
    return table | {"calibration": validate(Calibration, read_toml(path), path).model_dump()}
