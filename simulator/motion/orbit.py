"""Where the first craft's orbit really starts, which need not be where the formation file says."""

import numpy as np
from scipy.spatial.transform import Rotation

from aff_onboard.arrays import NS_PER_S, Floats
from aff_onboard.errors import InputError
from aff_onboard.formation import Orbit
from simulator.motion.gravity import Gravity
from simulator.scenario import Scenario

_LONGEST_COAST_DAYS = 30  # some seconds of work; and further is most likely another time scale
_STREAM = 6  # of the seed's, after those that the world spawns


def filed_state(orbit: Orbit, time_ns: int) -> Floats:
    """A row of position and a row of velocity, by the file alone."""
    if abs(wait_s := (time_ns - orbit.time_ns) / NS_PER_S) > _LONGEST_COAST_DAYS * 86400:
        raise InputError(
            f"scenario: formation.orbit.time_ns is {abs(wait_s) / 86400:.0f} days from the flight's start, and the "
            f"simulator integrates at most {_LONGEST_COAST_DAYS} to get there; give the orbit near start_time_ns"
        )
    state: Floats = Gravity(orbit).coast(np.array([orbit.position_m, orbit.velocity_m_s]), np.array([wait_s]))[0]
    return state


def real_state(scenario: Scenario, time_ns: int) -> Floats:
    """The same of the real orbit, with no thrust, near the flight's start."""
    orbit, errors = scenario.formation.orbit, scenario.errors
    assert orbit is not None
    # The defaults are the filter's caution, and no claim that the orbit is wrong.
    stated = orbit.sigmas if orbit.position_sigma_m or orbit.velocity_sigma_m_s else (0.0, 0.0)
    given = errors.orbit_position_sigma_m, errors.orbit_velocity_sigma_m_s
    sigmas = np.array([[filed if real is None else real] for filed, real in zip(stated, given, strict=True)])
    if not (sigmas.any() or errors.orbit_late_s or any(errors.orbit_turned_rad)):
        return filed_state(orbit, time_ns)
    state = filed_state(orbit, scenario.start_time_ns - round(errors.orbit_late_s * NS_PER_S))
    random = np.random.default_rng(np.random.SeedSequence(scenario.seed, spawn_key=(_STREAM,)))
    state = Rotation.from_rotvec(errors.orbit_turned_rad).apply(state) + sigmas * random.normal(size=(2, 3))
    return np.asarray(Gravity(orbit).coast(state, np.array([(time_ns - scenario.start_time_ns) / NS_PER_S]))[0])
