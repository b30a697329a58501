"""The filters' status counters, for Prometheus."""

import math
from collections.abc import Iterator
from contextlib import contextmanager

from prometheus_client import CollectorRegistry, start_http_server
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from aff_ground.views.observer import Observer
from aff_ground.views.rows import status_number
from aff_onboard.errors import InputError
from aff_onboard.estimate import Mode
from aff_onboard.live.counters import BAD_KINDS, PACKET_FATES

_FILTER_COUNTERS = {
    "epochs": "Epochs answered",
    "deadline_misses": "Epochs answered at the deadline, without every source",
    "cold_starts": "Cold starts since the process began",
    "checkpoint_failures": "Checkpoints that could not be written",
}


class _StatusCollector(Collector):
    def __init__(self, observer: Observer) -> None:
        self._observer = observer

    def collect(self) -> Iterator[Metric]:
        up = GaugeMetricFamily("aff_filter_up", "Whether the filter has been heard lately", labels=["craft"])
        mode = GaugeMetricFamily("aff_mode", "1 for the mode of the filter's own craft", labels=["craft", "mode"])
        latency = GaugeMetricFamily(
            "aff_latency_seconds", "Last packet in to estimate out", labels=["craft", "percentile"]
        )
        packets = CounterMetricFamily("aff_packets", "Packets by source and fate", labels=["craft", "source", "fate"])
        counters = {
            key: CounterMetricFamily(f"aff_{key}", text, labels=["craft"]) for key, text in _FILTER_COUNTERS.items()
        }
        for name, process in self._observer.filters.items():
            up.add_metric([name], not process.silent)
            if process.silent:  # its last status would pass for its present one
                continue
            status = process.status
            samples: list[tuple[GaugeMetricFamily | CounterMetricFamily, list[str], float]] = [
                *((mode, [name, each], float(status.get("mode") == each)) for each in Mode),
                *(
                    (latency, [name, share], status_number(status, "latency_s", share))
                    for share in ("p50", "p90", "p99", "max")
                ),
                *((family, [name], status_number(status, key)) for key, family in counters.items()),
                *(
                    (packets, [name, source, fate], status_number(status, "sources", source, fate))
                    for source in self._observer.filters
                    for fate in (*PACKET_FATES, *BAD_KINDS, "reconnects")
                ),
            ]
            for family, labels, value in samples:
                if not math.isnan(value):
                    family.add_metric(labels, value)
        yield from (up, mode, latency, packets, *counters.values())


@contextmanager
def serve_metrics(observer: Observer, port: int) -> Iterator[str]:
    registry = CollectorRegistry()
    registry.register(_StatusCollector(observer))
    try:
        server, _ = start_http_server(port, "127.0.0.1", registry)
    except OSError as error:
        raise InputError(f"cannot serve metrics on port {port}: {error.strerror}") from None
    try:
        yield f"http://127.0.0.1:{server.server_port}/metrics"
    finally:
        server.shutdown()
        server.server_close()
