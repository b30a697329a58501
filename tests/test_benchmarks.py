"""The benchmarks reach into the source, and run too seldom to notice when it moves."""

import inspect
import pkgutil

import pytest

from benchmarks import rules


@pytest.mark.parametrize("name", rules.RULES)
def test_each_rule_of_the_ablation_exists_and_its_stand_in_takes_its_arguments(name):
    place, idle = rules.RULES[name]
    parameters = inspect.signature(pkgutil.resolve_name(f"aff_onboard.estimation.{place}")).parameters
    assert inspect.signature(idle).bind(*parameters).args == tuple(parameters)
