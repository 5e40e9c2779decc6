import json
import os
from dataclasses import dataclass

import pytest
from hypothesis import HealthCheck, settings

from hil.cli.main import invoke
from tests.support import Processes

pytest_plugins = ["pytester"]
os.environ.setdefault("OMP_NUM_THREADS", "1")  # the tests already fill every core
settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


@dataclass
class Outcome:
    code: int
    out: str
    err: str

    @property
    def json(self):
        assert self.code == 0, self.err
        return json.loads(self.out)

    def refused(self, code, *words):
        assert self.code == code, self.err
        assert "Traceback" not in self.err
        for word in words:
            assert word in self.err


@pytest.fixture(autouse=True)
def _in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(autouse=True)
def _charts_are_built_but_not_rendered(request, monkeypatch):
    """Rendering takes two seconds a run, so it is left to the tests marked `pictures`."""
    if not request.node.get_closest_marker("pictures"):
        monkeypatch.setattr("matplotlib.figure.Figure.savefig", lambda *_, **__: None)


@pytest.fixture
def cli(capsys):
    """The hil command, in this process."""

    def run(*arguments):
        capsys.readouterr()
        code = invoke(list(map(str, arguments)))
        return Outcome(code, *capsys.readouterr())

    return run


@pytest.fixture
def spawn(tmp_path):
    """The hil command, as processes that end with the test."""
    processes = Processes(tmp_path)
    yield processes
    processes.close()
