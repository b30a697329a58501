"""Real satellite receivers' files, with the formation file that the import writes.

usage: python -m benchmarks.receivers FOLDER [NAME...]   (docs/figures.md lists what the folder holds)
"""

import gzip
import sys
import tempfile
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import UTC, datetime
from itertools import pairwise
from pathlib import Path

import erfa
import numpy as np

from aff_ground.gnss.importing import import_files
from aff_ground.gnss.receivers import Receiver
from aff_ground.gnss.times import unix_of_gps
from aff_ground.offline.scoring import MOST_SIGMAS
from aff_ground.tables.local_axes import local_axes, local_fields, origin_of
from aff_ground.tables.observations import read_observations
from aff_ground.tables.poses import Poses
from aff_onboard import Epoch, Formation, load_formation, make_estimator
from aff_onboard.arrays import NS_PER_S, Floats
from benchmarks.rtklib import Rtklib
from benchmarks.timing import Figure, ratio, seconds_each

FILES = {  # the base, the rover and the ephemerides
    "one-metre": ("base.obs.gz", "rover.obs.gz", "base.nav.gz"),
    "38-metres": ("UPC20770.11o.gz", "UPC10770.11o.gz", "brdc0770.11n.gz"),
    "3-km": ("30400920.05o.gz", "07590920.05o.gz", "07590920.05n.gz"),
    "u-blox": ("base-20181004-1236.ubx.gz", "rover-20181004-1237.ubx.gz", None),
    "moving": ("3034265G.21O.gz", "SEPT265G.21O.gz", "SEPT2650.21P.gz"),
    "grace-a": ("graa0800.07o.gz", None, "brdc0800.07n.gz"),
}
STILL = ("one-metre", "38-metres", "3-km", "u-blox")
_U_BLOX_ENU_M = (-0.236, 0.227, 0.001)  # by RTKLIB
_WRONG_M = 0.19 / 4


def imported(folder: Path, formation: Formation | None = None) -> tuple[Formation, list[Epoch]]:
    """With a formation, the two receivers are its first craft's two antennas."""
    *logs, navigation = (name and folder / name for name in FILES[folder.name])
    receivers = [Receiver("A", 1), Receiver("B", 1) if formation is None else Receiver("A", 2)]
    files = {receiver: [log] for receiver, log in zip(receivers, logs, strict=True) if log}
    with tempfile.TemporaryDirectory() as name:
        import_files(files, [navigation] if navigation else [], out := Path(name), formation)
        formation = load_formation(out / "formation.toml")
        return formation, list(read_observations(out / "observations.csv", formation))


def solved(formation: Formation, epochs: list[Epoch]) -> Poses:
    estimator = make_estimator(formation)
    return Poses.of(formation.names, [estimator.step(epoch) for epoch in epochs])


def rtklib_on(folder: Path) -> Rtklib:
    return Rtklib(*(folder / str(name) for name in FILES[folder.name]))


def true_baseline_m(folder: Path, axes: Floats) -> Floats:
    """East, north and up. None of it is ours: it is a survey, or else RTKLIB's mean."""
    if folder.name == "u-blox":
        return np.array(_U_BLOX_ENU_M)
    if folder.name != "one-metre":
        return np.asarray(axes @ np.mean(list(rtklib_on(folder).fixes_m().values()), axis=0))
    latitude, longitude, height_m = np.array([np.loadtxt(folder / f"{n}_position.txt") for n in ("base", "rover")]).T
    base_m, rover_m = erfa.gd2gc(erfa.WGS84, np.radians(longitude), np.radians(latitude), height_m)
    return np.asarray(axes @ (rover_m - base_m))


@dataclass(frozen=True)
class Still:
    """Pooled over the starts. Epochs are those that both receivers logged; vectors are east, north and up."""

    first_fixes: list[float]
    fixed_share: float
    scatter_m: Floats  # about the mean
    offset_m: Floats  # of that mean from the truth
    ratio: Floats  # RMS of error ÷ sigma, about the mean, since the truths are good to millimetres only
    wrong: int
    unprotected: int


