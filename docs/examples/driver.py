"""A receiver driver, written from docs/interface.md alone. A table stands in for the hardware.

usage: driver.py CRAFT ENDPOINT OBSERVATIONS.csv [SUBSCRIBERS [TRIGGER]]

Hardware samples when the others do. So does this, given another receiver's endpoint as TRIGGER.
"""

import csv
import itertools
import secrets
import sys

import msgpack
import zmq

craft, endpoint, table = sys.argv[1:4]
subscribers = int(sys.argv[4]) if len(sys.argv) > 4 else 1
topic = f"obs/{craft}".encode()
run = secrets.randbits(53)  # new at every start

with zmq.Context() as context, context.socket(zmq.XPUB) as socket, open(table, newline="") as file:
    socket.setsockopt(zmq.XPUB_VERBOSE, 1)
    socket.setsockopt(zmq.LINGER, 2000)
    socket.bind(endpoint)
    trigger, heard_ns = context.socket(zmq.SUB), -1 if sys.argv[5:] else float("inf")
    for address in sys.argv[5:]:
        trigger.subscribe(b"obs/")
        trigger.connect(address)
    while subscribers:  # what is sent before a subscription arrives is lost
        notice = socket.recv()
        subscribers -= notice[:1] == b"\x01" and topic.startswith(notice[1:])

    rows = (row for row in csv.DictReader(file) if row["receiver"] == craft)
    for seq, (time_s, epoch) in enumerate(itertools.groupby(rows, lambda row: row["time_s"])):
        channels = [
            {
                "transmitter": row["transmitter"],
                "rx_antenna": int(row["rx_antenna"]),
                "range_m": float(row["range_m"]) if row["range_m"] else None,  # nil, never NaN
                "phase_cycles": float(row["phase_cycles"]) if row["phase_cycles"] else None,
                "lock_lost": row["lock_lost"] == "1",
            }
            for row in epoch
        ]
        header = {"v": 1, "craft": craft, "run": run, "seq": seq, "time_ns": round(float(time_s) * 1e9)}
        while heard_ns < header["time_ns"]:
            heard_ns = msgpack.unpackb(trigger.recv_multipart()[1])["time_ns"]
        socket.send_multipart([topic, msgpack.packb(header | {"channels": channels})])
    trigger.close()
