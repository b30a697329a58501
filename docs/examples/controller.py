"""A controller that stops its craft's drift from the others, written from docs/interface.md alone.

usage: controller.py CRAFT ESTIMATES_ENDPOINT ACTUATORS_ENDPOINT
"""

import secrets
import sys

import msgpack
import zmq

MASS_KG, INERTIA_KG_M2, LAG_S = 250.0, 42.0, 20.0  # a drift or a turn decays in LAG_S, if the thrusters allow


def cross(a, b):
    return [a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]]


def in_body_axes(vector, quaternion_xyzw):
    *axis, scalar = quaternion_xyzw
    once = cross(vector, axis)
    return [v + 2 * (scalar * a + b) for v, a, b in zip(vector, once, cross(once, axis), strict=True)]


craft, estimates, actuators = sys.argv[1:]
context, header = zmq.Context(), {"v": 1, "craft": craft, "run": secrets.randbits(53)}
inbox, outbox = context.socket(zmq.SUB), context.socket(zmq.PUB)
outbox.bind(actuators)
inbox.subscribe(f"est/{craft}")
inbox.connect(estimates)

for seq in range(sys.maxsize):
    estimate = msgpack.unpackb(inbox.recv_multipart()[1])
    states, force_n, torque_n_m = estimate["states"], [0.0] * 3, [0.0] * 3
    if all(state["mode"] in ("float", "fixed") for state in states.values()) and not estimate.get("warnings"):
        own = states[craft]
        mean_m_s = [sum(state["velocity_m_s"][i] for state in states.values()) / len(states) for i in range(3)]
        drift_m_s = [v - mean for v, mean in zip(own["velocity_m_s"], mean_m_s, strict=True)]
        force_n = [-MASS_KG * v / LAG_S for v in in_body_axes(drift_m_s, own["quaternion_xyzw"])]
        torque_n_m = [-INERTIA_KG_M2 * rate / LAG_S for rate in own["angular_rate_rad_s"]]
    answer = {"seq": seq, "time_ns": estimate["time_ns"], "force_n": force_n, "torque_n_m": torque_n_m}
    outbox.send_multipart([f"act/{craft}".encode(), msgpack.packb(header | answer)])  # even zeros: lockstep waits
