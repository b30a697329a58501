"""`aff ccsds export`: an OEM and an AEM for each craft."""

import logging
from pathlib import Path

import numpy as np
from pydantic import TypeAdapter, ValidationError
from scipy.interpolate import make_interp_spline

from aff_ground.exchange.ccsds import dates, writing
from aff_ground.exchange.ccsds.placing import placing
from aff_ground.exchange.flights import Source, true_orbit
from aff_ground.offline.antenna_lines import antenna_lines
from aff_ground.recording.folder import require_folder
from aff_ground.tables.destination import write_file
from aff_ground.tables.poses import Poses
from aff_onboard.arrays import NS_PER_S, Floats, Ints, Mask
from aff_onboard.epoch import MAX_TIME_NS
from aff_onboard.errors import InputError
from aff_onboard.estimate import covariances_of
from aff_onboard.estimation.model import orbit_error
from aff_onboard.formation import Formation, Name
from aff_onboard.orbit import Orbit

_LEVELLED = "The turn about the line of its antennas is not measured; it is taken as level."

log = logging.getLogger(__name__)


def export_messages(
    source: Source,
    folder: Path,
    *,
    truth: bool = False,
    relative: bool = False,
    center: str | None = None,
    frame: str | None = None,
    zero_ns: int | None = None,
) -> list[Path]:
    """The estimates if there are any, unless `truth`. `zero_ns` is the Unix time of the source's time 0."""
    require_folder(folder)
    if (track := source.truth if truth else source.estimates or source.truth) is None:
        raise InputError(f"{source.path}: holds no truth; leave out --truth for its estimates")
    poses, estimated = track.poses, track is source.estimates
    paths = _replaceable(folder, poses.names)
    states, derived = _states(poses)
    orbit = None if relative or source.is_trajectory else track.orbit if estimated else true_orbit(source)
    if relative and not estimated:
        states = states - states[:, :1]
    elif orbit is not None:
        states = states + orbit.reshape(-1, 1, 6)
    elif not relative and not source.is_trajectory and source.has_own_place:
        log.warning("%s does not hold the first craft's orbit at each epoch; a recording does", source.path)
    if not np.isfinite(states).all(axis=2).any():
        raise InputError(
            f"{source.path}: no craft has a position and a velocity at any epoch, so there is no ephemeris"
        )
    placed = placing(source, poses, states, orbit is not None, center, frame)
    if zero_ns and source.has_satellites:
        raise InputError("--epoch: with satellites, the times are Unix time already")
    system, labels, notes = _dated(poses.time_ns, zero_ns, source.formation)
    notes = [f"These are {'estimates' if estimated else 'true or given values'}.", *placed.notes, *notes]
    covariance, orbit_notes = _covariance(source, poses, orbit) if estimated else (None, [])
    orbit_notes += ["The source has no velocities; these are of a spline through its positions."] * derived

    texts = {}
    for craft, name in enumerate(poses.names):
        meta = writing.Metadata(name, placed.center, placed.frame, system, labels)
        quaternion, rate = (poses.fields[key][:, craft] for key in ("quaternion_xyzw", "angular_rate_rad_s"))
        present = _present(poses, craft, estimated)
        levelled = [_LEVELLED] * (estimated and craft in antenna_lines(source.formation))
        if stretches := _stretches(np.isfinite(states[:, craft].sum(axis=1)), present):
            own = None if covariance is None or not np.nan_to_num(covariance[:, craft]).any() else covariance[:, craft]
            texts[paths[name, "oem"]] = writing.oem(meta, stretches, states[:, craft], own, notes + orbit_notes)
        if stretches := _stretches(np.isfinite(quaternion.sum(axis=1)), present):
            texts[paths[name, "aem"]] = writing.aem(meta, stretches, quaternion, rate, notes + levelled)
    for (name, suffix), path in paths.items():
        if path not in texts:
            log.warning(
                "%s has no %s at any epoch, and so no %s", name, "state" if suffix == "oem" else "attitude", path
            )
    for path, text in texts.items():
        write_file(path, text)
    if stale := sorted(path.name for path in folder.glob("*.[oa]em") if path not in texts):
        log.warning("%s also holds %s, which are not of this export", folder, ", ".join(stale))
    return list(texts)


def _replaceable(folder: Path, names: tuple[str, ...]) -> dict[tuple[str, str], Path]:
    for name in names:
        try:
            TypeAdapter(Name).validate_python(name)
        except ValidationError:
            rule = "use up to 32 letters, digits, spaces, '_', '.' or '-'"
            raise InputError(f"{name!r} is no craft name, and cannot name a file: {rule}") from None
    paths = {(name, suffix): folder / f"{name}.{suffix}" for name in names for suffix in ("oem", "aem")}
    for path in paths.values():
        writing.MESSAGE.require_replaceable(path)
    return paths


