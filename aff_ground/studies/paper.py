"""The paper's figures, recomputed."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.optimize import brentq
from scipy.spatial.transform import Rotation

from aff_ground.offline.scoring import ARCSEC_PER_RAD, MISSION_ATTITUDE_RAD
from aff_ground.offline.threads import one_blas_thread
from aff_ground.studies.batch import difference_phases, paper_problem
from aff_ground.studies.chain import Chain
from aff_ground.studies.covariance import stages_along, trajectory_of
from aff_ground.studies.link import link_budget, slew_time
from aff_ground.studies.stages import BatchProblem
from aff_onboard.arrays import Floats, rms
from aff_onboard.estimation.algebra.rotations import euler_axes
from aff_onboard.formation import Formation
from simulator.radio.link_budget import Link
from simulator.scenario import load_scenario

_POSITION_M = np.array([[0, 0, 0], [1000, 0, 0], [500, 866.0, 0]])  # Table 2
_SEQUENTIAL_M = np.array([[0, 0, 0], [1000, 0, 0], [531.05, 905.8067661, 0]])  # III.B.1
_EULER_RAD = np.array([[np.pi / 6, 0, 0], [5 * np.pi / 6, 0, 0], [-np.pi / 2, 0, 0]])
_DRAWS = 200  # of the random attitude offsets, which the paper does not publish
SCALES = np.geomspace(0.1, 3.0, 12)
LINE_BIASES_M = (1e-4, 5e-4, 1e-3)


@dataclass(frozen=True, slots=True)
class Figure:
    name: str
    paper: str
    ours: tuple[float, ...]  # one value, or the ends of a range
    disagreement: str = ""


@dataclass(frozen=True)
class PaperStudy:
    figures: list[Figure]
    fig_2: Floats  # (scale, angles or offsets): RMS sigmas for the draw with the median slope
    fig_4_m: Floats  # (epoch, A's four differenced phase biases)
    fig_5_rad: Floats  # (line bias, yaw pitch roll)


@dataclass(frozen=True, slots=True)
class _Sigmas:
    coordinate_m: Floats  # (epoch, x_B x_C y_C)
    angle_rad: Floats  # (epoch, craft, yaw pitch roll)
    clock_m: Floats
    offset_m: Floats
    correlation: float  # the largest, within the last epoch


def reproduce_paper(seed: int = 0) -> PaperStudy:
    """Every figure beside the paper's, and the data of its Figs. 2, 4 and 5."""
    formation = load_scenario("paper").formation
    offsets_rad = np.random.default_rng(seed).uniform(-0.4, 0.4, (_DRAWS, 4, 3, 3))
    with one_blas_thread():
        slopes, fig_2 = _fig_2(formation, offsets_rad[:41])
        figures = [
            *_radio(),
            *_single_epoch(formation),
            Figure("Fig. 2 slope, median", "−2", (float(np.median(slopes)),)),
            Figure("Fig. 2 slope, over random offsets", "", (slopes.min(), slopes.max())),
            *_table_3(formation, offsets_rad),
            *_exact_integers(formation),
        ]
        fig_5_rad = np.array([_fixed(formation, sigma_m).angle_rad[0, 0] for sigma_m in LINE_BIASES_M])
        return PaperStudy(figures, fig_2, _fig_4(), fig_5_rad)


