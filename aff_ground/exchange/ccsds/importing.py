"""`aff ccsds import`: every craft's orbit and attitude, at the same times, as a trajectory table."""

import itertools
import logging
import re
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path

import numpy as np
from pydantic import TypeAdapter, ValidationError
from scipy.spatial.transform import Rotation

from aff_ground.exchange.ccsds import attitudes, orbits
from aff_ground.exchange.ccsds.arcs import Arc, Samples, arcs_of
from aff_ground.exchange.ccsds.dates import Dates, unix_offset_ns, written
from aff_ground.exchange.ccsds.frames import FORMATION_AXES, axes_of, common_axes
from aff_ground.exchange.ccsds.kvn import Segment, normalised, read_segments
from aff_ground.exchange.flights import LABELS
from aff_ground.tables.kinds import Kind
from aff_ground.tables.poses import COLUMNS
from aff_ground.tables.writer import TableWriter, cells_of
from aff_onboard.arrays import NS_PER_S, Floats, Ints
from aff_onboard.errors import InputError, suggestion
from aff_onboard.formation import Name
from simulator.tables.cells import format_time
from simulator.tables.trajectory import ROUNDING
from simulator.tables.unrounding import FINEST

MAX_ROWS = 4_000_000
_START = ("time_s", "craft", *COLUMNS["position_m"], *COLUMNS["velocity_m_s"], *COLUMNS["quaternion_xyzw"])
_IMPULSE_M_S, _HALF_IMPULSE_NS = 1e-6, NS_PER_S // 2
_LONG_GAP = 2.5  # times the longest step of the segments on either side

log = logging.getLogger(__name__)


def _is_imported(path: Path) -> bool:
    with path.open("rb") as file:
        header = file.readline(1024).decode(errors="replace")
    return header.startswith(",".join(_START)) and header.endswith(",".join(LABELS) + "\n")


TRAJECTORY = Kind("a trajectory table", _is_imported)


def import_messages(paths: Sequence[Path], out: Path, renamed: Mapping[str, str]) -> str:
    """Returns a line that says what was written. Raises InputError before anything is."""
    segments = sorted((s for path in paths for s in read_segments(path)), key=lambda segment: segment.kind != "OEM")
    dates = Dates(segments)
    keywords = ["REF_FRAME" if s.kind == "OEM" else attitudes.sides_of(s)[1] for s in segments]
    named = [(s, keyword, axes_of(s, keyword, dates)) for s, keyword in zip(segments, keywords, strict=True)]
    target, names = common_axes(named), _names(segments, renamed)
    arcs: dict[tuple[str, str], list[Arc]] = {}
    for (segment, _, axes), name in zip(named, names, strict=True):
        read = orbits.read_states if segment.kind == "OEM" else attitudes.read_attitudes
        own_ns = dates.of_rows(segment)
        arcs.setdefault((name, segment.kind), []).extend(
            arcs_of(segment, own_ns, read(segment, own_ns, axes, target), dates)
        )
    _require_orbits(arcs)
    center = _center(segments)
    for own in arcs.values():
        own.sort(key=lambda arc: (arc.first_ns, arc.last_ns))

    time_ns, crafts = _common_times(arcs), list(dict.fromkeys(names))
    if len(time_ns) * len(crafts) > MAX_ROWS:
        raise InputError(f"the table would have {len(time_ns) * len(crafts)} rows, and the limit is {MAX_ROWS}")
    states = [_sampled(arcs[name, "OEM"], time_ns, orbits.states_at, _apart_m) for name in crafts]
    turns = [_attitudes(name, arcs.get((name, "AEM")), time_ns) for name in crafts]
    offset_ns = unix_offset_ns(int(time_ns[0]))
    _write(out, crafts, time_ns - offset_ns, states, turns, f"{center},{target.name}")
    if unix_offset_ns(int(time_ns[-1])) != offset_ns:
        log.warning("a leap second falls within these files; time_s runs evenly through it, and so leaves Unix time")
    if target.name == FORMATION_AXES:
        log.warning("%s are a formation's own axes, which may turn; a scenario flies them as inertial", FORMATION_AXES)
    span = f"{len(time_ns)} times from {written(int(time_ns[0]))} to {written(int(time_ns[-1]))}"
    return f"{out}: {', '.join(crafts)} at {span}, from {center} in {target.name} axes"


