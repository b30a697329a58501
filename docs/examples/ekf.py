"""A range-only extended Kalman filter for craft with star trackers, to score beside the built-in estimator.

usage: aff solve FOLDER --estimator ekf:Ekf --out ekf.csv
"""

import numpy as np
from scipy.optimize import least_squares
from scipy.spatial.transform import Rotation

from aff_onboard import Channels, Estimate

ACCELERATION_M_S2, SPEED_M_S, CLOCK_M = 2e-2, 1.0, 1e3  # it has no model of gravity, nor of the clocks


class Ekf:
    """The state: each craft's position and clock from the first craft's, then the rates of the positions."""

    def __init__(self, formation):
        self.formation, self.channels, self.count = formation, Channels(formation), len(formation.names) - 1
        self.x, self.covariance, self.time_ns = None, None, None

    def model(self, x, attitude):
        """Each channel's range, and its partials."""
        channels, n = self.channels, self.count
        signs = np.eye(n + 1)[channels.receiver, 1:] - np.eye(n + 1)[channels.transmitter, 1:]
        path_m = signs @ x[: 3 * n].reshape(n, 3) + attitude[channels.receiver].apply(channels.rx_body_m)
        path_m -= attitude[channels.transmitter].apply(channels.tx_body_m)
        distance_m = np.linalg.norm(path_m, axis=1)
        by_position = (signs[:, :, None] * (path_m / distance_m[:, None])[:, None]).reshape(len(signs), -1)
        return distance_m + signs @ x[3 * n : 4 * n], np.hstack([by_position, signs, 0 * by_position])

    def start(self, range_m, heard, attitude):
        """Least squares, from the guess that the first craft looks along +u at the others."""
        n = self.count
        guess = np.append(np.tile(attitude[0].apply([np.nanmedian(range_m), 0, 0]), n), np.zeros(4 * n))
        guess[: 3 * n] += np.arange(3 * n)
        self.x = least_squares(lambda x: (self.model(x, attitude)[0] - range_m)[heard], guess).x
        self.covariance = np.diag(np.repeat([1e3, CLOCK_M, SPEED_M_S], [3 * n, n, 3 * n]) ** 2)

    def predict(self, dt_s):
        n = self.count
        transition, push = np.eye(7 * n), np.vstack([np.eye(3 * n) * dt_s / 2, np.zeros((n, 3 * n)), np.eye(3 * n)])
        transition[: 3 * n, 4 * n :] = np.eye(3 * n) * dt_s
        noise = ACCELERATION_M_S2**2 * dt_s * push @ push.T + np.diag(np.repeat([0, CLOCK_M**2, 0], [3 * n, n, 3 * n]))
        self.x, self.covariance = transition @ self.x, transition @ self.covariance @ transition.T + noise

    def step(self, epoch):
        quaternions, heard, n = epoch.others.get("quaternion_xyzw", np.nan), np.isfinite(epoch.range_m), self.count
        if np.isnan(quaternions).any() or (self.x is None and not heard.all()):
            return Estimate.of(self.formation, epoch.time_ns, "none", cause="it needs every star tracker and range")
        attitude = Rotation.from_quat(quaternions)
        if self.x is None:
            self.start(epoch.range_m, heard, attitude)
        else:
            self.predict((epoch.time_ns - self.time_ns) / 1e9)
        range_m, partials = (part[heard] for part in self.model(self.x, attitude))
        noise = self.formation.signal.range_sigma_m**2 * np.eye(len(range_m))
        gain = np.linalg.solve(partials @ self.covariance @ partials.T + noise, partials @ self.covariance).T
        kept = np.eye(7 * n) - gain @ partials
        self.x, self.time_ns = self.x + gain @ (epoch.range_m[heard] - range_m), epoch.time_ns
        self.covariance = kept @ self.covariance @ kept.T + gain @ noise @ gain.T  # Joseph's form
        position_m = np.append(np.zeros(3), self.x[: 3 * n]).reshape(-1, 3)  # the first craft is the origin
        states = {"position_m": position_m, "position_covariance_m2": np.pad(self.covariance[: 3 * n, : 3 * n], (3, 0))}
        return Estimate.of(self.formation, epoch.time_ns, "range", quaternion_xyzw=quaternions, **states)
