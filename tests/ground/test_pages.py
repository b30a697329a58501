"""The live page and the report, in a real browser."""

import re
import shutil
import signal
import urllib.request
from xml.etree import ElementTree

import msgpack
import numpy as np
import pytest
from playwright.sync_api import sync_playwright

from aff_ground.recording.reader import Recording
from aff_ground.recording.tools import write_recording
from aff_ground.tables.poses import PoseWriter, read_poses
from tests.bench import PATIENCE_S
from tests.support import DATA, SAMPLES, sized

RECORDING = DATA / "format-1/recording"
HOSTILE = "</script><img src=x onerror=document.title='pwned'>\x1b[2J[red]$$x$$"
COLUMN = "name => Array.from(Bokeh.documents[0].get_model_by_name('time').data[name])"
AXIS = COLUMN.replace("'time'", "'axes'")
DRAWN = "window.Bokeh?.documents?.[0]?.is_idle"


@pytest.fixture
def page():
    browser_path = shutil.which("chromium") or shutil.which("chromium-browser")
    if browser_path is None:
        pytest.skip("no chromium on PATH")
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=browser_path, args=["--disable-gpu", "--disable-quic"])
        opened, complaints = browser.new_page(viewport={"width": 1300, "height": 900}), []
        opened.set_default_timeout(1000 * PATIENCE_S)
        opened.on("console", lambda message: message.type == "error" and complaints.append(message.text))
        opened.on("pageerror", lambda error: complaints.append(str(error)))
        local = re.compile(r"file:|data:|blob:|http://localhost:")
        opened.on("request", lambda request: local.match(request.url) or complaints.append(request.url))
        yield opened
        browser.close()
    assert complaints == []


@pytest.mark.acceptance
def test_the_monitor_shows_a_live_formation_and_a_silent_filter(bench, page):
    # Every packet is sent, so a deadline could only cut an epoch short on a busy machine.
    receivers, filters = bench.receivers(), {name: bench.filter(name, "--deadline", 30) for name in "AB"}
    receivers.await_subscribers(2)
    monitor = bench.tool("monitor", "--web", "--metrics", "--metrics-port", 0)
    monitor.said("Metrics: ")
    for _, tap in filters.values():
        tap.next("status/", lambda message: "monitor" in message["listeners"])
    page.goto(re.search(r"Live page: (\S+)", monitor.output)[1])
    page.wait_for_function(DRAWN)
    receivers.epochs[30].range_m[0] += 5
    # Epochs that arrive together share a point, at the first one's time. So the first and the last go alone.
    for first, last in ((0, 1), (1, 30), (30, 31)):
        for k in range(first, last):
            receivers.send(k)
        page.get_by_text(f"t = {last - 1} s").wait_for()
    page.wait_for_function(f"() => ({COLUMN})('time_s').at(-1) == 30")  # the plot follows the text
    assert 1 < page.evaluate(COLUMN, "attitude_arcsec_band_0")[-1] < 200
    page.locator("select").first.select_option(label="Position")  # answered though no new epoch comes
    page.wait_for_function(f"({AXIS})('high_0_1').at(-1) > 900")
    assert page.get_by_text("SILENT").count() == 2  # C's mode and its health
    monitor.said("B:x##")
    monitor.said("outlier")

    filters["B"][0].end(signal.SIGKILL)
    page.get_by_text("SILENT").nth(3).wait_for()
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with direct.open(re.search(r"Metrics: (\S+)", monitor.output)[1]) as response:
        metrics = response.read().decode()
    for line in ('aff_filter_up{craft="A"} 1.0', 'aff_filter_up{craft="B"} 0.0', 'aff_epochs_total{craft="A"} 31.0'):
        assert line in metrics
    assert 'aff_packets_total{craft="A",fate="used",source="C"} 31.0' in metrics
    page.close()
    assert monitor.end() == 0
    assert max(map(len, monitor.output.splitlines())) <= 80


