"""The live page: a Bokeh server on loopback, on a thread of its own."""

import asyncio
import logging
import secrets
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from contextlib import contextmanager
from typing import Any

from bokeh.document import Document
from bokeh.layouts import column
from bokeh.models import Div
from bokeh.server.auth_provider import AuthProvider
from bokeh.server.server import Server
from tornado.web import HTTPError, RequestHandler
from tornado.websocket import WebSocketHandler

from aff_ground.views.course.history import History
from aff_ground.views.course.observer import Batch, Observer
from aff_ground.views.course.sky import satellite_rows
from aff_ground.views.formats.markup import HEAD, STYLE, html_table, text
from aff_ground.views.live.receipts import Receipts
from aff_ground.views.plots.overview import Plots
from aff_ground.views.text.rows import (
    CHANNEL_LEGEND,
    channel_rows,
    event_rows,
    headline,
    live_health_rows,
    live_trouble_rows,
    pair_rows,
    pose_rows,
    sky_rows,
)
from aff_onboard.errors import InputError
from aff_onboard.live.tokens import matches

_REFRESH_S = 0.5
_ANSWER_S = 0.2  # a controller's command follows the estimate that it answers, so the plots wait for it
_CLOSING_S = 1.0  # a command has 2 s to exit
_TEMPLATE = "{% block postamble %}" + HEAD + "{% endblock %}"


class _Page:
    """The listening thread publishes a copy now and then, and the server's thread reads only that."""

    def __init__(self, observer: Observer) -> None:
        self._observer, channels = observer, observer.channels
        labels = [channels.label(c) for c in range(len(channels))]
        self._history = History(channels.names, labels, True, observer.formation, observer.actuations)
        self._waiting: deque[tuple[float, Batch]] = deque()  # each with when it is due
        wait_s = 0.0 if observer.actuations is None else _ANSWER_S
        observer.on_batch.append(lambda batch: self._waiting.append((time.monotonic() + wait_s, batch)))
        self._published_s = -_REFRESH_S
        self._snapshot: History | None = None  # None once it is out of date
        self.publish()

    def publish(self) -> None:
        while self._waiting and self._waiting[0][0] <= time.monotonic():
            batch = self._waiting.popleft()[1]
            self._history.add(batch.poses, batch.errors, batch.estimates)
            self._snapshot = None
        if time.monotonic() - self._published_s >= _REFRESH_S:
            observer, self._published_s = self._observer, time.monotonic()
            parts = [pose_rows(observer, show_errors=False), pair_rows(observer), live_health_rows(observer)]
            parts += [sky_rows(observer)] if observer.formation.has_satellites else []
            if len(observer.filters) == 1:
                del parts[1]
            tables = (html_table(*rows) for rows in parts)
            top = f"<h2>{text(headline(observer))}</h2><div class='side-by-side'>{''.join(tables)}</div>"
            if (troubles := live_trouble_rows(observer)).rows:
                top += html_table(*troubles)
            bottom = _channel_tables(observer) + html_table(*event_rows(list(observer.events)[:-16:-1]))
            self._snapshot = self._snapshot or self._history.snapshot()
            self._shown = top, bottom, self._snapshot

    def open(self, document: Document) -> None:
        top, bottom = (
            Div(name=name, disable_math=True, stylesheets=[STYLE], sizing_mode="stretch_width")
            for name in ("top", "bottom")
        )
        plots = Plots(self._shown[2], with_residuals=len(self._observer.channels) > 0, live=True)
        sky = [] if plots.sky is None else [plots.sky]
        root = column(top, plots.errors, plots.axes, *sky, plots.residuals, bottom, sizing_mode="stretch_width")
        receipts = Receipts(document, root)

        def draw() -> None:
            top.text, bottom.text, history = self._shown
            plots.update(history)

        def refresh() -> None:
            if receipts.is_due():
                draw()
                receipts.ask()

        draw()
        document.title = "Formation monitor"
        document.template = _TEMPLATE
        document.add_root(root)
        document.add_periodic_callback(refresh, round(1000 * _REFRESH_S))


def _channel_tables(observer: Observer) -> str:
    tables = html_table(*channel_rows(observer)) if len(observer.channels) else ""
    if observer.formation.has_satellites and observer.latest is not None:
        tables += f"<p>Satellites, by band ({CHANNEL_LEGEND})</p>"
        tables += html_table(*satellite_rows(observer.formation.names, observer.latest.estimates[-1]))
    return tables


class _Guard(AuthProvider):  # type: ignore[misc]
    """No cookie is set, since a browser would hand it to every other port of localhost."""

    login_url = "/"  # Bokeh wants one, though a refusal never leads there

    def __init__(self, token: str) -> None:
        self._token = token
        super().__init__()

    def get_user(self, request: RequestHandler) -> str:
        # The page's WebSocket shows a signed session instead, which only a request with the token is given.
        if isinstance(request, WebSocketHandler) or matches(request.get_query_argument("token", ""), self._token):
            return "viewer"
        raise HTTPError(403, reason="This page needs the whole address that its command printed at its last start")


def _guarding(token: str) -> dict[str, Any]:
    return {"auth_provider": _Guard(token), "sign_sessions": True, "secret_key": secrets.token_hex(32).encode()}


@contextmanager
def serve_page(observer: Observer, port: int, guarded: bool = False) -> Iterator[tuple[str, Callable[[], None]]]:
    """Yields the page's address, and what to call often. Port 0 takes a free one."""
    for library in ("bokeh", "tornado"):  # a browser that leaves is no news, and would garble the terminal
        logging.getLogger(library).setLevel(logging.ERROR)
    page = _Page(observer)
    token = secrets.token_hex(16) if guarded else ""  # new at each start, since the address ends up in logs
    started: Future[tuple[int, Callable[[], object]]] = Future()

    async def serve() -> None:
        try:
            # With no origin given, Bokeh admits only pages from localhost and this port.
            server = Server({"/": page.open}, address="127.0.0.1", port=port, **(_guarding(token) if guarded else {}))
            server.start()
        except OSError as error:
            started.set_exception(InputError(f"cannot serve the page on port {port}: {error.strerror}"))
            return
        loop, ending = asyncio.get_running_loop(), asyncio.Event()
        started.set_result((server.port or port, lambda: loop.call_soon_threadsafe(ending.set)))
        await ending.wait()
        server.stop()
        for session in server.get_sessions():  # a refresh that began as the loop closed would never be awaited
            for callback in session.document.session_callbacks:
                session.document.remove_periodic_callback(callback)

    thread = threading.Thread(target=lambda: asyncio.run(serve()), daemon=True)
    thread.start()
    bound_port, stop = started.result(timeout=60)
    try:
        yield f"http://localhost:{bound_port}/" + (f"?token={token}" if guarded else ""), page.publish
    finally:
        stop()
        thread.join(_CLOSING_S)
