"""Outside dynamics in NumPy alone: three free bodies in a 1 km triangle, written from docs/interface.md.

usage: dynamics.py ENDPOINT            or, in the simulator's process: --dynamics dynamics:Triangle
"""

import sys

import msgpack
import numpy as np
import zmq

MASS_KG, INERTIA_KG_M2 = 250.0, 41.67  # each body is as a sphere, so no torque couples its axes
NAMES, STARTS_M, YAWS_RAD = "ABC", [[0, 0, 0], [1000, 0, 0], [500, 866.0254, 0]], np.radians([30, 150, -90])
KEYS, OFF = ("position_m", "velocity_m_s", "quaternion_xyzw", "angular_rate_rad_s"), [0.0] * 3


class Triangle:
    """Each array has a row for each craft."""

    def __init__(self, scenario=None):
        self.time_ns, self.state = 0, ()

    def step(self, request):
        if "seed" in request:  # a new flight
            quaternion = np.outer(np.sin(YAWS_RAD / 2), [0, 0, 1, 0]) + np.outer(np.cos(YAWS_RAD / 2), [0, 0, 0, 1])
            rate_rad_s = np.random.default_rng(request["seed"]).normal(0, 2e-3, (3, 3))
            self.time_ns, self.state = (
                request["time_ns"],
                (np.array(STARTS_M), np.zeros((3, 3)), quaternion, rate_rad_s),
            )
        dt_s, self.time_ns = (request["time_ns"] - self.time_ns) / 1e9, request["time_ns"]
        commands = [request["commands"].get(name, {"force_n": OFF, "torque_n_m": OFF}) for name in NAMES]
        force_n, torque_n_m = (np.array([command[key] for command in commands]) for key in ("force_n", "torque_n_m"))
        self.state = flown(*self.state, force_n / MASS_KG * dt_s, torque_n_m / INERTIA_KG_M2 * dt_s, dt_s)
        rows = zip(*(part.tolist() for part in self.state), strict=True)
        return {"v": 1, "states": {name: dict(zip(KEYS, next(rows), strict=True)) for name in NAMES}}


def flown(position_m, velocity_m_s, quaternion, rate_rad_s, pushed_m_s, spun_rad_s, dt_s):
    """One step, over which the craft turn little."""
    axis, scalar, turn_rad = quaternion[:, :3], quaternion[:, 3:], (rate_rad_s + spun_rad_s / 2) * dt_s
    gained_m_s = pushed_m_s + 2 * np.cross(axis, np.cross(axis, pushed_m_s) + scalar * pushed_m_s)
    half_rad = np.linalg.norm(turn_rad, axis=1, keepdims=True) / 2
    sine, cosine = turn_rad / 2 * np.sinc(half_rad / np.pi), np.cos(half_rad)
    axis, scalar = scalar * sine + cosine * axis + np.cross(axis, sine), scalar * cosine - (axis * sine).sum(1)[:, None]
    position_m = position_m + (velocity_m_s + gained_m_s / 2) * dt_s
    return position_m, velocity_m_s + gained_m_s, np.hstack([axis, scalar]), rate_rad_s + spun_rad_s


if __name__ == "__main__":
    socket, world = zmq.Context().socket(zmq.REP), Triangle()
    socket.bind(sys.argv[1])
    while True:
        socket.send(msgpack.packb(world.step(msgpack.unpackb(socket.recv()))))