def _names(segments: Sequence[Segment], renamed: Mapping[str, str]) -> list[str]:
    """Each segment's craft. Orbits come first, and an attitude's name may be spelled otherwise than its orbit's."""
    given = [segment.text("OBJECT_NAME") for segment in segments]
    for old in renamed.keys() - set(given):
        raise InputError(f"--name: no file has the OBJECT_NAME {old!r}; {suggestion(old, dict.fromkeys(given))}")
    orbiting = {name for name, segment in zip(given, segments, strict=True) if segment.kind == "OEM"}
    spelled, names, bodies = {normalised(name): name for name in sorted(orbiting)}, [], dict[str, str]()
    for segment, text in zip(segments, given, strict=True):
        own = text if text in orbiting or text in renamed else spelled.get(normalised(text), text)
        try:
            names.append(name := TypeAdapter(Name).validate_python(renamed.get(own, own)))
        except ValidationError:
            rule = "a craft's name has up to 32 letters, digits, spaces, '_', '.' or '-'"
            raise segment.error("OBJECT_NAME", f"{rule}; give it one with --name '{text[:60]}=A'") from None
        if segment.kind == "AEM":
            body = segment.word(keyword := attitudes.sides_of(segment)[0])
            if bodies.setdefault(name, body) != body:
                raise segment.error(
                    keyword, f"another segment of {name} has {bodies[name]}; a craft has one body frame"
                )
    return names


def _require_orbits(arcs: Mapping[tuple[str, str], list[Arc]]) -> None:
    orbiting = [name for name, kind in arcs if kind == "OEM"]
    for (name, _), own in arcs.items():
        if name not in orbiting:
            others = f", or match it by --name to one of {', '.join(orbiting)}" if orbiting else ""
            raise InputError(
                f"{own[0].segment.path}: {name} has an attitude but no orbit; give its OEM as well{others}"
            )


def _center(segments: Sequence[Segment]) -> str:
    first = segments[0]
    for segment in segments:
        if segment.kind == "OEM" and segment.word("CENTER_NAME") != first.word("CENTER_NAME"):
            cause = f"{first.place} has {first.text('CENTER_NAME')}, and aff has no ephemeris to join two centres"
            raise segment.error("CENTER_NAME", f"{cause}; write all the orbits from one")
    return " ".join(re.findall(r"\w[\w.-]*", first.text("CENTER_NAME")))[:64]  # no spreadsheet takes it for a formula


def _common_times(arcs: Mapping[tuple[str, str], list[Arc]]) -> Ints:
    """Every line's time at which all the craft have both a position and an attitude."""
    time_ns = np.unique(np.concatenate([arc.time_ns[arc.covers(arc.time_ns)] for own in arcs.values() for arc in own]))
    if not len(time_ns):
        raise InputError(
            f"{next(iter(arcs.values()))[0].segment.path}: no line of any segment lies between its USEABLE_START_TIME "
            "and USEABLE_STOP_TIME; write lines more often, or remove those keywords"
        )
    for (name, kind), own in arcs.items():
        for before, after in itertools.pairwise(own):
            if kind == "OEM" and before.last_ns == after.first_ns:
                time_ns = _with_impulse(time_ns, name, before, after)
    kept = np.all([np.any([arc.covers(time_ns) for arc in own], axis=0) for own in arcs.values()], axis=0)
    if kept.sum() < 2:
        spans = (
            f"{name}'s {kind} runs from {written(own[0].first_ns)} to {written(max(arc.last_ns for arc in own))}"
            for (name, kind), own in arcs.items()
        )
        raise InputError(f"the files share fewer than two times, and motion needs more: {'; '.join(spans)}")
    if not kept.all():
        log.warning(
            "left out %d of %d times, at which some craft has no position or no attitude", (~kept).sum(), len(kept)
        )
    for (name, kind), own in arcs.items():
        for before, after in itertools.pairwise(own):
            step_ns = max(np.diff(arc.time_ns).max(initial=0) for arc in (before, after))
            if after.first_ns - before.last_ns > _LONG_GAP * step_ns:
                ends = written(before.last_ns), written(after.first_ns)
                log.warning("%s's %s has nothing from %s to %s; fly only one side of that", name, kind, *ends)
    return np.asarray(time_ns[kept])


