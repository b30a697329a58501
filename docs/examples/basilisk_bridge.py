"""Basilisk as the world of `aff run tumble`. Run it in an environment of its own: pip install bsk msgpack pyzmq

usage: basilisk_bridge.py ENDPOINT
"""

import sys

import msgpack
import numpy as np
import zmq
from Basilisk.simulation import extForceTorque, spacecraft
from Basilisk.utilities import RigidBodyKinematics, SimulationBaseClass

STEP_NS = 100_000_000  # it must divide the scenario's interval
MASS_KG, INERTIA_KG_M2, THRUST_N, TORQUE_N_M = 250.0, np.diag([40.0, 42.0, 43.0]), 2e-3, 1e-3
STATIONS_M = {"A": [0, 0, 0], "B": [1000, 0, 0], "C": [500, 866.0254, 0]}


class World:
    def __init__(self, seed, time_ns):
        self.start_ns = self.time_ns = time_ns
        self.simulation, self.craft = SimulationBaseClass.SimBaseClass(), {}
        self.simulation.CreateNewProcess("world").addTask(self.simulation.CreateNewTask("dynamics", STEP_NS))
        random = np.random.default_rng(seed)
        for name, station_m in STATIONS_M.items():
            body, thrusters, attitude = spacecraft.Spacecraft(), extForceTorque.ExtForceTorque(), random.normal(size=4)
            body.hub.mHub, body.hub.IHubPntBc_B = MASS_KG, INERTIA_KG_M2.tolist()
            body.hub.r_CN_NInit = (station_m + random.uniform(-5, 5, 3)).tolist()
            body.hub.v_CN_NInit = random.uniform(-1e-3, 1e-3, 3).tolist()
            body.hub.sigma_BNInit = RigidBodyKinematics.EP2MRP(attitude / np.linalg.norm(attitude)).tolist()
            body.hub.omega_BN_BInit = random.uniform(-5e-3, 5e-3, 3).tolist()
            body.addDynamicEffector(thrusters)
            for model in (thrusters, body):  # in this order, or each command acts a step late
                self.simulation.AddModelToTask("dynamics", model)
            self.craft[name] = body, thrusters
        self.simulation.InitializeSimulation()

    def step(self, request):
        if (request["time_ns"] - self.start_ns) % STEP_NS:
            return {"v": 1, "error": f"the epochs must be whole multiples of the bridge's step, {STEP_NS} ns"}
        dt_s, self.time_ns, gained_m_s = (request["time_ns"] - self.time_ns) / 1e9, request["time_ns"], {}
        for name, (_, thrusters) in self.craft.items():
            command = request["commands"].get(name, {"force_n": [0, 0, 0], "torque_n_m": [0, 0, 0]})
            force_n = np.clip(command["force_n"], -THRUST_N, THRUST_N)
            thrusters.extForce_B = force_n.tolist()
            thrusters.extTorquePntB_B = np.clip(command["torque_n_m"], -TORQUE_N_M, TORQUE_N_M).tolist()
            gained_m_s[name] = (force_n / MASS_KG * dt_s).tolist()
        self.simulation.ConfigureStopTime(self.time_ns - self.start_ns)
        self.simulation.ExecuteSimulation()
        states = {name: state_of(body) | {"delta_v_m_s": gained_m_s[name]} for name, (body, _) in self.craft.items()}
        return {"v": 1, "states": states}


def state_of(body):
    state = body.scStateOutMsg.read()
    scalar, *axis = RigidBodyKinematics.MRP2EP(np.array(state.sigma_BN)).tolist()
    return {
        "position_m": list(state.r_BN_N),
        "velocity_m_s": list(state.v_BN_N),
        "quaternion_xyzw": [*axis, scalar],
        "angular_rate_rad_s": list(state.omega_BN_B),
    }


if __name__ == "__main__":
    socket = zmq.Context().socket(zmq.REP)
    socket.bind(sys.argv[1])
    while True:
        request = msgpack.unpackb(socket.recv())
        if "seed" in request:
            world = World(request["seed"], request["time_ns"])
        socket.send(msgpack.packb(world.step(request)))
