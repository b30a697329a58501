"""The cost of one epoch, with screening and integrity on."""

from collections.abc import Callable, Iterator

import numpy as np
import pyrtklib
from scipy.linalg import lapack

from aff_onboard import Mode, make_estimator
from aff_onboard.config import validate
from aff_onboard.estimation.algebra.lattice import Lattice
from benchmarks.layouts import AIDS, ball
from benchmarks.timing import ROUNDS, Figure, filterpy_step, ratio, seconds_each
from simulator import Scenario, World, load_scenario

_SETTLING_EPOCHS = 60


def fixed_epoch(scenario: Scenario, count: int, estimator: str = "coupled") -> Callable[[], float]:
    epochs = iter([epoch for _, epoch in World(scenario.changed({"epochs": _SETTLING_EPOCHS + ROUNDS * count}))])
    filter_ = make_estimator(scenario.formation, estimator)
    estimates = [filter_.step(next(epochs)) for _ in range(_SETTLING_EPOCHS)]
    assert set(estimates[-1].modes) == {Mode.FIXED}
    return lambda: seconds_each(lambda: filter_.step(next(epochs)), count)


def with_everything(scenario: Scenario) -> Scenario:
    """With correlated errors on ranges and phases, and a star tracker, a gyro and reported thrust on every craft."""
    table = scenario.model_dump()
    table["formation"]["frame"] = "inertial"
    table["formation"]["signal"] |= {"range_correlated_sigma_m": 0.005, "phase_correlated_sigma_m": 5e-6}
    for craft in table["formation"]["craft"].values():
        craft |= AIDS
    return validate(Scenario, table, "with everything")


def slowest_over_median(scenario: Scenario) -> Figure:
    """Each epoch's time is its median over five flights of the same data, which leaves out the machine's hiccups."""
    epochs, flights = [epoch for _, epoch in World(scenario)], []
    for _ in range(5):
        filter_ = make_estimator(scenario.formation)
        flights.append([seconds_each(lambda f=filter_, e=epoch: f.step(e), 1) for epoch in epochs])
    times_s = np.median(flights, axis=0)
    detail = f"{1e3 * times_s.max():.1f} ms at epoch {times_s.argmax()}"
    return Figure("slowest ÷ median", times_s.max() / np.median(times_s), 100, detail=detail)


def integer_search() -> Figure:
    random, size = np.random.default_rng(0), 12
    root = np.linalg.qr(random.normal(size=(size, size)))[0] * np.geomspace(0.4, 0.004, size)
    covariance, floats = root @ root.T, root @ random.normal(size=size) + random.integers(-50, 50, size)
    their_floats, their_covariance, fixed, norms = (pyrtklib.Arr1Ddouble(n) for n in (size, size * size, 2 * size, 2))
    for target, values in ((their_floats, floats), (their_covariance, covariance.ravel())):
        for index, value in enumerate(values):
            target[index] = value

    def theirs() -> None:
        getattr(pyrtklib, "lambda")(size, 2, their_floats, their_covariance, fixed, norms)

    theirs()
    assert [round(fixed[i]) for i in range(size)] == Lattice(covariance).nearest(floats)[0].integers.tolist()
    ours = lambda: seconds_each(lambda: Lattice(covariance).nearest(floats), 10)  # noqa: E731
    return ratio("12 integers ÷ RTKLIB", ours, lambda: seconds_each(theirs, 100), 35)


def measure() -> Iterator[Figure]:
    three = load_scenario("nodding")
    matrix = np.asfortranarray(np.random.default_rng(0).normal(size=(98, 63)))  # the size of a fixed epoch's problem
    yield ratio("fixed epoch ÷ filterpy", fixed_epoch(three, 200), filterpy_step(), 0.7)
    yield ratio("with aids and correlation ÷ filterpy", fixed_epoch(with_everything(three), 50), filterpy_step(), 2)
    yield ratio(
        "fixed epoch ÷ one QR", fixed_epoch(three, 200), lambda: seconds_each(lambda: lapack.dgeqrf(matrix), 500)
    )
    yield ratio("rtg ÷ coupled", fixed_epoch(three, 10, "rtg"), fixed_epoch(three, 100), 10)
    yield ratio("8 craft ÷ 3", fixed_epoch(ball(8), 10), fixed_epoch(three, 100), 30)
    yield ratio("16 craft ÷ 3", fixed_epoch(ball(16), 2), fixed_epoch(three, 200), 150)
    yield slowest_over_median(three.changed({"epochs": 300}))
    yield integer_search()