def _with_impulse(time_ns: Ints, name: str, before: Arc, after: Arc) -> Ints:
    """A table has one velocity at a time, so a jump becomes a short burn between two rows, one from each arc."""
    at_ns = after.first_ns
    old, new = (orbits.states_at(arc, np.array([at_ns])) for arc in (before, after))
    _require_agreement(before, after, np.array([at_ns]), _apart_m(old, new))
    room_ns = min(at_ns - before.first_ns, after.last_ns - at_ns)
    if not room_ns or np.abs(new.rates - old.rates).max() <= _IMPULSE_M_S + old.steps[0, 1] + new.steps[0, 1]:
        return time_ns
    half_ns = max(1, min(_HALF_IMPULSE_NS, room_ns // 2))
    size_m_s = np.linalg.norm(new.rates - old.rates)
    log.info("%s's impulse of %.3g m/s at %s becomes a burn of %g s", name, size_m_s, written(at_ns), 2e-9 * half_ns)
    return np.union1d(time_ns[np.abs(time_ns - at_ns) >= half_ns], [at_ns - half_ns, at_ns + half_ns])


def _sampled(
    arcs: Sequence[Arc], time_ns: Ints, at: Callable[[Arc, Ints], Samples], apart: Callable[[Samples, Samples], Floats]
) -> Samples:
    count, width = len(time_ns), arcs[0].samples.values.shape[1]
    values, rates, steps = np.empty((count, width)), np.empty((count, 3)), np.empty((count, 2))
    source, as_written = np.full(count, -1), True
    for index, arc in enumerate(arcs):
        rows = np.flatnonzero(arc.covers(time_ns))
        for earlier in set(source[rows].tolist()) - {-1}:
            both_ns = time_ns[rows[source[rows] == earlier]]
            _require_agreement(arcs[earlier], arc, both_ns, apart(at(arcs[earlier], both_ns), at(arc, both_ns)))
        own = at(arc, time_ns[rows])
        values[rows], rates[rows], steps[rows], source[rows] = own.values, own.rates, own.steps, index
        as_written &= own.as_written
    return Samples(values, rates * np.nan if np.isnan(rates).any() else rates, steps, as_written)


def _apart_m(one: Samples, other: Samples) -> Floats:
    """0 where they are near enough to be one motion."""
    apart_m = np.linalg.norm(one.values - other.values, axis=1)
    return np.where(apart_m > orbits.WORST_M + one.steps[:, 0] + other.steps[:, 0], apart_m, 0)


def _apart_rad(one: Samples, other: Samples) -> Floats:
    apart_rad = (Rotation.from_quat(one.values).inv() * Rotation.from_quat(other.values)).magnitude()
    return np.where(apart_rad > attitudes.WORST_RAD + one.steps[:, 0] + other.steps[:, 0], apart_rad, 0)


def _require_agreement(one: Arc, other: Arc, time_ns: Ints, apart: Floats) -> None:
    for row in np.flatnonzero(apart)[:1]:
        size = f"{apart[row]:.3g} {'m' if one.segment.kind == 'OEM' else 'rad'}"
        rival = "itself" if one.segment is other.segment else f"the one at {one.segment.place}"
        raise InputError(
            f"{other.segment.place}: at {written(int(time_ns[row]))} this segment differs by {size} from {rival}, and "
            "no craft can fly both; keep one, or if they are two craft, give each its own OBJECT_NAME"
        )


def _attitudes(name: str, arcs: Sequence[Arc] | None, time_ns: Ints) -> Samples:
    if arcs is not None:
        return _sampled(arcs, time_ns, attitudes.attitudes_at, _apart_rad)
    log.warning("%s has no AEM, so its body axes are held along the frame's; give its AEM for its real attitude", name)
    count = len(time_ns)
    return Samples(np.tile([0.0, 0.0, 0.0, 1.0], (count, 1)), np.full((count, 3), np.nan), np.zeros((count, 2)), True)


def _write(
    out: Path, names: list[str], time_ns: Ints, states: list[Samples], turns: list[Samples], labels: str
) -> None:
    columns = list(_START)
    parts = [[state.values, state.rates, turn.values] for state, turn in zip(states, turns, strict=True)]
    if not all(np.isnan(turn.rates).any() for turn in turns):
        columns += COLUMNS["angular_rate_rad_s"]
        parts = [[*own, turn.rates] for own, turn in zip(parts, turns, strict=True)]
    for group, headings in ((states, ROUNDING[:2]), (turns, ROUNDING[2:])):
        if any(
            not own.as_written and (np.median(own.steps, axis=0) > [1.5 * FINEST, 0.15 * FINEST]).any() for own in group
        ):
            columns += headings
            parts = [[*own, samples.steps] for own, samples in zip(parts, group, strict=True)]
    with TableWriter(out, [*columns, *LABELS]) as table:
        for first in range(0, len(time_ns), 4096):
            block = slice(first, first + 4096)
            cells = [cells_of(np.hstack([part[block] for part in own])) for own in parts]
            table.write_lines(
                f"{time_s},{name},{own[row]},{labels}"
                for row, time_s in enumerate(map(format_time, time_ns[block].tolist()))
                for name, own in zip(names, cells, strict=True)
            )