def _radio() -> Iterator[Figure]:
    plain, leaky = link_budget(), link_budget(Link(gain=6.83, leakage=1e-6))
    yield Figure("SNR (Eq. 6)", "1354.5", (plain["snr"],))
    yield Figure("range sigma (Eq. 7), mm", "1.57", (1e3 * plain["range_sigma_m"],))
    yield Figure("phase sigma (Eq. 8), µm", "1.18", (1e6 * plain["phase_sigma_m"],))
    plain_ratio = plain["snr"] ** 2 / (4 * Link().bandwidth_hz)  # Eq. 3
    weak = link_budget(Link(noise_temperature_k=Link().noise_temperature_k * plain_ratio / 0.001))
    why = "Its Eq. 3 gives an SNR of 632 at a power ratio of 0.001; the printed sigmas are twice what follows."
    yield Figure("range sigma at Ps/Pn = 0.001, mm", "6.7", (1e3 * weak["range_sigma_m"],), why)
    yield Figure("phase sigma at Ps/Pn = 0.001, µm", "5.0", (1e6 * weak["phase_sigma_m"],), why)
    yield Figure("self-signal α (Eq. 20)", "3.39e4", (leaky["self_signal_ratio"],))
    yield Figure("self-signal SNR", "108.7", (leaky["snr"],))
    yield Figure("self-signal range sigma, mm", "19.5", (1e3 * leaky["range_sigma_m"],))
    yield Figure("self-signal phase sigma, µm", "14.6", (1e6 * leaky["phase_sigma_m"],))
    yield Figure("slew time (Eq. 19), s", "1020", (slew_time()["time_s"],))


def _single_epoch(formation: Formation) -> Iterator[Figure]:
    problem = BatchProblem(formation)
    alone, twice = _sigmas(problem, np.zeros((1, 3, 3)), "range"), _sigmas(problem, np.zeros((2, 3, 3)), "double")
    yield Figure("ranges only: yaw and pitch, rad", "0.0115", (alone.angle_rad[..., :2].mean(),))
    yield Figure("ranges only: roll, rad", "0.0153", (alone.angle_rad[..., 2].mean(),))
    yield Figure("ranges only: largest correlation", "−0.7319", (alone.correlation,))
    lengths = np.hstack([twice.coordinate_m / alone.coordinate_m, twice.clock_m / alone.clock_m])
    yield Figure("double differences: gain in lengths, %", "22", (100 * (1 - lengths.mean()),))
    yield Figure(
        "double differences: gain in angles, %", "30", (100 * (1 - (twice.angle_rad / alone.angle_rad).mean()),)
    )


def _table_3(formation: Formation, offsets_rad: Floats) -> Iterator[Figure]:
    printed = {"case1": ("46.90", "4.728"), "case2": ("20.57", "4.645"), "case3": ("1.53", "4.572")}
    for case, (angles, coordinates) in printed.items():
        problem = paper_problem(formation, case)
        draws = [_sigmas(problem, offsets, case) for offsets in offsets_rad]
        for name, paper, values in (
            ("angles, 1e-5 rad", angles, [1e5 * rms(draw.angle_rad) for draw in draws]),
            ("coordinates, mm", coordinates, [1e3 * rms(draw.coordinate_m) for draw in draws]),
        ):
            yield Figure(f"Table 3 case {case[-1]}: {name}", paper, tuple(np.percentile(values, (5, 95)).tolist()))


def _exact_integers(formation: Formation) -> Iterator[Figure]:
    exact = _fixed(formation, 0.0)
    yield Figure("exact integers: distance, mm", "4.1", (1e3 * exact.coordinate_m[0, 0],))
    yield Figure("exact integers: clock, mm", "3.3", (1e3 * exact.clock_m.mean(),))
    arcsec = ARCSEC_PER_RAD * exact.angle_rad
    why = "Ours is at Table 2's attitudes. The paper does not say at which epoch of its slew it took its own."
    yield Figure("exact integers: angles, ″", "2.4 to 5.0", (arcsec.min(), arcsec.max()), why)
    allowed_m = brentq(lambda sigma_m: _fixed(formation, sigma_m).angle_rad.max() - MISSION_ATTITUDE_RAD, 1e-6, 1e-2)
    why = "Its own geometry turns the worst axis by 1.6 rad for each metre of line bias: 2.8 arcmin at 0.5 mm."
    yield Figure("line bias that allows 1 arcmin, mm", "about 0.5", (1e3 * allowed_m,), why)


