"""The filters' status counters and navigation sigmas, for Prometheus."""

import math
import threading
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from socketserver import ThreadingMixIn
from wsgiref.simple_server import WSGIRequestHandler, WSGIServer, make_server
from wsgiref.types import StartResponse, WSGIApplication, WSGIEnvironment

from prometheus_client import CollectorRegistry, make_wsgi_app
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from aff_ground.views.course.observer import Observer
from aff_ground.views.text.rows import status_number
from aff_onboard.errors import InputError
from aff_onboard.estimate import Mode
from aff_onboard.live.counters import BAD_KINDS, PACKET_FATES
from aff_onboard.live.tokens import METRICS_TOKEN, matches

_FILTER_COUNTERS = {
    "epochs": "Epochs answered",
    "deadline_misses": "Epochs answered at the deadline, without every source",
    "cold_starts": "Cold starts since the process began",
    "checkpoint_failures": "Checkpoints that could not be written",
}
_SOURCE_COUNTERS = {
    "received": ("aff_packets_received", "Sound packets that arrived"),
    "used": ("aff_packets_used", "Packets that went into an estimate"),
    "reordered": ("aff_packets_reordered", "Packets that arrived out of order, in time to be used"),
    "missing": ("aff_source_missed_epochs", "Epochs answered without this source, though it was due"),
    "restarts": ("aff_source_restarts", "New runs of the source"),
    "reconnects": ("aff_source_reconnects", "Connections to the source that were reopened"),
    "handshake_failures": ("aff_source_handshake_failures", "Connections that failed to open, as for a wrong key"),
}
_SOURCE_GAUGES = {
    "lost": ("aff_packets_lost", "Gaps in the sequence; falls when a packet turns up after all"),
    "silent_s": ("aff_source_silent_seconds", "Since the source was last heard"),
}
_DROP_REASONS = ("late", "duplicate", "wild", "overflow", *BAD_KINDS)


def _source_metrics(observer: Observer) -> Iterator[Metric]:
    """One family for each thing counted, so that a sum over a family's labels means something."""
    labels = ["craft", "source"]
    families: dict[str, CounterMetricFamily | GaugeMetricFamily] = {
        **{key: CounterMetricFamily(name, text, labels=labels) for key, (name, text) in _SOURCE_COUNTERS.items()},
        **{key: GaugeMetricFamily(name, text, labels=labels) for key, (name, text) in _SOURCE_GAUGES.items()},
    }
    dropped = CounterMetricFamily("aff_packets_dropped", "Packets dropped, by reason", labels=[*labels, "reason"])
    for name, process in observer.filters.items():
        for source in () if process.silent else observer.filters:
            for key in (*families, *_DROP_REASONS):
                if not math.isnan(value := status_number(process.status, "sources", source, key)):
                    if key in families:
                        families[key].add_metric([name, source], value)
                    else:
                        dropped.add_metric([name, source, key], value)
    yield from (*families.values(), dropped)


def _navigation_metrics(observer: Observer) -> Iterator[Metric]:
    labels = ["craft", "axis"]
    position = GaugeMetricFamily("aff_position_sigma_meters", "Latest, along the frame's axes", labels=labels)
    attitude = GaugeMetricFamily("aff_attitude_sigma_radians", "Latest, about the body's axes", labels=labels)
    age = GaugeMetricFamily("aff_estimate_age_seconds", "Since the filter last answered", labels=["craft"])
    batch = observer.latest
    for craft, (name, process) in enumerate(observer.filters.items()):
        if math.isfinite(process.answered_s):
            age.add_metric([name], time.monotonic() - process.answered_s)
        if batch is None or process.silent or (estimate := batch.estimates[-1]).modes[craft] is Mode.NONE:
            continue
        for family, axes, sigmas in (
            (position, "xyz", estimate.position_sigma_m),
            (attitude, "uvw", estimate.attitude_sigma_rad),
        ):
            for axis, sigma in zip(axes, sigmas[craft], strict=True):
                if not math.isnan(sigma):
                    family.add_metric([name, axis], float(sigma))
    yield from (position, attitude, age)


class _StatusCollector(Collector):
    def __init__(self, observer: Observer) -> None:
        self._observer = observer

    def collect(self) -> Iterator[Metric]:
        up = GaugeMetricFamily("aff_filter_up", "Whether the filter has been heard lately", labels=["craft"])
        mode = GaugeMetricFamily("aff_mode", "1 for the mode of the filter's own craft", labels=["craft", "mode"])
        latency = GaugeMetricFamily(
            "aff_latency_seconds", "Last packet in to estimate out", labels=["craft", "percentile"]
        )
        packets = CounterMetricFamily(
            "aff_packets", "Counts that overlap: never sum over fate", labels=["craft", "source", "fate"]
        )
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
        yield from _source_metrics(self._observer)
        yield from _navigation_metrics(self._observer)


class _Server(ThreadingMixIn, WSGIServer):
    daemon_threads = True


class _QuietHandler(WSGIRequestHandler):
    def log_message(self, format: str, *args: object) -> None:
        """A line for each scrape would garble the terminal."""


def _guarded(application: WSGIApplication, token: str) -> WSGIApplication:
    def answer(environment: WSGIEnvironment, start: StartResponse) -> Iterable[bytes]:
        scheme, _, given = environment.get("HTTP_AUTHORIZATION", "").partition(" ")
        if scheme.lower() == "bearer" and matches(given.strip(), token):
            return application(environment, start)
        start("401 Unauthorized", [("WWW-Authenticate", "Bearer"), ("Content-Type", "text/plain")])
        return [f"The monitor runs with --keys: send the key folder's {METRICS_TOKEN} as a bearer token.\n".encode()]

    return answer


@contextmanager
def serve_metrics(observer: Observer, port: int, token: str | None = None) -> Iterator[str]:
    registry = CollectorRegistry()
    registry.register(_StatusCollector(observer))
    application = make_wsgi_app(registry) if token is None else _guarded(make_wsgi_app(registry), token)
    try:
        server = make_server("127.0.0.1", port, application, _Server, _QuietHandler)
    except OSError as error:
        raise InputError(f"cannot serve metrics on port {port}: {error.strerror}") from None
    threading.Thread(target=server.serve_forever, daemon=True).start()
    try:
        yield f"http://127.0.0.1:{server.server_port}/metrics"
    finally:
        server.shutdown()
        server.server_close()
