"""Any central body and pole, and a real orbit that is not the file's; against textbook orbits and published poles."""

import erfa
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from aff_onboard.epoch import DELTA_V
from aff_onboard.errors import InputError
from aff_onboard.formation import Orbit
from simulator import World
from simulator.motion.orbit import real_state
from tests.simulator.test_orbits import BURN, tabulated
from tests.support import ORBIT, scenario

MOON_M3_S2, LOW_M = 4.9028001e12, 1838e3
LUNAR = {"position_m": [LOW_M, 0, 0], "velocity_m_s": [0, (MOON_M3_S2 / LOW_M) ** 0.5, 0]}
RIGID = {"dynamics": "rigid"} | {f"craft__{name}__nod": None for name in "ABC"}


def orbits(**changes):
    return np.array([truth.orbit for truth, _ in World(scenario("orbiting", **changes))])


@pytest.mark.parametrize(("steps", "changes"), [(10, {}), (250, {}), (10, RIGID)])
def test_a_lunar_orbit_has_keplers_period(steps, changes):
    orbit = LUNAR | {"central_body": {"mu_m3_s2": MOON_M3_S2, "radius_m": 1738e3}}
    quarter_s = np.pi / 2 * (LOW_M**3 / MOON_M3_S2) ** 0.5
    flown = orbits(formation__orbit=orbit, interval_s=quarter_s / steps, epochs=steps + 1, **changes)
    assert flown[-1, 0] == pytest.approx([0, LOW_M, 0], abs=0.01)
    assert flown[-1, 1] == pytest.approx([-LUNAR["velocity_m_s"][1], 0, 0], abs=1e-4)


def test_the_node_regresses_about_a_tilted_pole():
    mu, radius_m, j2, size_m, tilt = 4.2828e13, 3396e3, 1.9566e-3, 4000e3, Rotation.from_rotvec([0.5, -0.4, 0.2])
    body = {"mu_m3_s2": mu, "radius_m": radius_m, "j2": j2, "pole": tilt.apply([0, 0, 2]).tolist()}
    state = tilt.apply([[size_m, 0, 0], (mu / size_m) ** 0.5 * np.array([0, np.cos(0.8), np.sin(0.8)])]).tolist()
    orbit = {"position_m": state[0], "velocity_m_s": state[1], "central_body": body}
    last = orbits(formation__orbit=orbit, interval_s=3600, epochs=32)[-1]
    x, y, z = tilt.apply(np.cross(*last), inverse=True)
    rate_rad_s = -1.5 * (mu / size_m**3) ** 0.5 * j2 * (radius_m / size_m) ** 2 * np.cos(0.8)
    assert np.arctan2(x, -y) == pytest.approx(rate_rad_s * 31 * 3600, rel=0.015)
    assert np.arctan2(np.hypot(x, y), z) == pytest.approx(0.8, abs=2e-3)


def test_named_poles_in_icrf_are_the_published_ones():
    def pole(body, unix_s):
        given = {"position_m": (7e6, 0, 0), "velocity_m_s": (0, 3e3, 0), "time_ns": unix_s * 10**9}
        return Orbit(**given, central_body=body, axes="ICRF").body.pole

    j2000_s, day = 946_728_000, 9500
    assert pole("earth", j2000_s + day * 86400) == pytest.approx(erfa.pnm06a(2451545.0, day)[2], abs=1e-8)
    assert pole("mars", j2000_s) == pytest.approx(erfa.s2c(*np.radians([317.681, 52.887])), abs=1e-4)
    for days in (0, 2000, day):  # Cassini's second law: the Moon's equator leans 1.543° from the ecliptic
        cosine = np.dot(pole("moon", j2000_s + days * 86400), erfa.ecm06(2451545.0, 0.0)[2])
        assert np.degrees(np.arccos(cosine)) == pytest.approx(1.543, abs=0.03)


def test_long_steps_and_short_ones_fly_the_same_thrust():
    move = {"craft__A__moves": [{"at_s": 100, "by_m": (1, 0.5, 0), "duration_s": 900}]}
    short, long = (
        list(World(scenario("orbiting", interval_s=step_s, epochs=1200 // step_s + 1, **move)))[-1][0]
        for step_s in (20, 600)
    )
    assert long.position_m == pytest.approx(short.position_m, abs=1e-5)
    assert long.orbit == pytest.approx(short.orbit, abs=1e-3)
    assert 0.5 < np.linalg.norm(long.orbit[0] - orbits(interval_s=600, epochs=3)[-1, 0]) < 3


def test_a_flight_goes_on_past_thirty_days():
    high = {"position_m": [42164e3, 0, 0], "velocity_m_s": [0, 3074.7, 0]}
    flown = orbits(formation__orbit=high, interval_s=3600, epochs=32, start_time_ns=30 * 86400 * 10**9)
    assert np.cross(*flown[-1]) == pytest.approx(np.cross(*flown[0]), rel=1e-10)


def test_the_real_orbit_is_the_files_unless_the_scenario_says_otherwise():
    filed = np.array([ORBIT["position_m"], ORBIT["velocity_m_s"]])
    assert (orbits(epochs=1)[0] == filed).all()
    assert orbits(epochs=4, errors__orbit_late_s=3)[3] == pytest.approx(filed, abs=1e-3)
    turned = orbits(epochs=1, errors__orbit_turned_rad=(0, 0, np.pi / 2), **RIGID)[0]
    assert turned == pytest.approx(filed[:, [1, 0, 2]] * [-1, 1, 1])
    unsure = scenario("orbiting", formation__orbit__position_sigma_m=100, errors__orbit_velocity_sigma_m_s=2)
    off = np.array([real_state(unsure.model_copy(update={"seed": seed}), 0) for seed in range(100)]) - filed
    assert off.std(axis=(0, 2)) == pytest.approx([100, 2], rel=0.15)


def test_a_table_is_the_real_orbit_and_only_its_bodys_gravity_is_no_thrust(tmp_path):
    lines = BURN.read_text().splitlines()
    last, _ = list(World(tabulated(tmp_path, lines, **{"formation.orbit.position_sigma_m": 1e3})))[-1]
    assert last.orbit[0] == pytest.approx([float(cell) for cell in lines[-2].split(",")[2:5]], abs=1e-6)
    lighter = {"formation.orbit.central_body": {"mu_m3_s2": 2e14, "radius_m": 6378e3}}
    _, epoch = list(World(tabulated(tmp_path, lines, **lighter)))[1]
    unexplained_m_s2 = 1.986e14 / (last.orbit[0] @ last.orbit[0])
    assert np.linalg.norm(epoch.others[DELTA_V][0]) == pytest.approx(unexplained_m_s2, rel=0.01)
    with pytest.raises(InputError, match=r"errors.orbit_late_s: .* is the real orbit"):
        World(tabulated(tmp_path, lines, **{"errors.orbit_late_s": 1}))


@pytest.mark.parametrize(
    ("changes", "complaint"),
    [
        ({"formation__orbit": LUNAR | {"central_body": "moon", "velocity_m_s": [0, 900, 0]}}, "fallen into the Moon"),
        ({"start_time_ns": 10**16}, "116 days from the flight's start, and the simulator integrates at most 30"),
        ({"formation__orbit": None, "errors__orbit_late_s": 1}, "errors.orbit_late_s: the formation has no"),
    ],
)
def test_an_orbit_that_cannot_be_flown_says_why(changes, complaint):
    with pytest.raises(InputError, match=complaint):
        orbits(interval_s=30, epochs=20, **changes)