@pytest.mark.acceptance
def test_run_serves_the_page_with_errors_on_it(bench, page):
    run = bench.start("run", "nodding", "--web", "--epochs", 100_000, "--speed", 20)
    run.said("Live page: ")
    page.goto(re.search(r"Live page: (\S+)", run.output)[1])
    page.wait_for_function(f"{DRAWN} && ({COLUMN})('attitude_arcsec_1').at(-1) < 60")
    page.wait_for_function(f"({COLUMN})('distance_mm_band_2').at(-1) < 10")
    page.get_by_text("B–C").wait_for()
    page.locator("select").first.select_option(label="Position")
    page.wait_for_function(f"({AXIS})('high_0_1').at(-1) > 900")
    page.close()
    assert run.end() == 0


@pytest.mark.acceptance
def test_the_page_of_a_comparison(aff, page, tmp_path):
    poses = read_poses(RECORDING / "estimates.csv")
    poses.fields["position_m"][:, 1, 0] += 1.0
    with PoseWriter(off := tmp_path / HOSTILE.replace("/", ""), poses.names, estimates=True) as table:
        table.write(poses)
    assert aff("compare", RECORDING, off, "--out", tmp_path / "c.html")[0] == 0
    page.goto((tmp_path / "c.html").as_uri())
    page.wait_for_function(DRAWN)
    assert page.evaluate(COLUMN.replace("'time'", "'distance_m_1'"), "error")[-1] == pytest.approx(1000, abs=10)
    assert (page.title(), page.locator("img").count()) == ("Comparison", 0)
    assert page.get_by_text("is confidently wrong").count() == 1


def test_the_monitor_shows_dashes_for_what_a_filter_does_not_give(bench):
    publisher = bench.receivers(A=bench.formation.endpoint("A", "estimates"))
    monitor = bench.tool("monitor")
    while publisher.sockets["A"].recv() != b"\x01est/":
        pass
    places_m = {"A": [0, 0, 0], "B": [500, 0, 0], "C": [300, 400, 0]}
    states = {name: {"mode": "range", "position_m": place_m} for name, place_m in places_m.items()}
    answer = {"v": 1, "craft": "A", "run": 1, "seq": 0, "time_ns": 0, "states": states}
    publisher.sockets["A"].send_multipart([b"est/A", msgpack.packb(answer)])
    monitor.said("the filter gives no residuals")
    words = " ".join(monitor.output.split())
    assert ("A range 0.000 0.000 0.000 – – – – –" in words, "A–C 500.0000 – –" in words) == (True, True)
    assert monitor.end() == 0


def test_text_from_packets_stays_text_in_the_terminal(bench):
    publisher = bench.receivers(A=bench.formation.endpoint("A", "estimates"))
    monitor = bench.tool("monitor")
    while publisher.sockets["A"].recv() != b"\x01est/":
        pass
    answer = next(msgpack.unpackb(m.frames[1]) for m in Recording(RECORDING) if m.topic == "est/A")
    answer["events"] = [{"kind": "[red]x", "craft": "A", "cause": "\x1b[2Jgone"}]
    publisher.sockets["A"].send_multipart(
        [b"status/A", msgpack.packb(answer | {"sources": {"\x1b": 3}, "latency_s": "x"})]
    )
    publisher.sockets["A"].send_multipart([b"est/A", msgpack.packb(answer)])
    monitor.said("\\x1b[2Jgone")
    assert ("\x1b" in monitor.output, "[red]x" in monitor.output, monitor.end()) == (False, True, 0)