def still(folder: Path, starts: int = 10, most_epochs: int | None = None) -> Still:
    """The starts are spread over the first half of the data, and each runs to its end."""
    formation, epochs = imported(folder)
    first_fixes, rows = [], []
    for first in np.linspace(0, len(epochs) // 2, starts).astype(int).tolist():
        poses = solved(formation, part := epochs[first:][:most_epochs])
        both = np.array([len(set(epoch.satellites["craft"])) > 1 for epoch in part if epoch.satellites is not None])
        local, fixed = local_fields(poses.fields), poses.modes[:, 1] == "fixed"
        first_fixes.append(both[: fixed.argmax() + 1].sum() if fixed.any() else np.inf)
        columns = local["position_m"], local["position_sigma_m"], poses.fields["position_protection_m"]
        rows.append(np.column_stack([*(column[:, 1] for column in columns), fixed, both]))
    position_m, sigma_m, level_m, fixed, both = np.split(np.concatenate(rows), [3, 6, 7, 8], axis=1)
    fixed, both = fixed[:, 0] > 0, both[:, 0] > 0
    error_m = position_m - true_baseline_m(folder, local_axes(origin_of(poses.fields))[-1])
    offset_m = error_m[fixed].mean(axis=0)
    return Still(
        first_fixes,
        float(fixed[both].mean()),
        error_m[fixed].std(axis=0),
        offset_m,
        np.sqrt(np.mean(((error_m - offset_m) / sigma_m)[fixed] ** 2, axis=0)),
        int((np.abs(error_m) > np.maximum(_WRONG_M, MOST_SIGMAS * sigma_m))[fixed].any(axis=1).sum()),
        int((np.linalg.norm(error_m, axis=1) > level_m[:, 0]).sum()),
    )


def two_antennas(folder: Path) -> tuple[float, Floats, Floats, Floats]:
    """The share fixed; and of heading and pitch: the mean error, the scatter, and the scatter ÷ sigma."""
    length_m = float(np.linalg.norm(true_baseline_m(folder, np.eye(3))))
    craft = {"A": {"satellite_antennas": [[0, 0, 0], [length_m, 0, 0]]}}
    poses = solved(*imported(folder, Formation.model_validate({"frame": "earth", "craft": craft})))
    local, fixed = local_fields(poses.fields), poses.modes[:, 0] == "fixed"
    east, north, up = true_baseline_m(folder, local_axes(origin_of(poses.fields))[-1])
    error_rad = local["pointing_rad"][fixed, 0] - [np.arctan2(east, north) % (2 * np.pi), np.arcsin(up / length_m)]
    mean_rad, sigma_rad = error_rad.mean(axis=0), local["pointing_sigma_rad"][fixed, 0]
    return float(fixed.mean()), mean_rad, error_rad.std(axis=0), ((error_rad - mean_rad) / sigma_rad).std(axis=0)


def moving(folder: Path) -> tuple[float, float, Floats]:
    """It has no truth. Our share fixed; RTKLIB's; and how far apart the two are, where both are fixed."""
    poses, theirs = solved(*imported(folder)), rtklib_on(folder)
    fixes_m = {unix_of_gps(second * NS_PER_S): fix_m for second, fix_m in theirs.fixes_m().items()}
    fixed = poses.modes[:, 1] == "fixed"
    ours = zip(poses.time_ns[fixed].tolist(), poses.fields["position_m"][fixed, 1], strict=True)
    apart_m = [np.linalg.norm(ours_m - fixes_m[time_ns]) for time_ns, ours_m in ours if time_ns in fixes_m]
    return float(fixed.mean()), len(fixes_m) / len(theirs), np.array(apart_m)


def orbit_error_m(folder: Path) -> float:
    """RMS of the distance from the precise orbit, at that orbit's times."""
    poses, true_m = solved(*imported(folder)), {}
    lines = gzip.decompress(next(folder.glob("*.sp3.gz")).read_bytes()).decode().splitlines()
    for stamp, place in pairwise(lines):
        if stamp.startswith("* "):
            second = datetime(*map(int, stamp.split()[1:6]), tzinfo=UTC).timestamp() + float(stamp.split()[6])  # type: ignore[misc]
            true_m[unix_of_gps(round(second) * NS_PER_S)] = 1e3 * np.array(place.split()[1:4], dtype=float)
    ours = zip(poses.time_ns.tolist(), poses.fields["orbit"][:, 0, :3], strict=True)
    errors_m = np.array([ours_m - true_m[time_ns] for time_ns, ours_m in ours if time_ns in true_m])
    return float(np.sqrt(np.mean(np.sum(errors_m**2, axis=1))))


def speed(folder: Path) -> Figure:
    """Neither side reads files while it is timed."""
    (formation, epochs), theirs = imported(folder), rtklib_on(folder)

    def ours_s() -> float:
        estimator, rest = make_estimator(formation), iter(epochs)
        return seconds_each(lambda: estimator.step(next(rest)), len(epochs))

    def theirs_s() -> float:
        steps = theirs.steps()
        return seconds_each(lambda: next(steps), len(theirs))

    return ratio("an epoch ÷ RTKLIB's", ours_s, theirs_s, 10, count=5)


def _shown(values: Floats, scale: float = 1.0, digits: int = 1) -> str:
    return ", ".join(f"{value * scale:.{digits}f}" for value in values)


def lines(folder: Path) -> Iterator[str]:
    if folder.name in STILL:
        found = still(folder)
        yield f"first fix at epoch {np.median(found.first_fixes):g}, at worst {max(found.first_fixes):g}"
        yield f"{found.fixed_share:.1%} fixed; {found.wrong} wrong, {found.unprotected} unprotected"
        yield f"scatter {_shown(found.scatter_m, 1e3, 2)} mm; ÷ sigma {_shown(found.ratio, digits=2)}"
        yield f"mean less the truth {_shown(found.offset_m, 1e3)} mm"
    if folder.name == "one-metre":
        share, mean_rad, scatter_rad, ratios = two_antennas(folder)
        yield f"as two antennas: {share:.1%} fixed; heading and pitch off by {_shown(np.degrees(mean_rad), 1, 3)}°"
        yield f"their scatter {_shown(np.degrees(scatter_rad), 1, 3)}°; ÷ sigma {_shown(ratios, digits=2)}"
    if folder.name == "38-metres":
        yield f"{(figure := speed(folder)).name}: {figure.value:.1f} ({figure.detail})"
    if folder.name == "moving":
        ours, theirs, apart_m = moving(folder)
        yield f"{ours:.1%} fixed, RTKLIB {theirs:.1%}"
        yield f"at {len(apart_m)} epochs with both, apart by {_shown(np.percentile(apart_m, [50, 95, 100]), 1e3, 0)} mm"
    if folder.name == "grace-a":
        yield f"{orbit_error_m(folder):.2f} m RMS"


if __name__ == "__main__":
    for name in sys.argv[2:] or FILES:
        for line in lines(Path(sys.argv[1]) / name):
            print(f"{name}: {line}", flush=True)
