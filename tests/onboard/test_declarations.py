"""What must hold for every declared measurement and term, whichever they are."""

import runpy
from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from aff_ground import batch, covariance, fly
from aff_ground.studies.covariance import trajectory_of
from aff_onboard import make_estimator
from aff_onboard.estimation.model import registry
from aff_onboard.estimation.model.declarations import Transition
from aff_onboard.estimation.model.measurements.satellites import Satellites
from aff_onboard.estimation.model.model import Model
from aff_onboard.estimation.model.state import POSE, PREVIOUS_POSE, PREVIOUS_RATE, RATE, Arcs, columns_of
from aff_onboard.estimation.model.terms.survey import ANTENNA_ERROR
from aff_onboard.estimation.model.terms.wavelength import WAVELENGTH_ERROR
from aff_onboard.estimation.snapshot import restore_snapshot, take_snapshot
from simulator import World
from tests.support import ORBIT, ROOT, aids, scenario

ANTENNA = {"craft": "B", "antenna": 1, "directions": [[1, 0, 0], [0.8, 0.6, 0]], "weights_m": [1e-3, -2e-3]}
MAP = {
    "width_rad": 0.5,
    "unmapped_sigma_m": 0,
    "antennas": [ANTENNA | {"role": role} for role in ("receiver", "transmitter")],
}
EVERYTHING = {
    "formation__signal": {"wind_up": True, "range_bias_sigma_m": 0.01, "clock_drift_m_s": 0.1}
    | dict.fromkeys(
        ("range_correlated_sigma_m", "phase_correlated_sigma_m", "antenna_sigma_m", "range_drift_m_s"), 1e-3
    )
    | {"wavelength_sigma_m": 1e-6},
    "formation__craft__B__line_biases_m": [0, 0.001, 0.002],
    "formation__calibration": {"format": 1, "range": MAP, "phase": MAP},
    "link": {"remedy": "multiplex"},
}
GYROS_AND_THRUST = aids("ABC", "gyro", "thrust") | {
    "craft__B__moves": [{"by_m": [1, 2, 3]}],
    "craft__A__moves": [{"by_m": [3, 0, 1]}],
}
IN_ORBIT = aids("ABC", "star_tracker") | {
    "formation__orbit": ORBIT | {"position_sigma_m": 10},
    "formation__craft__B__navigation": {"position_sigma_m": 1, "velocity_sigma_m_s": 0.01},
    "formation__craft__A__star_tracker__latency_s": 0.2,
    "formation__craft__B__star_tracker__latency_sigma_s": 0.1,
    "formation__craft__C__star_tracker__mounting_xyzw": [0.6, 0, 0, 0.8],
    "formation__craft__A__gyro__scale_sigma": 1e-3,
    "formation__craft__B__gyro__bias_ramp_rad_s2": 1e-7,
}
TURNING = {f"craft__{name}__attitude_rate_rad_s": [1e-3, -5e-4, 7e-4] for name in "ABC"}
AT_FIRST_ESTIMATE = [ANTENNA_ERROR, WAVELENGTH_ERROR]  # the pose's partials are taken with these at zero, on purpose
PARTLY_KNOWN = {
    "craft__A__known": {"x_m": 0, "y_m": 0, "z_m": 0, "roll_rad": 0.3},
    "craft__B__known": {"y_m": 0, "z_m": 0, "pitch_rad": -0.4},
}


def flown_with_laser(flown):
    random = np.random.default_rng(flown.seed)
    offset_m = random.normal(0, 2e-4)
    for truth, epoch in World(flown):
        distance_m = np.linalg.norm(truth.position_m[1] - truth.position_m[0])
        yield truth, replace(epoch, others=epoch.others | {"laser": distance_m + offset_m + random.normal(0, 1e-4, 1)})


@pytest.fixture
def laser():
    """The manual's example, registered as the manual says."""
    registry.MEASUREMENTS.append(runpy.run_path(ROOT / "docs/examples/laser.py")["LaserRange"])
    yield
    registry.MEASUREMENTS.pop()


def moving_parts(flown, known):
    """A model, an epoch, and the true poses at it and at the one before."""
    (before, _), (truth, epoch) = list(flown_with_laser(flown))[-2:]
    model = Model(flown.changed({f"formation.{key.replace('__', '.')}": v for key, v in known.items()}).formation)
    freedom, random = model.freedom, np.random.default_rng(0)
    poses = [freedom.at_rest(t.position_m, Rotation.from_quat(t.quaternion_xyzw).as_matrix()) for t in (before, truth)]
    rates = freedom.difference(poses[1], poses[0])
    state = model.state(freedom.moved(poses[1], 0 * rates, rates), truth.clock_m)
    state.biases = {n: random.normal(0, b.sigma) * (n not in AT_FIRST_ESTIMATE) for n, b in model.biases.items()}
    first = model.point(replace(epoch, time_ns=before.time_ns), state)
    state.carried, count = model.carried(first), len(model.channels)
    state.arcs, state.constant_m = Arcs(np.eye(count), np.zeros(count)), np.zeros(count)
    return model, epoch, freedom.moved(poses[0], 0 * rates, rates), state


