import logging

import msgpack
from rich.console import Console

from aff_ground.offline.solving import write_solution
from aff_ground.recording.merging import Merger
from aff_ground.views.course.observer import Observer
from aff_ground.views.report.page import report_html
from aff_ground.views.report.review import Review
from aff_ground.views.text.display import monitor_view
from aff_onboard import load_formation, make_estimator
from aff_onboard.channels import Channels
from aff_onboard.estimate import FileWarning
from aff_onboard.live.assembly import Assembled
from aff_onboard.live.notices import WarningHistory
from aff_onboard.live.service import FilterService
from aff_onboard.live.transport import Network
from aff_onboard.messages import decode_estimate, estimate_body, pack
from tests.support import SAMPLES, solved_sample

FORMATION = load_formation(SAMPLES / "still/formation.toml")
CHANNELS = Channels(FORMATION)
NOISE, SWAP = FileWarning("", "signal.range_sigma_m", "3 cm"), FileWarning("B", "", "<b>a swap</b>")


def sent(estimate):
    return msgpack.unpackb(pack("A", 1, 0, estimate.time_ns, estimate_body(FORMATION.names, estimate)))


def warned():
    """A swap at 1 and 2 s, noise from 2 s on, and no solution for C at the end."""
    estimates = [decode_estimate(CHANNELS, sent(estimate)) for estimate in solved_sample("still")[0][:4]]
    estimates[1].warnings, estimates[3].warnings = [SWAP], [NOISE]
    estimates[2].warnings = [SWAP, FileWarning("", NOISE.key, "2 cm")]
    estimates[3].waiting_for = dict.fromkeys(range(3), "<i>a turn</i>")
    estimates[3].withdraw(2, "nothing hears it")
    return estimates


def test_warnings_and_causes_cross_the_wire_and_are_merged_from_every_filter():
    quiet, swapped, _, last = map(sent, warned())
    assert "warnings" not in quiet
    assert swapped["warnings"] == [{"craft": "B", "key": "", "cause": "<b>a swap</b>"}]
    assert last["states"]["C"] == {"mode": "none", "cause": "nothing hears it"}
    merger = Merger(FORMATION.names, 8)
    for name, message in zip("ABC", (last, last | {"warnings": swapped["warnings"]}, last), strict=True):
        merger.add(name, message)
    (merged,) = (decode_estimate(CHANNELS, message) for message in merger.ready())
    assert (merged.warnings, merged.causes) == ([NOISE, SWAP], {2: "nothing hears it"})
    assert last["states"]["A"]["waiting_for"] == "<i>a turn</i>"
    assert merged.waiting_for == {0: "<i>a turn</i>", 1: "<i>a turn</i>"}
    del last["states"]["A"]["waiting_for"]  # as an older filter sends it
    assert list(decode_estimate(CHANNELS, last).waiting_for) == [1]


def test_a_reworded_cause_is_no_news():
    history = WarningHistory()
    changes = [[(spell.warning.cause, spell.stands) for spell in history.add(each)] for each in warned()]
    assert changes == [[], [(SWAP.cause, True)], [("2 cm", True)], [(SWAP.cause, False)]]


def test_a_solution_ends_with_its_warnings(tmp_path, caplog):
    write_solution(iter(warned()), FORMATION, tmp_path / "out.csv", None, None)
    assert caplog.messages[-4:] == [
        "C unsolved at the end: nothing hears it",
        "A, B not fixed at the end: <i>a turn</i>",
        "warning (first at 1 s, cleared after 2 s): B: <b>a swap</b>",
        "warning (first at 2 s, and still standing): signal.range_sigma_m: 3 cm",
    ]


def test_a_report_shows_them_as_text(monkeypatch):
    monkeypatch.setattr("aff_ground.views.report.review.solve", lambda *_, **__: iter(warned()))
    page = report_html(Review(SAMPLES / "still/observations.csv", FORMATION, None), [])
    assert all(words in page for words in ("&lt;b&gt;a swap", "signal.range_sigma_m", "nothing hears it"))
    assert "A, B not fixed at the end: &lt;i&gt;a turn" in page


def test_a_filter_logs_them_and_keeps_them_in_its_status_and_the_monitor_shows_them(bench, caplog, monkeypatch):
    caplog.set_level(logging.INFO)
    estimator, estimates = make_estimator(bench.formation), warned()
    monkeypatch.setattr(type(estimator), "step", lambda _, epoch: estimates[epoch.time_ns // 10**9])
    with Network("A") as network:
        service, observer = FilterService(network, lambda: estimator, "A"), Observer(network, bench.formation, "test")
        assert "warnings" not in service._status()
        for estimate in estimates:
            service._answer(Assembled(estimate.time_ns, {}, 0.0, 0.0))
            observer._merger.add("A", sent(estimate))
        assert service._status()["warnings"] == [{"craft": "", "key": NOISE.key, "cause": "3 cm"}]
        observer.finish()
    assert [line for line in caplog.messages if line.startswith("warning")] == [
        "warning: B: <b>a swap</b>",
        "warning: signal.range_sigma_m: 2 cm",
        "warning cleared: B",
    ]
    console = Console(width=80, record=True)
    console.print(monitor_view(observer))
    shown = console.export_text()
    assert ("range_sigma_m: 3 cm" in shown, "nothing hears it" in shown, "a swap" in shown) == (True, True, False)
    assert "<i>a turn</i>" in shown