def _fixed(formation: Formation, line_bias_sigma_m: float) -> _Sigmas:
    signal = formation.signal.model_copy(update={"line_bias_sigma_m": line_bias_sigma_m})
    return _sigmas(
        BatchProblem(formation.model_copy(update={"signal": signal})), np.zeros((1, 3, 3)), "case2", _SEQUENTIAL_M
    )


def _fig_2(formation: Formation, offsets_rad: Floats) -> tuple[Floats, Floats]:
    """Phases alone, with the places given. The slope is taken over the scales where it is straight."""
    table = formation.model_dump()
    for craft, (x_m, y_m, z_m) in zip(table["craft"].values(), _POSITION_M.tolist(), strict=True):
        craft["known"] = {"x_m": x_m, "y_m": y_m, "z_m": z_m, "clock_m": 0.0}
    table["signal"] |= {"range_sigma_m": 1e6, "line_bias_sigma_m": 0.0}
    problem = BatchProblem(Formation.model_validate(table))
    sigmas = [[_sigmas(problem, scale * offsets, "case1") for scale in SCALES] for offsets in offsets_rad]
    curves = np.array([[(rms(at.angle_rad), rms(at.offset_m)) for at in draw] for draw in sigmas])
    slopes = np.polyfit(np.log(SCALES[SCALES <= 1]), np.log(curves[:, SCALES <= 1, 0].T), 1)[0]
    return slopes, curves[slopes.argsort()[len(slopes) // 2]]


def _fig_4() -> Floats:
    scenario = load_scenario("paper").changed({"epochs": 20})
    problem, chain = BatchProblem(scenario.formation), Chain(smoothing=False)
    stages = stages_along(problem, trajectory_of(scenario), "float", as_in_paper=True)
    roots = [problem.float_integers(stages[k].constant, chain.current())[1][:4] for k in problem.forward(stages, chain)]
    sigma_m: Floats = (
        np.array([np.linalg.norm(root, axis=1) for root in roots]) * scenario.formation.signal.wavelength_m
    )
    return sigma_m


def _sigmas(problem: BatchProblem, offsets_rad: Floats, method: str, position_m: Floats = _POSITION_M) -> _Sigmas:
    """Of Table 2's array, turned by these offsets at each epoch, in the paper's own parameters."""
    freedom, link, euler_rad = problem.freedom, problem.channels.link, _EULER_RAD + offsets_rad
    stages = [
        problem.planned(k, position_m, Rotation.from_euler("ZYX", e).as_quat(), link) for k, e in enumerate(euler_rad)
    ]
    difference_phases(stages, link, method)
    chain = Chain(smoothing=True)
    list(problem.forward(stages, chain))
    offset_m = np.zeros(0)
    if method == "case1":
        offset_m = np.linalg.norm(problem.float_integers(stages[0].constant, chain.current())[1], axis=1)
    roots = []
    for k, estimated in zip(reversed(range(len(stages))), chain.backward(), strict=True):
        clocks, poses = (estimated.of([key])[1] for key in problem.keys(k)[:2])
        axes = euler_axes(euler_rad[k, :, 0], stages[k].kinematics.array_from_body)
        angles = np.linalg.solve(axes, poses[freedom.is_angle].reshape(3, 3, -1)).reshape(9, -1)
        roots.append(np.vstack([angles, clocks, poses[~freedom.is_angle]]))
    sigma = np.array([np.linalg.norm(root, axis=1) for root in roots])
    correlations = np.triu(roots[0] @ roots[0].T / np.outer(sigma[0], sigma[0]), 1).ravel()
    return _Sigmas(
        sigma[:, 11:],
        sigma[:, :9].reshape(-1, 3, 3),
        sigma[:, 9:11],
        offset_m * problem.geometry.formation.signal.wavelength_m,
        float(correlations[np.abs(correlations).argmax()]),
    )
