import io

import pytest
from rich.live import Live

from aff_ground.views.formats.terminal import table
from aff_ground.views.formats.wrapping import WordConsole

KEY, PATH = "craft.Deputy.star_tracker.mounting_sigma_rad", "/data/my bench/" + "long-name/" * 9 + "tuned.toml"
ROWS = [["A", "signal.range_correlated_sigma_m", "WRONG", f"set {KEY} and try again"], ["B", "gaps", "ok", "none"]]


def printed(width, *objects):
    WordConsole(file=(file := io.StringIO()), width=width).print(*objects)
    return file.getvalue()


@pytest.mark.parametrize("width", [20, 50, 80, 91, 92, 93, 100, 200])
def test_no_word_is_broken_or_lost_and_only_a_longer_word_overruns(width):
    text = printed(width, table(["craft", "check", "", ""], ROWS, left=4))
    words = [word for row in ROWS for cell in row for word in cell.split()]
    assert [word for word in text.split() if word in words] == words
    assert all(len(line) <= width or len(line.split()) == 1 for line in text.splitlines())


def test_a_path_can_be_copied_from_a_title_or_a_line():
    assert printed(80, table(["key", "now"], [["a", "1"]], PATH)).splitlines()[0] == PATH
    assert printed(30, "Drew", KEY, "and more").splitlines() == ["Drew", KEY, "and more"]


def test_numbers_keep_their_names_when_the_columns_do_not_fit():
    assert printed(50, table(["key", "was", "now"], [[KEY, "0.001", "0.0025"]])).splitlines() == [
        KEY,
        "    was: 0.001  now: 0.0025",
    ]


def test_a_view_that_is_redrawn_loses_nothing():
    console = WordConsole(file=(file := io.StringIO()), width=30, force_terminal=True, color_system=None)
    with Live(table(["", ""], [["A", KEY]], left=2), console=console, auto_refresh=False):
        pass
    assert KEY in "".join(file.getvalue().split())
