"""Streams from an independent generator (tests/data/README.md)."""

import csv

import numpy as np
import pytest

from aff_onboard import Event
from tests.support import ARCSEC, SAMPLES, solved_sample, worst_sigmas

A, B, C = range(3)


def first_fix(errors, after=0):
    return after + int(np.flatnonzero((errors.modes[after:] == "fixed").all(axis=1))[0])


@pytest.mark.slow
@pytest.mark.parametrize("estimator", ["coupled", "rtg"])
@pytest.mark.parametrize("name", sorted(path.name for path in SAMPLES.iterdir()))
def test_no_fix_is_wrong_and_no_error_exceeds_six_sigmas(name, estimator):
    _, errors = solved_sample(name, estimator)
    assert (errors.modes == "fixed").any()
    assert np.nanmax(np.abs(errors.error["attitude_rad"][errors.modes == "fixed"])) < 120 * ARCSEC
    assert worst_sigmas(errors) < 6
    assert not errors.unprotected.any()


@pytest.mark.parametrize(("name", "epoch"), [("slew", 20), ("still", 160), ("rolling", 20), ("clock-jump", 20)])
def test_the_fix_comes_in_time_and_holds(name, epoch):
    assert (solved_sample(name)[1].modes[epoch:] == "fixed").all()


def test_a_clock_jump_moves_only_that_clock():
    estimates, _ = solved_sample("clock-jump")
    before, after = estimates[69:71]
    assert after.clock_m - before.clock_m == pytest.approx([0, 299_792.458, 0], abs=0.2)
    assert after.position_m == pytest.approx(before.position_m, abs=0.005)
    assert after.used.all()


def test_an_unflagged_slip_is_found_and_repaired():
    estimates, errors = solved_sample("cycle-slip")
    assert estimates[70].events[0] == Event("slip", "B", "A.1>B.2: +1.00 cycles, unflagged")
    assert (errors.modes[20:] == "fixed").all()
    assert estimates[71].used.all()


def test_a_half_cycle_is_left_out_while_it_lasts():
    estimates, errors = solved_sample("half-cycle")
    unused = [k for k, estimate in enumerate(estimates) if k and not estimate.used.all()]
    assert unused == list(range(70, 90))
    assert all((~estimates[k].used).sum() == 1 for k in unused)
    assert (errors.modes[20:] == "fixed").all()


def test_losing_the_first_antenna_costs_only_that_craft_its_fix():
    _, errors = solved_sample("first-antenna-lost")
    assert (errors.modes[20:, [B, C]] == "fixed").all()
    assert (errors.modes[90:, A] == "fixed").all()


def test_after_a_blackout_the_fix_comes_no_slower_than_from_cold():
    _, errors = solved_sample("blackout")
    assert (errors.modes[70] != "fixed").all()
    assert first_fix(errors, after=70) - 70 <= first_fix(errors)


def test_solve_writes_the_residuals_and_events(aff, tmp_path):
    sample, outputs = SAMPLES / "half-cycle", {name: tmp_path / name for name in ("out", "residuals", "events")}
    flags = [f"--{name}={path}" for name, path in outputs.items()]
    assert aff("solve", sample / "observations.csv", "--formation", sample / "formation.toml", *flags)[0] == 0
    residuals, events = (
        list(csv.DictReader(outputs[name].read_text().splitlines())) for name in ("residuals", "events")
    )
    (left_out,) = (row for row in residuals if (row["time_s"], row["phase_used"]) == ("80", "0"))
    assert abs(float(left_out["phase_residual_m"])) == pytest.approx(0.005, abs=1e-3)
    assert {"time_s": "70", "event": "slip", "craft": "C", "cause": "B.1>C.3: +0.50 cycles, unflagged"} in events