def _states(poses: Poses) -> tuple[Floats, bool]:
    """(epoch, craft, 6), and whether velocities had to be derived: an OEM cannot be without them."""
    states = np.concatenate([poses.fields["position_m"], poses.fields["velocity_m_s"]], axis=2)
    lacking = np.flatnonzero(np.isnan(states[:, :, 3:]).all(axis=(0, 2)) & np.isfinite(states[:, :, 0]).any(axis=0))
    for craft in lacking.tolist():
        for rows in _stretches(
            np.isfinite(states[:, craft, :3].sum(axis=1)), _present(poses, craft, bool((poses.modes != "").any()))
        ):
            if len(rows) > 1:
                time_s, place_m = (poses.time_ns[rows] - poses.time_ns[rows[0]]) / NS_PER_S, states[rows, craft, :3]
                states[rows, craft, 3:] = make_interp_spline(time_s, place_m - place_m[0], min(5, len(rows) - 1))(
                    time_s, 1
                )
    return states, bool(len(lacking))


def _present(poses: Poses, craft: int, estimated: bool) -> Mask:
    """In a table, a craft need not have a row at every other's time."""
    return np.asarray(
        poses.modes[:, craft] != "" if estimated else np.isfinite(poses.fields["position_m"][:, craft, 0])
    )


def _stretches(known: Mask, present: Mask) -> list[Ints]:
    """A row with no solution ends a segment, so that no tool interpolates across it."""
    rows = np.flatnonzero(present)
    parts = np.split(rows, np.flatnonzero(np.diff(known[rows])) + 1)
    return [part for part in parts if len(part) and known[part[0]]]


def _dated(time_ns: Ints, zero_ns: int | None, formation: Formation | None) -> tuple[str, list[str], list[str]]:
    if zero_ns and formation and formation.orbit and formation.orbit.axes:
        raise InputError('--epoch: with orbit.axes = "ICRF", the times are Unix time already')
    unix_ns = [own_ns + (zero_ns or 0) for own_ns in time_ns.tolist()]
    if max(abs(unix_ns[0]), abs(unix_ns[-1])) > MAX_TIME_NS:
        raise InputError("--epoch: puts the flight beyond the year 2260; are its times Unix time already?")
    leap_ns, notes = dates.leap_seconds_ns(unix_ns[0]), []
    if unix_ns[0] < dates.FIRST_UTC_NS <= unix_ns[-1]:
        raise InputError("the times run from before 1972 to after it, when UTC began to leap; date them with --epoch")
    if not leap_ns:
        notes.append("The source's times are not dates: its time 0 is written as 1970-01-01, unless --epoch dates it.")
    elif dates.leap_seconds_ns(unix_ns[-1]) != leap_ns:
        notes.append("A leap second falls within the flight, whose times are taken to run evenly through it.")
    for note in notes:
        log.warning("%s", note)
    return "UTC" if leap_ns else "TAI", [dates.written(own_ns + leap_ns) for own_ns in unix_ns], notes


def _covariance(source: Source, poses: Poses, orbit: Floats | None) -> tuple[Floats | None, list[str]]:
    """(epoch, craft, 6, 6), of the states as they are written."""
    sigma = np.concatenate([poses.fields["position_sigma_m"], poses.fields["velocity_sigma_m_s"]], axis=2)
    if not np.isfinite(sigma).all(axis=2).any():
        return None, []
    if orbit is not None and source.has_satellites:
        note = (
            "There are no covariances: every craft shares the error of the first one's own place, which is some metres "
            "and is not published. --relative gives the covariances between them."
        )
        log.warning("%s", note)
        return None, [note]
    covariance, correlations = sigma[..., None] ** 2 * np.eye(6), poses.fields["position_correlation"]
    covariance[..., :3, :3] = covariances_of(sigma[..., :3], np.nan_to_num(correlations))
    lacking = "with the velocity" if np.isfinite(correlations).any() else "between axes"
    notes = [
        f"The covariances have the filter's variances. Correlations {lacking} are not known, and are written as 0."
    ]
    if orbit is not None and source.formation and source.formation.orbit:
        covariance += _orbit_covariance(source.formation.orbit, poses.time_ns, orbit)[:, None]
        notes.append(
            "They also hold the uncertainty of the formation file's orbit, before any navigation fix. All the craft "
            "share that error; --relative gives the covariances between them."
        )
    for note in notes:
        log.warning("%s", note)
    return covariance, notes


def _orbit_covariance(filed: Orbit, time_ns: Ints, orbit: Floats) -> Floats:
    """The filter does not publish its own, so this is the prior that it would start from at each epoch."""
    covariance = np.full((len(orbit), 6, 6), np.nan)
    for row in np.flatnonzero(np.isfinite(orbit).all(axis=(1, 2))):
        age_s = (int(time_ns[row]) - filed.time_ns) / NS_PER_S
        root = orbit_error.aged(filed.body, orbit[row], age_s, filed.sigmas, filed.states_its_sigmas)
        root = orbit_error.inertial_from_error(orbit[row]) @ root
        covariance[row] = root @ root.T
    return covariance
