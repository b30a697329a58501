"""Learning a calibration from a run with truth: a robust ridge regression, its smoothness chosen on held-out time."""

import itertools
from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse
from scipy.linalg import cho_factor, cho_solve
from scipy.spatial.transform import Rotation

from aff_ground.tables.poses import SAME_TIME_NS, Poses
from aff_onboard.arrays import Floats, Ints
from aff_onboard.calibration import AntennaMap, BandMaps, Calibration, ErrorMap
from aff_onboard.epoch import Epoch
from aff_onboard.errors import InputError
from aff_onboard.estimation.algebra.robust import SIGMAS_PER_MEDIAN
from aff_onboard.estimation.model.declarations import PHASE, RANGE
from aff_onboard.estimation.model.geometry import Geometry
from aff_onboard.estimation.model.kinematics import Kinematics
from aff_onboard.estimation.model.model import Model
from aff_onboard.formation import Formation

MAX_MEASUREMENTS = 100_000  # on each band: a longer run is thinned
_LEAST_EPOCHS = 20
_WIDTHS_RAD = (0.8, 0.5, 0.3, 0.2)
_RIDGES = (100.0, 30.0, 10.0, 3.0, 1.0, 0.1, 1e-2, 1e-3, 1e-4)
_FOLDS, _STRETCHES = 4, 12
_MAX_WEIGHTS = 3000


@dataclass(frozen=True, slots=True)
class MapFit:
    kind: str
    count: int
    width_rad: float
    before_m: float  # robust sigma of the errors
    after_m: float  # the same, on stretches of the run that the map had not seen
    band: int = 1


@dataclass(frozen=True, slots=True)
class _Samples:
    error_m: Floats
    channel: Ints
    outward_body: Floats  # (end, sample, 3)
    fold: Ints
    arc: Ints | None  # for phases: samples that share an unknown constant


def calibrate(formation: Formation, epochs: Iterable[Epoch], truth: Poses) -> tuple[Calibration, list[MapFit]]:
    model = Model(formation.model_copy(update={"calibration": None}))
    geometry = model.geometry
    error_m, outward_body, arcs = _errors(model, epochs, truth)
    stretch = np.arange(len(error_m)) * _STRETCHES // len(error_m)
    wavelengths_m = formation.signal.of_each_band("wavelength_m")
    maps, fits = [dict[str, ErrorMap]() for _ in wavelengths_m], []
    for band, (row, kind) in itertools.product(range(len(maps)), enumerate(("range", "phase"))):
        epoch, channel = np.nonzero(np.isfinite(error_m[:, row]) & (geometry.channels.band == band))
        if len(np.unique(epoch)) >= _LEAST_EPOCHS:
            values_m, arc = error_m[epoch, row, channel], None
            if kind == "phase":
                arc = np.unique(
                    arcs[epoch, channel] * len(geometry.channels) + geometry.channels.link[channel], return_inverse=True
                )[1]
                values_m = _fractional(values_m, arc, wavelengths_m[band])
            samples = _Samples(
                values_m, channel, outward_body[epoch, :, channel].swapaxes(0, 1), stretch[epoch] % _FOLDS, arc
            )
            maps[band][kind], fit = _learn(geometry, samples, kind)
            fits.append(replace(fit, band=band + 1))
    return Calibration(format=1, **maps[0], more_bands=tuple(BandMaps(**each) for each in maps[1:])), fits


