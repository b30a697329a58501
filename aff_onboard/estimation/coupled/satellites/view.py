"""The satellites as the antennas see them at one epoch: their directions, their delays and their weights."""

from dataclasses import dataclass

import numpy as np

from aff_onboard.arrays import Floats, Ints, Mask, largest
from aff_onboard.estimation.algebra.robust import column_medians, or_zero
from aff_onboard.estimation.coupled.satellites.antennas import Antennas
from aff_onboard.estimation.coupled.satellites.arcs import SatelliteArcs, nodes_of
from aff_onboard.estimation.coupled.satellites.errors import LastingErrors
from aff_onboard.estimation.coupled.satellites.place import OwnPlace
from aff_onboard.estimation.model import earth
from aff_onboard.estimation.model.kinematics import Kinematics
from aff_onboard.estimation.model.measurements.satellites import CYCLES, PLACE_ERROR, TROPOSPHERE
from aff_onboard.estimation.model.sky import Sky
from aff_onboard.satellites import BANDS, LIGHT_M_S, Sightings, channel_numbers, wavelengths_m
from aff_onboard.signals import Satellites

ARMS = "arms"  # with a craft's index: its antennas' axes in the frame, where its attitude is not known
WIDE_AXIS = 1e3
_WIDE_M = 1e5  # a clock's prior, or a satellite's error's: it says nothing, yet leaves a millimetre above rounding
_STRONG_DB_HZ = 45.0
_WET_PER_M = 2e-5  # sigma of the troposphere's change with height, about the standard atmosphere's


@dataclass(slots=True)
class View:
    """A row for each channel above the mask. Vectors are in the formation's frame."""

    sightings: Sightings
    channel: Ints
    signal: Ints  # its satellite and band
    antenna: Ints
    wavelength_m: Floats
    sine: Floats  # of the elevation
    satellite_m: Floats
    late_s: Floats
    direction: Floats  # from the satellite
    distance_m: Floats
    delay_m: Floats
    delay_gradient: Floats
    antenna_m: Floats  # where it was taken to be
    about_m: Floats  # for each craft
    height_m: Floats  # likewise

    def satellites_of(self, signals: set[int]) -> Ints:
        return np.array(list(signals), dtype=np.int64) // BANDS

    @property
    def cycles(self) -> Floats:
        """Each phase less the model."""
        return np.asarray(self.sightings["phase_cycles"] - (self.distance_m + self.delay_m) / self.wavelength_m)


def view_of(
    sightings: Sightings,
    antennas: Antennas,
    own: OwnPlace,
    pose: Kinematics,
    oriented: Mask,
    earth_from_frame: Floats | None,
    least_elevation_rad: float,
) -> View:
    turn = np.eye(3) if earth_from_frame is None else earth_from_frame
    (origin_m, origin_m_s), craft = np.ones((2, 3)) if own.motion is None else own.motion, sightings["craft"]
    antenna, offset_s = antennas.first[craft] + sightings["antenna"], or_zero(sightings["time_offset_s"])
    body_m = antennas.body_m * oriented[antennas.craft, None]
    placed_m = (pose.position_m[antennas.craft] + np.matvec(pose.array_from_body[antennas.craft], body_m)) @ turn.T
    up, height_m = earth.verticals(origin_m + placed_m)
    zenith_m, lapse = earth.zenith_delay_m(height_m)

    antenna_m = origin_m + placed_m[antenna] + origin_m_s * offset_s[:, None]
    satellite_m = earth.at_reception(sightings["satellite_m"], antenna_m)
    path_m = antenna_m - satellite_m
    distance_m = np.sqrt(np.vecdot(path_m, path_m))
    direction = path_m / distance_m[:, None]
    sine = -np.vecdot(direction, up[antenna])
    mapping = earth.troposphere_mapping(sine)
    delay_m = zenith_m[antenna] * mapping

    # A receiver samples when its own clock reads the tag, and its ranges show that clock to some nanoseconds.
    ahead_m = sightings["range_m"] - distance_m - delay_m
    clock_m = column_medians(np.where(antenna[:, None] == np.arange(antennas.count), ahead_m[:, None], np.nan))[0]
    late_s = offset_s - clock_m[antenna] / LIGHT_M_S
    moved_m = origin_m_s + own.acceleration_m_s2() * (late_s[:, None] / 2)
    if earth_from_frame is not None:  # and the Earth's axes turn against the baselines
        moved_m = moved_m - placed_m[antenna] @ earth.SPIN.T
    satellite_m = satellite_m - origin_m - moved_m * late_s[:, None]
    distance_m = distance_m + np.vecdot(direction, moved_m) * (late_s - offset_s)

    seen = np.flatnonzero((sine > np.sin(least_elevation_rad)) & np.isfinite(late_s))
    channel = channel_numbers(sightings)[seen]
    seen = seen[np.lexsort((channel, -sine[seen]))]  # the highest first, since the first make the tree
    antenna, gradient = antenna[seen], (up * lapse[:, None]) @ turn
    return View(
        sightings := sightings[seen],
        channel := channel_numbers(sightings),
        nodes_of(channel)[1],
        antenna,
        wavelengths_m(sightings),
        sine[seen],
        satellite_m[seen] @ turn,
        late_s[seen],
        direction[seen] @ turn,
        distance_m[seen],
        delay_m[seen] + clock_m[antenna],
        gradient[antenna] * mapping[seen, None],
        placed_m[antenna] @ turn,
        pose.position_m,
        height_m[antennas.first],
    )


