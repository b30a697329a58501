"""Batch solutions of a table or a recording: the paper's III.A, and a smoother."""

from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path

import numpy as np
from scipy.special import chdtri

from aff_ground.offline.radio_alone import refuse_satellites
from aff_ground.offline.threads import one_blas_thread
from aff_ground.recording.sources import read_epochs
from aff_ground.studies.chain import Chain
from aff_ground.studies.smoother import smoothed
from aff_ground.studies.stages import BatchProblem, Stage
from aff_onboard.arrays import Ints
from aff_onboard.epoch import Epoch
from aff_onboard.errors import InputError, RunError, suggestion
from aff_onboard.estimate import Estimate
from aff_onboard.estimation.algebra.lattice import Lattice
from aff_onboard.estimation.start.cold_start import cold_start
from aff_onboard.estimation.start.obstacles import NoSolution
from aff_onboard.estimation.start.refining import RangeFix, refine
from aff_onboard.estimation.start.sides import Sides
from aff_onboard.formation import Formation, load_formation

METHODS = ("smooth", "range", "double", "case1", "case2", "case3")
_FREE_LINE_BIAS_M = 1.0


def batch(
    source: str | Path | Iterable[Epoch],
    formation: Formation | str | Path,
    method: str = "smooth",
    aids: str | Path | None = None,
) -> list[Estimate]:
    """After-the-fact estimates of every epoch (docs/design-tools.md). Raises InputError or RunError."""
    if method not in METHODS:
        raise InputError(f"no method {method!r}; {suggestion(method, METHODS)}")
    formation = formation if isinstance(formation, Formation) else load_formation(formation)
    refuse_satellites(formation, "the batch solution", "`aff solve` uses the satellites")
    if method != "smooth" and (aids is not None or formation.frame == "inertial"):
        needed = ", which the inertial frame needs" * (formation.frame == "inertial")
        raise InputError(f"the method {method} is the paper's, and uses no aids{needed}; use smooth")
    if aids is not None and not isinstance(source, str | Path):
        raise InputError("aids goes with an observations table; epochs hold theirs in `others`")
    table = None if aids is None else Path(aids)
    runs: list[list[Epoch]] = [[]]
    for epoch, starts_again in (
        read_epochs(Path(source), formation, table) if isinstance(source, str | Path) else ((e, False) for e in source)
    ):
        runs += [[]] * starts_again
        runs[-1].append(epoch)
    with one_blas_thread():
        return [
            e
            for run in runs
            for e in (
                smoothed(formation, run).estimates if method == "smooth" else _three_steps(formation, run, method)
            )
        ]


def paper_problem(formation: Formation, method: str) -> BatchProblem:
    """Table 3's case 2 leaves the line biases free, and case 3 has none."""
    if (sigma_m := {"case2": _FREE_LINE_BIAS_M, "case3": 0.0}.get(method)) is None:
        return BatchProblem(formation)
    bands = tuple(band.model_copy(update={"line_bias_sigma_m": None}) for band in formation.signal.more_bands)
    signal = formation.signal.model_copy(update={"line_bias_sigma_m": sigma_m, "more_bands": bands})
    return BatchProblem(formation.model_copy(update={"signal": signal}))


def difference_phases(stages: list[Stage], link: Ints, method: str) -> None:
    """A new unknown for each link at each epoch is a difference between receivers, with its correlations right."""
    for k, stage in enumerate(stages):
        stage.shift, stage.constant = k, link if method in ("case2", "case3") else np.arange(len(link))
        if method == "double":  # each pair of epochs has constants of its own
            stage.constant = stage.constant + k // 2 * len(link)
        stage.used[1] &= method != "range"


def _three_steps(formation: Formation, epochs: list[Epoch], method: str) -> list[Estimate]:
    problem = BatchProblem(formation)
    stages, link = _range_solutions(problem, epochs), problem.channels.link
    if method != "range" and any(epoch.lock_lost.any() for epoch in epochs[1:]):
        raise InputError(f"a phase loses lock, which {method} does not allow for; use smooth")
    difference_phases(stages, link, "case1" if method.startswith("case") else method)
    estimates = _solved(problem, stages)
    if method in ("case2", "case3"):
        _take_out_integers(problem, stages)
        difference_phases(stages, link, method)
        estimates = _solved(paper_problem(formation, method), stages)
    return estimates


def _range_solutions(problem: BatchProblem, epochs: list[Epoch]) -> list[Stage]:
    """Steps one and two, for each epoch alone. Where a small turn from the last pose fits, that settles the side."""
    geometry, stages = problem.geometry, []
    fix: RangeFix | None = None
    for epoch in epochs:
        sigma_m = epoch.sigmas_m(geometry.nominal_sigma_m)
        cold_sigma_m, last = problem.model.uncorrected_range_sigma_m(epoch), fix
        if last is not None:
            fix = refine(geometry, last.kinematics, last.clock_m, epoch.range_m, cold_sigma_m)
        if (
            last is None
            or fix is None
            or not fix.fits
            or np.abs(fix.kinematics.array_from_body - last.kinematics.array_from_body).max() > 0.2
        ):
            try:
                fix = cold_start(geometry, epoch.range_m, cold_sigma_m, Sides.from_boresights(geometry))
            except NoSolution as cause:
                raise RunError(
                    f"at {epoch.time_ns / 1e9:g} s, {cause}; the method smooth can pass over such epochs"
                ) from None
        if not fix.solved.all():
            raise RunError(f"at {epoch.time_ns / 1e9:g} s the ranges do not place every craft; use the method smooth")
        used = np.array([fix.solution.used, np.isfinite(epoch.phase_cycles)])
        stages.append(Stage(epoch, fix.kinematics, fix.clock_m, sigma_m, used, problem.channels.link))
    return stages


def _solved(problem: BatchProblem, stages: list[Stage]) -> list[Estimate]:
    estimates, chi_square = problem.solve(stages)
    if chi_square > chdtri(count := sum(int(stage.used.sum()) for stage in stages), 1e-6):
        raise RunError(
            f"the data do not fit this method (chi-square {chi_square:.3g} on {count} measurements): "
            "are there slips, or line biases that it leaves out? The method smooth screens them"
        )
    return estimates


def _take_out_integers(problem: BatchProblem, stages: list[Stage]) -> None:
    formation, chain = problem.geometry.formation, Chain(smoothing=False)
    if not np.any([stage.used[1] for stage in stages], axis=0).all() or not problem.channels.rx_antenna.any():
        raise InputError("cases 2 and 3 need phases on every channel, and at least two receivers")
    list(problem.forward(stages, chain, keep_constants=True))
    floats, root = problem.float_integers(stages[0].constant, chain.current())
    lattice = Lattice(root @ root.T)
    if lattice.risk > formation.integrity.wrong_fix_risk:
        raise RunError(f"these epochs cannot fix the integers: the risk is {lattice.risk:.1g}; add epochs or rotation")
    whole_cycles = np.zeros(len(problem.channels))
    whole_cycles[problem.channels.rx_antenna > 0] = lattice.nearest(floats, 1)[0].integers
    for stage in stages:
        stage.epoch = replace(stage.epoch, phase_cycles=stage.epoch.phase_cycles - whole_cycles)