def _errors(model: Model, epochs: Iterable[Epoch], truth: Poses) -> tuple[Floats, Floats, Ints]:
    """By epoch: measurements less their true values, each end's view of the other, and each link's relocks."""
    channels, truth = model.channels, truth.at(np.unique(truth.time_ns))
    stride = -(-len(truth) * len(channels) // (MAX_MEASUREMENTS * channels.band_count))
    relocks, carried, kept = np.zeros(len(channels), dtype=np.int64), model.carried(None), []
    known_clock_m = np.array([known.clock_m for known in model.formation.known_values()], dtype=float)
    for epoch in epochs:
        # While one channel of a link keeps lock, the others can come back only on whole cycles.
        steady = np.bincount(channels.link, np.isfinite(epoch.phase_cycles) & ~epoch.lock_lost)
        relocks = relocks + ((steady == 0) & (np.bincount(channels.link, epoch.lock_lost) > 0))[channels.link]
        row = int(truth.time_ns.searchsorted(epoch.time_ns - SAME_TIME_NS))
        if row % stride or row == len(truth) or truth.time_ns[row] > epoch.time_ns + SAME_TIME_NS:
            continue
        true = truth.truth(row)
        clock_m = np.where(np.isnan(true.clock_m), known_clock_m, true.clock_m)
        if not np.isfinite([*true.position_m.ravel(), *true.quaternion_xyzw.ravel(), *clock_m]).all():
            continue
        attitude = Rotation.from_quat(true.quaternion_xyzw).as_matrix()
        rates = np.nan_to_num(np.hstack([true.velocity_m_s, np.matvec(attitude, true.angular_rate_rad_s)]))
        pose = Kinematics(np.hstack([true.position_m, np.zeros_like(true.position_m)]), rates, attitude)
        # Truth has no Euler angles to carry a pose with known ones to its sampling instants.
        sampled = replace(epoch, time_offset_s=None) if model.freedom.any_euler else epoch
        point = model.point(sampled, replace(model.state(pose, clock_m), carried=carried))
        rows, carried, direction = model.linearise(point), model.carried(point), point.paths.direction
        outward_body = np.vecmat(np.stack([-direction, direction]), attitude[model.geometry.ends])
        kept.append(((rows[RANGE].residual, rows[PHASE].residual), outward_body, relocks))
    if len(kept) < _LEAST_EPOCHS:
        raise InputError(
            f"only {len(kept)} epochs have a true pose and clock at their time_s (within {SAME_TIME_NS // 1000} µs); "
            f"a calibration needs {_LEAST_EPOCHS}"
        )
    errors_m, outward_body, arcs = map(np.array, zip(*kept, strict=True))
    return errors_m, outward_body, arcs


def _fractional(error_m: Floats, arc: Ints, wavelength_m: float) -> Floats:
    """Within half a cycle of each arc's mean, which takes out integers and slips alike."""
    turn = np.exp(2j * np.pi * (error_m / wavelength_m % 1))
    mean = np.bincount(arc, turn.real) + 1j * np.bincount(arc, turn.imag)
    fractional_m: Floats = np.angle(turn * mean[arc].conj()) * wavelength_m / (2 * np.pi)
    return fractional_m


def _learn(geometry: Geometry, samples: _Samples, kind: str) -> tuple[ErrorMap, MapFit]:
    before_m = _robust_sigma(samples.error_m)
    trials: list[tuple[float, float, float, list[AntennaMap], Floats]] = []
    for width_rad in _WIDTHS_RAD:
        antennas, design = _design(geometry, samples, width_rad)
        if trials and design.shape[1] > _MAX_WEIGHTS:
            break
        ridged = np.arange(design.shape[1]) < sum(len(antenna.directions) for antenna in antennas)
        trust = np.ones(len(samples.error_m))
        for _ in range(3):  # Cauchy weights, so that outliers teach it nothing
            weights_m = _ridge(*_normal(design, samples.error_m, trust), ridged, 1.0)
            left_m = samples.error_m - design @ weights_m
            trust = 1 / (1 + (left_m / (2.4 * _robust_sigma(left_m))) ** 2)
        folds = [_normal(design, samples.error_m, trust * (samples.fold == fold)) for fold in range(_FOLDS)]
        matrix, vector = (np.sum(parts, axis=0) for parts in zip(*folds, strict=True))
        best: tuple[float, float, float] | None = None
        for ridge in _RIDGES:
            left_m = samples.error_m.copy()
            for fold, (held_matrix, held_vector) in enumerate(folds):
                left_m -= (samples.fold == fold) * (
                    design @ _ridge(matrix - held_matrix, vector - held_vector, ridged, ridge)
                )
            loss = float(np.minimum(np.abs(left_m), 3 * before_m).mean())
            if best is not None and loss > best[0]:
                break
            best = (loss, ridge, _robust_sigma(left_m))
        assert best is not None
        trials.append((best[0], best[2], width_rad, antennas, _ridge(matrix, vector, ridged, best[1])))

    _, after_m, width_rad, antennas, weights_m = min(trials, key=lambda trial: trial[0])
    shares = np.split(weights_m, np.cumsum([len(antenna.directions) for antenna in antennas]))
    learnt = tuple(
        a.model_copy(update={"weights_m": tuple(np.round(w, 10).tolist())})
        for a, w in zip(antennas, shares, strict=False)
    )
    unmapped_m = float(np.sqrt(max(before_m**2 - after_m**2, 0) / 2))
    fit = MapFit(kind, len(samples.error_m), width_rad, before_m, after_m)
    return ErrorMap(width_rad=width_rad, unmapped_sigma_m=unmapped_m, antennas=learnt), fit


def _design(geometry: Geometry, samples: _Samples, width_rad: float) -> tuple[list[AntennaMap], sparse.csr_array]:
    """A column for each mapped direction of each antenna, then one for each arc."""
    channels, count = geometry.channels, len(samples.error_m)
    antennas, blocks = [], []
    for end, (role, numbers) in enumerate((("receiver", channels.rx_antenna), ("transmitter", channels.tx_antenna))):
        owners = np.column_stack([geometry.ends[end], numbers])[samples.channel]
        for craft, number in np.unique(owners, axis=0).tolist():
            rows = np.flatnonzero((owners == (craft, number)).all(axis=1))
            directions = _cover(samples.outward_body[end, rows], 0.75 * width_rad)
            nearness = np.exp((samples.outward_body[end, rows] @ directions.T - 1) / width_rad**2)
            row, column = np.nonzero(nearness > 1e-9)
            blocks.append(sparse.csr_array((nearness[row, column], (rows[row], column)), (count, len(directions))))
            antenna = {"craft": channels.names[craft], "role": role, "antenna": number + 1}
            antennas.append(AntennaMap(**antenna, directions=directions.tolist(), weights_m=(0.0,) * len(directions)))
    if samples.arc is not None:
        blocks.append(sparse.csr_array((np.ones(count), (np.arange(count), samples.arc))))
    return antennas, sparse.hstack(blocks, format="csr")


def _cover(directions: Floats, spacing_rad: float) -> Floats:
    """Some of the directions, with none of the rest further than the spacing from one."""
    chosen, cosine = [0], directions @ directions[0]
    while cosine.min() < np.cos(spacing_rad):
        chosen.append(int(cosine.argmin()))
        cosine = np.maximum(cosine, directions @ directions[chosen[-1]])
    return np.round(directions[chosen], 8)


def _normal(design: sparse.csr_array, error_m: Floats, trust: Floats) -> tuple[Floats, Floats]:
    weighted = (design * trust[:, None]).T.tocsr()
    weighted.eliminate_zeros()
    return (weighted @ design).toarray(), weighted @ error_m


def _ridge(matrix: Floats, vector: Floats, ridged: np.ndarray, ridge: float) -> Floats:
    factor = cho_factor(matrix + np.diag(np.where(ridged, ridge, 1e-6)), overwrite_a=True, check_finite=False)
    return np.asarray(cho_solve(factor, vector, check_finite=False), dtype=float)


def _robust_sigma(values: Floats) -> float:
    return max(SIGMAS_PER_MEDIAN * float(np.median(np.abs(values))), 1e-12)
