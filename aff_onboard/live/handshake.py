"""Why a connection was not made, as far as libzmq tells."""

import sys

import zmq

FAILURES = zmq.EVENT_HANDSHAKE_FAILED_NO_DETAIL | zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL | zmq.EVENT_HANDSHAKE_FAILED_AUTH
NO_PUBLISHER = "the handshake failed, and ZeroMQ does not say why; check that the socket there is a PUB or an XPUB"


def read_event(monitor: zmq.Socket[bytes]) -> tuple[int, int]:
    """zmq_socket_monitor(3): 16 bits of event and 32 of value. pyzmq's own parser would load asyncio, 2 MB."""
    frame = monitor.recv_multipart()[0]
    return int.from_bytes(frame[:2], sys.byteorder), int.from_bytes(frame[2:6], sys.byteorder)


def failure_cause(event: int, value: int, has_keys: bool) -> str:
    if event == zmq.EVENT_HANDSHAKE_FAILED_AUTH:
        return "it refuses this process's key; unless that is revoked, copy its .key there and restart the peer"
    if event == zmq.EVENT_HANDSHAKE_FAILED_NO_DETAIL:
        suspect = "it binds with CURVE and the key that this host has for it" if has_keys else "it uses no keys"
        return f"the handshake did not finish, and the cause is not known; check that it is ZeroMQ, and that {suspect}"
    if value != zmq.PROTOCOL_ERROR_ZMTP_MECHANISM_MISMATCH:
        return f"it broke ZeroMQ's protocol (error {value:#x}); check which program has that endpoint"
    if has_keys:
        return "it does not use CURVE keys, and this process does; have it bind as a CURVE server, or give it --keys"
    return "it asks for keys, and this process has none; give --keys"
