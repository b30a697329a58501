import os

os.environ["OPENBLAS_NUM_THREADS"] = "1"

import pytest
from hypothesis import settings

from tests.bench import Bench

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture
def bench(tmp_path):
    with Bench(tmp_path) as running:
        yield running


@pytest.fixture
def aff(capsys, monkeypatch):
    """Run a command in this process. Returns its exit status, standard output and standard error."""
    from aff_ground.cli import main

    def run(*arguments):
        monkeypatch.setattr("sys.argv", ["aff", *map(str, arguments)])
        monkeypatch.setattr("aff_onboard.live.process.signal.signal", lambda *_: None)
        with pytest.raises(SystemExit) as exit_:
            main()
        return (exit_.value.code, *capsys.readouterr())

    return run
