import pytest

from aff_ground.bench.processes import free_endpoints
from aff_onboard import load_formation
from tests.gnss.links import SerialLink, TcpLink


@pytest.fixture
def link(tmp_path):
    """Makes a serial or a TCP link, not yet plugged in."""
    made = []

    def make(kind):
        made.append(SerialLink(tmp_path / f"port{len(made)}") if kind == "serial" else TcpLink())
        made[-1].unplug()
        return made[-1]

    yield make
    for each in made:
        each.close()


@pytest.fixture
def pair(bench):
    """The bench, with two craft on free ports. A has room for two antennas if asked."""

    def formed(antennas_of_a="[[0, 0, 0]]"):
        text, ports = 'frame = "earth"\nmotion.acceleration_m_s2 = 1.0\n', iter(free_endpoints(6))
        for name, antennas in (("A", antennas_of_a), ("B", "[[0, 0, 0]]")):
            text += f"[craft.{name}]\nsatellite_antennas = {antennas}\n"
            text += "".join(f'{role} = "{next(ports)}"\n' for role in ("observations", "estimates", "commands"))
        bench.formation_path.write_text(text)
        bench.formation = load_formation(bench.formation_path)
        return bench

    return formed
