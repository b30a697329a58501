"""The least that a filter could do: wait for a packet from each source, then publish the last one."""

import sys

import zmq

if __name__ == "__main__":
    context = zmq.Context()
    publisher, sources = context.socket(zmq.PUB), [context.socket(zmq.SUB) for _ in sys.argv[2:]]
    publisher.bind(sys.argv[1])
    for source, endpoint in zip(sources, sys.argv[2:], strict=True):
        source.subscribe("obs/")
        source.connect(endpoint)
    while True:
        payloads = [source.recv_multipart()[1] for source in sources]
        publisher.send_multipart([b"est/A", payloads[-1]])
