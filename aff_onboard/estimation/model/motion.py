"""The motion model: constant rates, disturbed by white acceleration."""

import math
from collections.abc import Sequence

import numpy as np

from aff_onboard.arrays import Floats
from aff_onboard.estimation.algebra.rotations import skew
from aff_onboard.estimation.model.array_frame import ArrayFrame
from aff_onboard.estimation.model.declarations import Push, Rows, Transition
from aff_onboard.estimation.model.geometry import Geometry
from aff_onboard.estimation.model.gravity import fastest_turn_rad_s
from aff_onboard.estimation.model.kinematics import Kinematics
from aff_onboard.estimation.model.state import (
    POSE,
    PREVIOUS_POSE,
    PREVIOUS_RATE,
    RATE,
    wide_pose_sigma,
)

POSE_MOTION, RATE_MOTION = "pose motion", "rate motion"  # the two kinds of row
MAX_TURN_RAD = 1.0  # in one step: the rows are first order in it
# What a craft is taken to be capable of at a start, 1 sigma, beyond two seconds of its own acceleration: a brisk slew;
# and the speed of a formation that turns with its orbit, or once in a day if that is faster, but at least a docking's.
START_RATE_RAD_S, _START_ACCELERATING_S = 0.05, 2.0
_LEAST_SWEEP_RAD_S, _LEAST_START_SPEED_M_S = 2 * math.pi / 86400, 1.0
_LOW_ORBIT_RAD_S, _VEHICLE_M_S = 1.2e-3, 30.0  # the same in the Earth's axes, where the craft may be of either kind
_LEAST_SIGMA = 1e-9  # keeps a row's weight within what double precision resolves at a kilometre
# A turning body of unknown inertia accelerates by up to the product of two of its rates (Euler's equations), which is
# a third of the squared rate. That lasts, unlike noise, so twice as much is allowed, or a weakly seen axis would lag.
_GYROSCOPIC_SHARE = 2 / 3
_MAX_MANOEUVRE_RAD_S2 = 0.2  # with more, a second's turn is beyond what a linear covariance describes
# In wavelengths: at a tenth, half a cycle stands out by the gate's 5 sigma. The 1% keeps rounding off that very level.
_SLIP_SAFE_STRAY = 0.1 * 1.01
_UNWATCHED_MARGIN = 3.0
_UNWATCHED_STRAYS = 0.1, 0.3  # the least, in wavelengths: with no manoeuvre under way, and with one
_UNWATCHED_GROWTH = 10.0  # one step on the diagnosis's ladder of manoeuvres


def stray_s2(span_s: Floats) -> Floats:
    """How far a unit of unmodelled acceleration leads over a span: within a second it is white; beyond, it lasts."""
    return np.asarray(np.maximum(span_s**2, span_s**1.5) / np.sqrt(3))


def pose_sigma(transition: Transition) -> Floats:
    """Of each coordinate's change over the step, less the mean rate's share of it."""
    return np.asarray(np.maximum(transition.acceleration * (transition.dt_s**3 / 12) ** 0.5, _LEAST_SIGMA))


def straying_m_s2(stray_m: float, dt_s: float) -> float:
    """The white acceleration that leads this far from the prediction in one step, 1 sigma."""
    return stray_m * math.sqrt(3 / dt_s**3)


def hides_slips(acceleration_m_s2: float, wavelength_m: float, dt_s: float) -> bool:
    """Whether a craft this unpredictable could seem to have moved when a whole link has slipped."""
    return bool(acceleration_m_s2 > straying_m_s2(_SLIP_SAFE_STRAY * wavelength_m, dt_s))


def unwatched_m_s2(manoeuvre_m_s2: float, wavelength_m: float, dt_s: float) -> float:
    """What to allow once the phases that may have shown a manoeuvre are given up as slipped.

    While they corrected the prediction, it was enough to bring it within the gate. Now it must be an ordinary draw.
    """
    least_m_s2 = straying_m_s2(_UNWATCHED_STRAYS[manoeuvre_m_s2 > 0] * wavelength_m, dt_s)
    return max(_UNWATCHED_MARGIN * manoeuvre_m_s2, least_m_s2)


