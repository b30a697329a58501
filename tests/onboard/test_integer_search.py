import itertools
import json

import numpy as np
import pytest
from scipy.stats import norm

from aff_onboard.estimation.algebra.lattice import Lattice, SearchTooLong, least_risk
from tests.support import outside_data


def test_published_problems_give_their_published_answers():
    paths = sorted(outside_data("integer-vectors").glob("*.json"))
    assert paths
    for path in paths:
        problem = json.loads(path.read_text())
        best, second = Lattice(np.array(problem["covariance"])).nearest(np.array(problem["float"]))
        published = problem["published"]
        assert [best.integers.tolist(), second.integers.tolist()] == [published["best"], published["second"]]
        assert [best.squared_norm, second.squared_norm] == pytest.approx(published["sqnorm"], abs=1e-4)


@pytest.mark.parametrize("seed", range(20))
def test_the_search_agrees_with_trying_everything(seed):
    random = np.random.default_rng(seed)
    root = random.normal(size=(4, 4)) * [0.8, 0.3, 0.1, 0.05]
    covariance, floats = root @ root.T, random.uniform(-0.5, 0.5, 4)
    misses = floats - np.array(list(itertools.product(range(-7, 8), repeat=4)))
    norms = np.sort(np.vecdot(misses @ np.linalg.inv(covariance), misses))
    lattice = Lattice(covariance)
    assert [c.squared_norm for c in lattice.nearest(floats, 3)] == pytest.approx(norms[:3])
    assert round(abs(np.linalg.det(lattice.transform))) == 1
    assert least_risk(covariance) <= lattice.risk + 1e-12


def test_the_risk_of_one_integer_is_that_of_rounding():
    assert Lattice(np.array([[0.1**2]])).risk == pytest.approx(2 * norm.sf(5))


def test_a_hopeless_search_is_bounded():
    with pytest.raises(SearchTooLong):
        Lattice(np.eye(40)).nearest(np.full(40, 0.5), count=50)