@dataclass(slots=True)
class Shared:
    """The channels of a view whose signal more than one antenna has, with the same ephemeris."""

    rows: Ints
    signal: Ints  # each one's satellite and band
    by_signal: Floats  # 1 in a column for each

    @classmethod
    def of(cls, view: View) -> "Shared":
        signal, ephemeris = view.signal, or_zero(view.sightings["ephemeris"])
        alike = (signal[:, None] == signal) & (ephemeris[:, None] == ephemeris)
        rows = np.flatnonzero(alike.sum(axis=1) > 1)
        alike = alike[rows][:, rows]
        firsts = alike.argmax(axis=1) == np.arange(len(rows)) if len(rows) else rows
        return cls(rows, signal[rows], 1.0 * alike[:, firsts])


def sky_of(
    view: View,
    shared: Shared,
    arcs: SatelliteArcs,
    errors: LastingErrors,
    antennas: Antennas,
    own: OwnPlace,
    oriented: Mask,
    signals: Satellites,
    scales: Floats,
) -> Sky:
    """`scales` are the factors of `NoiseScales`."""
    rows, count = shared.rows, len(shared.rows)
    sighted, sine, antenna, direction = view.sightings[rows], view.sine[rows], view.antenna[rows], view.direction[rows]
    craft, wavelength_m, arc = sighted["craft"], view.wavelength_m[rows], arcs.find(view.channel[rows])
    phase_m = (sighted["phase_cycles"] - np.append(arcs.whole_cycles, np.nan)[arc]) * wavelength_m

    low = earth.elevation_factor(sine)
    factor = np.fmax(low, 10 ** ((_STRONG_DB_HZ - sighted["strength_db_hz"]) / 20) * EXPERIMENT["weak"])
    white_m = np.outer(scales[:2] * (signals.range_sigma_m, signals.phase_sigma_m), factor)
    stated_m = np.array([sighted["range_sigma_m"], sighted["phase_sigma_m"]])
    # An error that lasts has one size for all the antennas: their RMS.
    common = np.sqrt(
        shared.by_signal
        @ ((factor if EXPERIMENT["both"] else low) ** 2 @ shared.by_signal / shared.by_signal.sum(axis=0))
    )
    by_multipath = errors.contrasts[antenna] * common[:, None]
    range_m, lasting_m = scales[2:4] * (signals.range_correlated_sigma_m, signals.phase_correlated_sigma_m)

    # Each craft's atmosphere differs from the first craft's, by more the further it is.
    apart_m, is_own = np.sqrt(np.vecdot(view.about_m, view.about_m))[1:], craft[:, None] == np.arange(1, len(oriented))
    slant = (
        scales[4] * signals.ionosphere_gradient * earth.ionosphere_mapping(sine) * (wavelength_m / earth.BAND_1_M) ** 2
    )
    by_ionosphere = errors.ionosphere.partials(sighted["satellite"], is_own * apart_m * slant[:, None])
    wet_m = np.hypot(signals.troposphere_gradient * apart_m, _WET_PER_M * (view.height_m[1:] - view.height_m[0]))
    by_troposphere = is_own * (wet_m * (view.height_m.min() < earth.SPACE_M)) * earth.troposphere_mapping(sine)[:, None]

    # An error in the first craft's place tilts the lines of sight, and one in its velocity moves a late sample.
    (place_m, speed_m_s), about_m, late_s = own.sigmas, view.about_m[craft], view.late_s[rows]
    across_m = about_m - direction * np.vecdot(about_m, direction)[:, None]
    by_place = across_m * (place_m / view.distance_m[rows])[:, None]
    by_speed = direction * (speed_m_s * (late_s - late_s[:1]))[:, None]

    clock = nodes_of(view.channel[rows])[0]
    by_node = _WIDE_M * np.concatenate([clock[:, None] == np.unique(clock), shared.by_signal], axis=1)
    errors_now = {"range nodes": _of_ranges(by_node), "phase nodes": _of_phases(by_node)}
    if largest(np.abs(by_speed)) > 0.1 * signals.phase_sigma_m:
        errors_now["own speed"] = _of_both(by_speed)
    for index in np.flatnonzero(~oriented).tolist():
        if antennas.axes[index].size:
            by_axes = (
                antennas.along_m(index)[antenna][:, :, None]
                * (direction + view.delay_gradient[rows])[:, None]
                * WIDE_AXIS
            )
            errors_now[f"{ARMS} {index}"] = _of_both(by_axes.reshape(count, antennas.axes[index].size))
    return Sky(
        craft,
        antennas.body_m[antenna] * oriented[craft, None],
        view.satellite_m[rows],
        late_s,
        view.delay_m[rows],
        view.delay_gradient[rows],
        view.antenna_m[rows],
        np.concatenate([sighted["range_m"], phase_m]),
        np.where(np.isnan(stated_m), white_m, stated_m).ravel(),
        {
            errors.ranges.name: _of_ranges(errors.ranges.partials(shared.signal, by_multipath * range_m)),
            errors.phases.name: _of_phases(errors.phases.partials(shared.signal, by_multipath * lasting_m)),
            errors.ionosphere.name: np.concatenate([by_ionosphere, -by_ionosphere]),
            TROPOSPHERE: _of_both(by_troposphere),
            PLACE_ERROR: _of_both(by_place),
            CYCLES: _of_phases((arc[:, None] == np.flatnonzero(arcs.open)) * wavelength_m[:, None]),
        },
        errors_now,
    )


EXPERIMENT = {"weak": 0.0, "both": False}


def _of_ranges(partials: Floats) -> Floats:
    return np.concatenate([partials, np.zeros(partials.shape)])


def _of_phases(partials: Floats) -> Floats:
    return np.concatenate([np.zeros(partials.shape), partials])


def _of_both(partials: Floats) -> Floats:
    return np.concatenate([partials, partials])
