import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from aff_onboard.estimation.algebra.rotations import matrices_of, quaternions_of
from aff_onboard.estimation.model.declarations import Transition
from aff_onboard.estimation.model.geometry import Geometry
from aff_onboard.estimation.model.motion import Motion
from aff_onboard.estimation.model.state import POSE, PREVIOUS_POSE, PREVIOUS_RATE, RATE
from tests.support import scenario

PARTLY_KNOWN = {
    "formation__craft__A__known": {"x_m": 0, "y_m": 0, "z_m": 0, "roll_rad": 0.3},
    "formation__craft__B__known": {"y_m": 0, "z_m": 0, "pitch_rad": -0.4},
}


def random_state(changes):
    geometry, random = Geometry(scenario("still", **changes).formation), np.random.default_rng(1)
    state = geometry.freedom.at_rest(random.normal(0, 20, (3, 3)), Rotation.random(3, random).as_matrix())
    size = geometry.freedom.size
    return geometry, geometry.freedom.moved(state, np.zeros(size), random.normal(0, 0.01, size))


@pytest.mark.parametrize("changes", [{}, PARTLY_KNOWN])
def test_partials_match_numerical_derivatives(changes):
    geometry, state = random_state(changes)
    moved, steps = geometry.freedom.moved, 1e-5 * np.eye(geometry.freedom.size)
    numerical = [
        geometry.paths(moved(state, s)).distance_m - geometry.paths(moved(state, -s)).distance_m for s in steps
    ]
    assert geometry.paths(state).partials == pytest.approx(np.array(numerical).T / 2e-5, abs=1e-7)


@pytest.mark.parametrize("changes", [{}, PARTLY_KNOWN])
def test_motion_rows_match_numerical_derivatives_in_a_brisk_turn(changes):
    geometry, old = random_state(changes)
    freedom, motion = geometry.freedom, Motion(geometry)
    new, transition = freedom.coasted(old, 1.0), Transition(1.0, np.ones(freedom.size))

    def residual(step):
        a, b, c, d = step.reshape(4, -1)
        groups = motion.linearise(transition, freedom.moved(old, a, b), freedom.moved(new, c, d), False)
        return groups["pose motion"].residual

    numerical = [(residual(-step) - residual(step)) / 2e-5 for step in 1e-5 * np.eye(4 * freedom.size)]
    partials = motion.linearise(transition, old, new, True)["pose motion"].partials
    declared = np.hstack([partials[block] for block in (PREVIOUS_POSE, PREVIOUS_RATE, POSE, RATE)])
    assert declared == pytest.approx(np.array(numerical).T, abs=3e-4 / 12**0.5)


def test_ranges_alone_give_the_papers_covariance():
    geometry = Geometry(scenario("still").formation)
    attitudes = Rotation.from_euler("Z", [[np.pi / 6], [5 * np.pi / 6], [-np.pi / 2]]).as_matrix()
    state = geometry.freedom.at_rest(np.array([[0, 0, 0], [1000, 0, 0], [500, 866.0, 0]]), attitudes)
    design = np.hstack([geometry.paths(state).partials, geometry.clock_partials]) / 0.01
    about_body = attitudes[0].T @ np.linalg.inv(design.T @ design)[:3, :3] @ attitudes[0]
    assert np.sqrt(about_body.diagonal()) == pytest.approx([0.0153, 0.0115, 0.0115], abs=5e-5)  # III.A.1


def test_the_quick_conversions_agree_with_scipys():
    vectors = np.vstack([Rotation.random(500, 1).as_rotvec(), np.pi * np.eye(3), np.zeros(3), [1e-12, 0, 0]])
    rotations = Rotation.from_rotvec(vectors)
    assert matrices_of(vectors) == pytest.approx(rotations.as_matrix(), abs=1e-14)
    assert quaternions_of(rotations.as_matrix()) == pytest.approx(rotations.as_quat(canonical=True), abs=1e-14)
