"""Square-root arithmetic against the covariances that it stands for."""

import numpy as np
import pytest

from aff_onboard.estimation.algebra.information import first_of_inverse, propagated, with_noise

RANDOM = np.random.default_rng(0)
ROOT = np.triu(RANDOM.normal(size=(9, 9))) + 4 * np.eye(9)
PARTIALS = np.vstack([RANDOM.normal(size=(6, 2)), np.zeros((3, 2))])


def covariance_of(root):
    assert not np.tril(root, -1).any()
    return np.linalg.inv(root.T @ root)


@pytest.mark.parametrize("lasting", [1.0, 0.6, 0.0])
def test_a_drift_is_the_textbook_time_update(lasting):
    before = ROOT.copy()
    root = propagated(ROOT, [(slice(5, 7), 0.9, np.array([0.1, 0.2])), (slice(1, 3), lasting, np.array([0.3, 0.4]))])
    transition, noise = (
        np.diag([1, lasting, lasting, 1, 1, 0.9, 0.9, 1, 1]),
        np.diag([0, 0.3, 0.4, 0, 0, 0.1, 0.2, 0, 0]),
    )
    assert covariance_of(root) == pytest.approx(transition @ covariance_of(ROOT) @ transition + noise**2, abs=1e-7)
    assert (before == ROOT).all()


def test_noise_adds_its_covariance():
    assert covariance_of(with_noise(ROOT, PARTIALS)) == pytest.approx(covariance_of(ROOT) + PARTIALS @ PARTIALS.T)


def test_the_first_rows_of_the_inverse():
    assert first_of_inverse(ROOT, 4) == pytest.approx(np.linalg.inv(ROOT)[:4], abs=1e-14)