def check_partials(model, epoch, old, state):
    freedom, transition = model.freedom, Transition(1.0, np.ones(model.freedom.size))
    columns = columns_of(model.sizes(len(model.channels)) | {PREVIOUS_POSE: freedom.size, PREVIOUS_RATE: freedom.size})
    width = columns[PREVIOUS_RATE].stop

    def rows_at(step):
        before = freedom.moved(old, step[columns[PREVIOUS_POSE]], step[columns[PREVIOUS_RATE]])
        point = model.point(epoch, model.moved(state, step, columns), before, transition=transition)
        return model.motion_rows(point, transition) | model.linearise(point)

    ends = [(rows_at(-step), rows_at(step)) for step in 1e-4 * np.eye(width)]
    for name, rows in rows_at(np.zeros(width)).items():
        assert np.isfinite(rows.residual).all(), f"the simulator gave no {name}"
        numerical = np.array([(back[name].residual - on[name].residual) / 2e-4 for back, on in ends]).T
        for block, place in columns.items():
            declared = np.broadcast_to(rows.partials.get(block, 0.0), numerical[:, place].shape)
            # What is left out is second order in the step's turn of 1e-3 rad, or in a sampling offset.
            within = 1e-4 if name == "navigation" else 3e-6  # the rounding of 7,000 km, over the step
            assert declared == pytest.approx(numerical[:, place], abs=within), f"{name} by {block}"


def test_every_declared_partial_matches_its_numerical_derivative(laser):
    made = set()
    for changes, known in [({}, PARTLY_KNOWN), (GYROS_AND_THRUST, {}), (GYROS_AND_THRUST | IN_ORBIT, {})]:
        model, epoch, old, state = moving_parts(scenario("still", epochs=4, **TURNING, **EVERYTHING, **changes), known)
        made |= {type(part) for part in (*model.terms, *model.measurements, *model.forces)}
        check_partials(model, epoch, old, state)
    made.add(Satellites)  # below
    assert made == {*registry.TERMS, *registry.MEASUREMENTS, *registry.FORCES}, "switch the new one on in EVERYTHING"


@pytest.mark.parametrize("name", ["gps-bench", "gps-cubesats"])
def test_the_satellites_partials_match_their_numerical_derivatives(name, monkeypatch):
    """Their rows and blocks change from epoch to epoch, so the point is taken from a flight."""
    seen, linearise = [], Satellites.linearise
    monkeypatch.setattr(Satellites, "linearise", lambda self, at: seen.append((self, at)) or linearise(self, at))
    fly(scenario(name, epochs=6))
    measurement, at = seen[-1]
    state, freedom, declared = at.state, measurement.geometry.freedom, linearise(measurement, at).partials

    def residual_m(block, step):
        if block in state.biases:
            moved = replace(state, biases=state.biases | {block: state.biases[block] + step})
        else:
            moved = replace(
                state, kinematics=freedom.moved(state.kinematics, step * (block == POSE), step * (block == RATE))
            )
        return linearise(measurement, replace(at, state=moved)).residual

    for block, partials in declared.items():
        for column, step in enumerate(1e-3 * np.eye(partials.shape[1])):
            numerical = (residual_m(block, -step) - residual_m(block, step)) / 2e-3
            assert partials[:, column] == pytest.approx(numerical, abs=1e-4, rel=1e-5), block


def test_the_manuals_measurement_reaches_filter_smoother_covariance_and_checkpoint(laser):
    ratios = []
    for seed in range(30):
        flown = scenario("nodding", epochs=4, seed=seed)
        (*_, truth), epochs = zip(*flown_with_laser(flown), strict=True)
        estimator, resumed = make_estimator(flown.formation), make_estimator(flown.formation)
        for epoch in epochs[:-1]:
            estimator.step(epoch)
        restore_snapshot(resumed, take_snapshot(estimator))
        estimate = estimator.step(epochs[-1])
        assert resumed.step(epochs[-1]).position_m == pytest.approx(estimate.position_m, abs=1e-12)
        ratios.append((estimate.position_m - truth.position_m)[1, 0] / estimate.position_sigma_m[1, 0])
    assert np.std(ratios) == pytest.approx(1, abs=0.3)
    smoothed, planned = batch(epochs, flown.formation), covariance(trajectory_of(flown), flown.formation, "float")
    for last in (estimate, smoothed[-1], planned.estimates[-1]):  # the offset's 0.2 mm; the radio alone gives 2 mm
        assert 1.9e-4 < last.position_sigma_m[1, 0] < 3e-4


def test_a_declared_measurement_is_screened(laser):
    flown = scenario("nodding", epochs=30)
    estimator = make_estimator(flown.formation)
    truths, epochs = zip(*flown_with_laser(flown), strict=True)
    for k, epoch in enumerate(epochs):
        epoch.others["laser"] += 0.5 * (k == 29)
        estimate = estimator.step(epoch)
    assert [(event.kind, event.cause) for event in estimate.events] == [("outlier", "laser 1: left out")]
    assert estimate.position_m[1, 0] == pytest.approx(truths[-1].position_m[1, 0], abs=1e-3)