@pytest.mark.acceptance
def test_the_report_of_a_recording(aff, page, tmp_path):
    def spoilt(recorded):
        if recorded.topic == "est/A":
            answer = msgpack.unpackb(recorded.frames[1])
            recorded.frames[1] = msgpack.packb(answer | {"events": [{"kind": HOSTILE, "craft": "", "cause": HOSTILE}]})
        return recorded

    recording = Recording(RECORDING)
    write_recording(map(spoilt, recording), recording.formation_toml, tmp_path / "run")
    assert aff("report", tmp_path / "run", "--out", tmp_path / "r.html")[0] == 0
    page.goto((tmp_path / "r.html").as_uri())
    page.wait_for_function(DRAWN)
    headings = ["Verdict: PASS", "Time to fix", "Errors and sigmas", "Axis by axis", "Residuals by channel"]
    headings += ["Events", "Latency"]
    assert page.locator("h1, h2").all_inner_texts() == headings
    errors = page.evaluate(COLUMN, "attitude_arcsec_0")
    assert (len(errors), errors[0] > 500, errors[-1] < 60) == (30, True, True)
    assert page.evaluate("Bokeh.documents[0].get_model_by_name('phase_residual').data.image[0].shape") == [18, 30]
    page.locator("select").first.select_option(label="Position")
    assert page.evaluate(AXIS, "high_0_1")[-1] == pytest.approx(1000, abs=0.1)
    page.locator("select").last.select_option(index=4)
    assert sum(page.evaluate(COLUMN.replace("'time'", "'histogram'"), "percent_0")) == pytest.approx(100)
    assert (page.title(), page.locator("img").count()) == ("run", 0)
    assert page.get_by_text("onerror=").count() > 1


@sized("epochs", 14_400, 86_400)
@pytest.mark.acceptance
def test_a_days_report_is_small_and_keeps_a_spike(aff, page, tmp_path, epochs):
    one = read_poses(RECORDING / "estimates.csv")
    day = one.at(np.full(epochs, one.time_ns[-1]))
    day.time_ns[:] = np.arange(epochs) * 10**9
    day.fields["attitude_sigma_rad"][54_321 % epochs, 1] = 0.01
    with PoseWriter(tmp_path / "day.csv", day.names, estimates=True) as table:
        table.write(day)
    (tmp_path / "day.csv").write_text((tmp_path / "day.csv").read_text().replace(",C,", f",{HOSTILE},"))
    assert aff("report", tmp_path / "day.csv", "--out", tmp_path / "r.html")[0] == 0
    assert (tmp_path / "r.html").stat().st_size < 3e6
    page.goto((tmp_path / "r.html").as_uri())
    page.wait_for_function(DRAWN)
    assert max(page.evaluate(COLUMN, "attitude_arcsec_band_1")) == pytest.approx(3 * 2062.6, rel=1e-3)
    assert (page.title(), page.get_by_text("There is no truth").count()) == ("day.csv", 1)


@pytest.mark.acceptance
def test_a_bias_shows_with_its_sign_and_axis(aff, page, tmp_path):
    poses = read_poses(RECORDING / "estimates.csv")
    poses.fields["position_m"][:, 2, 1] += 0.004  # the truth of C is 4 mm further along y
    with PoseWriter(tmp_path / "truth.csv", poses.names, estimates=False) as table:
        table.write(poses)
    aff("report", RECORDING / "estimates.csv", "--truth", tmp_path / "truth.csv", "--out", tmp_path / "r.html")
    page.goto((tmp_path / "r.html").as_uri())
    page.wait_for_function(DRAWN)
    assert [page.evaluate(AXIS, f"low_{axis}_2")[-1] for axis in (0, 1)] == pytest.approx([0, -4], abs=0.01)
    assert page.evaluate(AXIS, "band_1_2")[-1] == pytest.approx(3e3 * poses.fields["position_sigma_m"][-1, 2, 1])


@pytest.mark.slow
def test_requirements_set_the_exit_status_and_the_junit_file(aff, tmp_path):
    slew = SAMPLES / "slew"
    options = [slew / "observations.csv", "--formation", slew / "formation.toml", "--out", tmp_path / "r.html"]
    limits = ["--require", "fix_s=20", "--require", "fixed_share=0.3", "--require", "attitude_arcsec<=30"]
    assert aff("report", *options, "--truth", slew / "truth.csv", *limits)[0] == 0
    assert aff("report", *options, *limits, "--require", "fix_s=2", "--junit", tmp_path / "j.xml")[0] == 1
    cases = ElementTree.parse(tmp_path / "j.xml").findall("testsuite/testcase")
    assert [case.get("name") for case in cases if case.find("failure") is not None] == [
        "attitude_arcsec <= 30",
        "fix_s <= 2",
    ]
    status, _, error = aff("report", *options, "--require", "fix=20")
    assert (status, "did you mean 'fix_s'?" in error) == (2, True)