class Motion:
    def __init__(self, geometry: Geometry) -> None:
        self._geometry, self._freedom = geometry, geometry.freedom
        motion, freedom = geometry.formation.motion, geometry.freedom
        self._nominal = np.where(freedom.is_angle, motion.angular_acceleration_rad_s2, motion.acceleration_m_s2)
        tumbles = freedom.is_angle & ~freedom.uses_euler[freedom.craft_of]  # the angles of wholly free craft
        self._gyroscopic_share = _GYROSCOPIC_SHARE * tumbles
        angles = np.flatnonzero(tumbles).reshape(-1, 3)
        self._tumbling_rates = freedom.index[angles]
        # Each such craft's 3 × 3 block on the diagonal.
        self._turn_cells = np.ravel_multi_index((angles[:, :, None], angles[:, None, :]), (freedom.size,) * 2)
        self._identity, self.frame = np.eye(freedom.size), ArrayFrame(geometry)
        self._zeros = np.zeros(freedom.size)
        self._rate_partials = {PREVIOUS_RATE: -self._identity, RATE: self._identity}
        orbit = geometry.formation.orbit
        self._sweep_rad_s = max(_LEAST_SWEEP_RAD_S, 0.0 if orbit is None else fastest_turn_rad_s(orbit))
        self._least_speed_m_s = _LEAST_START_SPEED_M_S
        if geometry.formation.frame == "earth":
            self._sweep_rad_s, self._least_speed_m_s = _LOW_ORBIT_RAD_S, _VEHICLE_M_S

    def start_rate_sigma(self, state: Kinematics, known_m_s: Floats | None = None) -> Floats:
        """The prior on each free coordinate's rate, for craft that are placed so, and perhaps `known` to be slower."""
        reach_m = np.linalg.norm(state.position_m - state.position_m[0], axis=1)
        own_m_s = self._least_speed_m_s if known_m_s is None else np.minimum(self._least_speed_m_s, known_m_s)
        speed_m_s = np.maximum(self._sweep_rad_s * reach_m, own_m_s).take(self._freedom.craft_of)
        return np.where(self._freedom.is_angle, START_RATE_RAD_S, speed_m_s) + _START_ACCELERATING_S * self._nominal

    def acceleration(self, state: Kinematics, dt_s: float, manoeuvre_m_s2: float = 0.0) -> Floats:
        """Each free coordinate's process noise, with `manoeuvre_m_s2` more at its antennas.

        A real acceleration lasts, so the variance is widened for a step of over a second.
        """
        freedom, rate_rad_s = self._freedom, state.rates[:, 3:]
        gyroscopic = self._gyroscopic_share * np.vecdot(rate_rad_s, rate_rad_s).take(freedom.craft_of)
        sigma: Floats = np.hypot(self._nominal, gyroscopic)
        if manoeuvre_m_s2:
            turning_rad_s2 = min(manoeuvre_m_s2 / self._geometry.lever_m, _MAX_MANOEUVRE_RAD_S2)
            sigma = np.hypot(sigma, np.where(freedom.is_angle, turning_rad_s2, self._thrust_m_s2(manoeuvre_m_s2, dt_s)))
        return sigma if dt_s <= 1 else sigma * dt_s**0.5

    def _thrust_m_s2(self, manoeuvre_m_s2: float, dt_s: float) -> float:
        """Where the phases no longer watch the distances, a thrust could grow a long way before the ranges object."""
        unwatched = hides_slips(manoeuvre_m_s2, self._geometry.least_wavelength_m, dt_s)
        return manoeuvre_m_s2 * (_UNWATCHED_GROWTH if unwatched else 1.0)

    def linearise(
        self, transition: Transition, old: Kinematics, new: Kinematics, coasted: bool, pushes: Sequence[Push] = ()
    ) -> dict[str, Rows]:
        """White acceleration leaves two independent errors: the change of pose less the mean rate's share of it, and
        the change of rate. `coasted` says that `new` lies on the straight line from `old`, so that both are zero.
        """
        freedom, identity, dt_s = self._freedom, self._identity, transition.dt_s
        pose_residual = rate_residual = self._zeros
        if not coasted:
            old_rate, new_rate = old.rates.take(freedom.index), new.rates.take(freedom.index)
            pose_residual = dt_s * (old_rate + new_rate) / 2 - freedom.difference(new, old)
            rate_residual = old_rate - new_rate
        # A turn during the step also turns the attitude errors at its two ends.
        turn = np.zeros(identity.shape)
        turn.put(self._turn_cells, skew(new.rates.take(self._tumbling_rates) * (-dt_s / 2)))
        by_rate = identity * (-dt_s / 2)
        pose = Rows(
            pose_residual,
            {PREVIOUS_POSE: turn - identity, POSE: turn + identity, PREVIOUS_RATE: by_rate, RATE: by_rate},
            pose_sigma(transition),
        )
        rate = Rows(
            rate_residual,
            self._rate_partials,
            np.maximum(transition.acceleration * dt_s**0.5, _LEAST_SIGMA),
        )
        if transition.frame_rad_s2:
            spin = transition.frame_rad_s2 * self.frame.spin_partials(new)[:, None]
            pose.shared, rate.shared = {"frame turn": spin * (dt_s**3 / 12) ** 0.5}, {"frame rate": spin * dt_s**0.5}
        for push in pushes:
            pose, rate = pose.including(push.on_pose.negated()), rate.including(push.on_rate.negated())
        if transition.fresh is not None:
            # These rows become a prior on the new state alone: about where it is linearised, but for the velocity's,
            # which tells a craft's own turn from that of the line of sight, and so must keep its mean.
            at_rest = -new.rates.take(freedom.index) * ~freedom.is_angle
            pose = pose.replaced(transition.fresh, Rows(self._zeros, {POSE: identity}, wide_pose_sigma(freedom, new)))
            rate_sigma = self.start_rate_sigma(new, transition.speed_m_s)
            rate = rate.replaced(transition.fresh, Rows(at_rest, {RATE: identity}, rate_sigma))
        return {POSE_MOTION: pose, RATE_MOTION: rate}
