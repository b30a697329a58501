"""With keys, the monitor's page and metrics answer only those who have their tokens."""

import asyncio
import re
import stat
import urllib.error
import urllib.request

import pytest
from bokeh.util.token import generate_jwt_token
from tornado.websocket import websocket_connect

from aff_onboard.live.security import generate_keys
from aff_onboard.live.tokens import metrics_token
from tests.bench import PATIENCE_S


def get(address, **headers):
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    try:
        response = direct.open(urllib.request.Request(address, headers=headers), timeout=PATIENCE_S)
    except urllib.error.HTTPError as refusal:
        response = refusal
    with response:
        return response.status, response.read().decode()


async def greeting(page, session):
    socket = await websocket_connect(page.replace("http", "ws") + "ws", subprotocols=["bokeh", session])
    message = await socket.read_message()
    socket.close()
    return message


@pytest.mark.slow
def test_the_page_and_the_metrics_need_their_tokens(bench):
    generate_keys(keys := bench.folder / "keys", "ABC")  # as of an earlier release: it has no token yet
    monitor = bench.tool("monitor", "--web", "--metrics", "--metrics-port", 0, "--keys", keys)
    monitor.said("bearer token: ")
    address, metrics = (re.search(rf"{name}: (\S+)", monitor.output)[1] for name in ("Live page", "Metrics"))
    page, token = address.partition("?")[0], (keys / "metrics.token").read_text().strip()

    for path in ("", "?token=", "?token=%C3%A9", "metadata", "autoload.js?bokeh-autoload-element=1"):
        status, text = get(page + path)
        assert (status, "needs the whole address" in text) == (403, True)
    status, text = get(address)
    assert status == 200
    assert "ACK" in asyncio.run(greeting(page, re.search(r'"token":\s*"([^"]+)"', text)[1]))
    assert asyncio.run(greeting(page, generate_jwt_token("mine", signed=False))) is None

    for headers in ({}, {"Authorization": "Bearer"}, {"Authorization": f"Bearer {token[:-1]}é"}):
        status, text = get(metrics, **headers)
        assert (status, "metrics.token" in text) == (401, True)
    assert 'aff_filter_up{craft="A"} 0.0' in get(metrics, Authorization=f"Bearer {token}")[1]
    assert monitor.end() == 0


def test_the_token_is_private_follows_the_grounds_key_and_replaces_no_other_file(tmp_path, caplog):
    generate_keys(tmp_path, "A")
    first, path = metrics_token(tmp_path), tmp_path / "metrics.token"
    assert (metrics_token(tmp_path), stat.S_IMODE(path.stat().st_mode)) == (first, 0o600)
    for key in tmp_path.glob("ground.*"):
        key.unlink()
    generate_keys(tmp_path, "A")
    assert first != metrics_token(tmp_path) == path.read_text().strip()
    path.write_text("mine")
    assert metrics_token(tmp_path) != path.read_text() == "mine"
    assert "move it away" in caplog.text
