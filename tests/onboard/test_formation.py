import pytest

from aff_onboard import InputError, load_formation
from tests.support import SAMPLES

GOOD = (SAMPLES / "slew" / "formation.toml").read_text()


@pytest.mark.parametrize(
    ("old", "new", "complaint"),
    [
        ("range_sigma_m", "range_sigma", "signal: unknown key 'range_sigma'; did you mean 'range_sigma_m'?"),
        ("[motion]", "[motoin]", "unknown key 'motoin'; did you mean 'motion'?"),
        ("wavelength_m = 0.01", "wavelength_m = -1", "signal.wavelength_m: Input should be greater"),
        ("wavelength_m = 0.01", "wavelength_m = nan", "signal.wavelength_m: Input should be a finite number"),
        ("wavelength_m = 0.01", 'wavelength_m = "0.01"', "signal.wavelength_m: Input should be a valid number"),
        ("wavelength_m = 0.01", "wavelength_m = 0,01", "line 2"),
        ("[[0.5, 0.5, -0.5]]", "[[0.5, 0.5]]", "craft.A.transmitters[1][3]: missing"),
        ("[1, 0, 0]", "[0, 0, 0]", "craft.A: boresight must be a direction"),
        ("tcp://127.0.0.1:5601", "127.0.0.1:5601", "craft.A.observations: '127.0.0.1:5601' is no endpoint"),
        (":5602", ":5601", "is already the endpoint of craft.A.observations"),
        ("[craft.A]", '[craft."=A1+1"]', "is no craft name"),
    ],
)
def test_a_mistake_gets_one_line_with_the_file_the_place_and_the_cause(aff, tmp_path, old, new, complaint):
    path = tmp_path / "formation.toml"
    path.write_text(GOOD.replace(old, new, 1))
    status, _, error = aff("solve", SAMPLES / "slew/observations.csv", "--formation", path, "--out", tmp_path / "out")
    assert (status, error.count("\n")) == (2, 1)
    assert str(path) in error
    assert complaint in error


def test_the_first_three_sections_have_the_interfaces_defaults(tmp_path):
    (tmp_path / "short.toml").write_text(GOOD[GOOD.index("[craft.A]") :])
    assert load_formation(tmp_path / "short.toml") == load_formation(SAMPLES / "slew/formation.toml")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
def test_a_file_saved_on_windows_reads_the_same(tmp_path, encoding):
    (tmp_path / "f.toml").write_text("# 10 µm\n" + GOOD, encoding=encoding, newline="\r\n")
    assert load_formation(tmp_path / "f.toml") == load_formation(SAMPLES / "slew/formation.toml")


def test_a_huge_file_is_refused_unread(tmp_path):
    (tmp_path / "f.toml").write_text("#" * (9 << 20))
    with pytest.raises(InputError, match="larger than the limit"):
        load_formation(tmp_path / "f.toml")
