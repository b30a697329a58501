"""Tables as people save them: the same result as the clean file, or a message that names the line and the cause."""

import re

import numpy as np
import pytest

from aff_ground.tables.observations import read_observations
from aff_ground.tables.poses import read_poses
from aff_onboard import InputError, load_formation
from tests.support import SAMPLES

FORMATION = load_formation(SAMPLES / "slew/formation.toml")
HEADER, *ROWS = (line.split(",") for line in (SAMPLES / "slew/observations.csv").read_text().splitlines()[:73])
ROWS[5][5], ROWS[7][7] = "", "1"


def table(rows=ROWS, header=HEADER, delimiter=",", cell=lambda column, text: text):
    lines = [header, *([cell(name, text) for name, text in zip(HEADER, row, strict=False)] + row[8:] for row in rows)]
    return "".join(delimiter.join(line) + "\n" for line in lines)


def in_column(wanted, change):
    return lambda column, text: change(text) if column == wanted else text


def read(tmp_path, content):
    (tmp_path / "t.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    return list(read_observations(tmp_path / "t.csv", FORMATION))


SAME = {
    "bom": table().encode("utf-8-sig"),
    "utf-16": table(delimiter="\t").encode("utf-16"),
    "utf-16 unmarked": table().encode("utf-16-le"),
    "code page, title, crlf": ("Prüfstand, 10 µm\n\n" + table()).replace("\n", "\r\n").encode("cp1252"),
    "decimal commas": "sep=;\n" + table(delimiter=";", cell=lambda _, text: text.replace(".", ",")),
    "quoted decimal commas": table(cell=lambda _, text: f'"{text.replace(".", ",")}"'),
    "thousands": table(cell=in_column("phase_cycles", lambda text: f'"{float(text):,}"')),
    "blank rows": table().replace("\n1,A,1,B", "\n\n,,,,,,,\n1,A,1,B"),
    "header case": table(header=[f" {name.upper().replace('_', ' ')} " for name in HEADER]),
    "extra column": table([[*row, "x"] for row in ROWS], [*HEADER, "note"]),
    "reordered": "".join(",".join(reversed(row)) + "\n" for row in [HEADER, *ROWS]),
    "NaN": table(cell=lambda _, text: text or "NaN"),
    "N/A": table(cell=lambda _, text: text or "N/A"),
    "TRUE": table(cell=in_column("lock_lost", lambda text: "TRUE" if text == "1" else "False")),
    "1.0": table(cell=in_column("rx_antenna", lambda text: text + ".0")),
    "grouped by receiver": table(sorted(ROWS, key=lambda row: row[1])),
    "ISO 8601": table(cell=in_column("time_s", lambda text: f"1970-01-01T01:00:0{text}.000+01:00")),
    "repeated header and row": table() + table(ROWS[-1:]),
}


@pytest.mark.parametrize("variant", SAME)
def test_a_variant_reads_as_the_clean_table(tmp_path, variant):
    epochs = read(tmp_path, SAME[variant])
    assert [epoch.time_ns for epoch in epochs] == [0, 10**9, 2 * 10**9, 3 * 10**9]
    assert (epochs[0].range_m[0], epochs[1].phase_cycles[2]) == (1078.86869, 117449.82135)
    assert np.array_equal([e.rows() for e in epochs], [e.rows() for e in read(tmp_path, table())], equal_nan=True)
    assert (np.isnan(epochs[0].range_m[5]), np.flatnonzero(epochs[0].lock_lost).tolist()) == (True, [7])


@pytest.mark.parametrize(
    ("content", "complaint"),
    [
        (
            table(cell=in_column("phase_cycles", lambda text: f"{float(text):.2f}")),
            "line 2: phase_cycles: '107589.16' and others are rounded",
        ),
        (table(cell=in_column("phase_cycles", lambda text: f"{float(text):.2E}")), "too coarsely for a sigma of 0.001"),
        (
            table(cell=in_column("time_s", lambda text: f"01/02/2030 12:00:0{text}")),
            "line 2: time_s: '01/02/2030 12:00:00' is not a time",
        ),
        (
            table(cell=in_column("time_s", lambda text: "1.9E+09")),
            "line 20: B.1>A.1 at 1900000000 s has other values on line 2",
        ),
        (table(cell=in_column("time_s", lambda text: f"190000000000{text}")), "is it in seconds?"),
        (table().replace("1078.36975", "1078,36975"), "line 3: 9 cells under a header of 8"),
        (table().replace("1078.36975", '"1,078"'), "line 3: range_m: '1,078' is ambiguous"),
        (table().replace("1078.36975", "#VALUE!"), "line 3: range_m: '#VALUE!' is not a number"),
        (table().replace("1078.36975", "inf"), "line 3: range_m: 'inf' is beyond"),
        (table().replace("0,A,2,B", "0,A,0,B"), "line 3: rx_antenna 0: A has 3 receivers, numbered from 1"),
        (table().replace("0,A,2,B", "0,D,2,B"), "line 3: receiver 'D' is not in the formation"),
        (table().replace("phase_cycles", "phase_rad"), "line 1: no column phase_cycles, but one named phase_rad"),
        (table().replace("receiver", "rx"), "line 1: no column receiver"),
        (table()[:-12], "line 73: 7 cells under a header of 8"),
        (table([]), "no rows under the header"),
        (b"PK\x03\x04", "a workbook or an archive"),
        ("x" * 100_000, "line 1: longer than the limit"),
    ],
    ids=range(17),
)
def test_what_is_ambiguous_or_wrong_is_named(tmp_path, content, complaint):
    with pytest.raises(InputError, match=re.escape(complaint)):
        read(tmp_path, content)


def test_unix_times_keep_their_nanoseconds(tmp_path):
    epochs = read(tmp_path, table(cell=in_column("time_s", lambda text: f"190000000{text}.123456789")))
    assert epochs[1].time_ns == 1_900_000_001_123_456_789


def test_truth_goes_through_the_same_reader(tmp_path):
    clean = SAMPLES / "slew/truth.csv"
    (tmp_path / "t.csv").write_text(
        "Truth\n" + clean.read_text().replace(",", ";").replace(".", ","), encoding="utf-16"
    )
    assert np.array_equal(read_poses(tmp_path / "t.csv").fields["position_m"], read_poses(clean).fields["position_m"])


def test_a_bad_table_leaves_the_old_output_alone(aff, tmp_path):
    (tmp_path / "bad.csv").write_text(table() + "4,A,1,B,1,oops,,0\n")
    (tmp_path / "out.csv").write_text("precious")
    options = ["--formation", SAMPLES / "slew/formation.toml", "--out"]
    status, _, error = aff("solve", tmp_path / "bad.csv", *options, tmp_path / "out.csv")
    assert (status, error.count("\n"), (tmp_path / "out.csv").read_text()) == (2, 1, "precious")
    assert "is an input" in aff("solve", tmp_path / "bad.csv", *options, tmp_path / "bad.csv")[2]
