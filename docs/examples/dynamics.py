"""Outside dynamics in NumPy alone: three free bodies in a 1 km triangle, written from docs/interface.md.

usage: dynamics.py ENDPOINT            or, in the simulator's process: --dynamics dynamics:Triangle
"""

import sys

import msgpack
import numpy as np
import zmq

MASS_KG, INERTIA_KG_M2, SUBSTEPS = 250.0, 41.67, 4  # each body is as a sphere, so no torque couples its axes
STARTS = {"A": ([0, 0, 0], 30), "B": ([1000, 0, 0], 150), "C": ([500, 866.0254, 0], -90)}  # metres; yaw in degrees


class Triangle:
    def __init__(self, scenario=None):
        self.time_ns, self.bodies = 0, {}

    def step(self, request):
        if "seed" in request:  # a new flight
            random, self.time_ns = np.random.default_rng(request["seed"]), request["time_ns"]
            for name, (position_m, yaw_deg) in STARTS.items():
                quaternion = [0, 0, np.sin(np.radians(yaw_deg / 2)), np.cos(np.radians(yaw_deg / 2))]
                self.bodies[name] = [np.array(position_m, float), np.zeros(3), quaternion, random.normal(0, 2e-3, 3)]
        dt_s, self.time_ns = (request["time_ns"] - self.time_ns) / 1e9 / SUBSTEPS, request["time_ns"]
        for name in [*self.bodies] * SUBSTEPS:
            command = request["commands"].get(name, {"force_n": [0, 0, 0], "torque_n_m": [0, 0, 0]})
            self.bodies[name] = flown(*self.bodies[name], command, dt_s)
        keys = "position_m", "velocity_m_s", "quaternion_xyzw", "angular_rate_rad_s"
        states = {name: {k: v.tolist() for k, v in zip(keys, body, strict=True)} for name, body in self.bodies.items()}
        return {"v": 1, "states": states}


def flown(position_m, velocity_m_s, quaternion, rate_rad_s, command, dt_s):
    force_n, spun_rad_s = np.array(command["force_n"]), np.array(command["torque_n_m"]) / INERTIA_KG_M2 * dt_s
    axis, scalar, turn_rad = np.array(quaternion[:3]), quaternion[3], (rate_rad_s + spun_rad_s / 2) * dt_s
    gained_m_s = (force_n + 2 * np.cross(axis, np.cross(axis, force_n) + scalar * force_n)) / MASS_KG * dt_s
    half, cosine = turn_rad / 2 * np.sinc(np.linalg.norm(turn_rad) / 2 / np.pi), np.cos(np.linalg.norm(turn_rad) / 2)
    quaternion = np.append(scalar * half + cosine * axis + np.cross(axis, half), scalar * cosine - axis @ half)
    position_m = position_m + (velocity_m_s + gained_m_s / 2) * dt_s
    return position_m, velocity_m_s + gained_m_s, quaternion, rate_rad_s + spun_rad_s


if __name__ == "__main__":
    socket, world = zmq.Context().socket(zmq.REP), Triangle()
    socket.bind(sys.argv[1])
    while True:
        socket.send(msgpack.packb(world.step(msgpack.unpackb(socket.recv()))))
