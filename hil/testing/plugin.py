"""A pytest plugin: the same tests run on the simulator in CI, and on radios with --hil-bench."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

import pytest

from hil.errors import HilError

if TYPE_CHECKING:
    from hil.bench.schema import BenchConfig
    from hil.bench.seam import Bench
    from hil.mixer.record import Calibration


def pytest_addoption(parser: pytest.Parser) -> None:
    group = parser.getgroup("rf-hil")
    group.addoption(
        "--hil-bench", default="lab", metavar="NAME|FILE", help="the bench behind the `bench` fixture"
    )
    group.addoption(
        "--hil-set", action="append", default=[], metavar="KEY=VALUE", help="override a key of its file"
    )
    group.addoption("--hil-seed", type=int, default=0, metavar="N", help="the seed of a simulated bench")
    group.addoption("--hil-calibration", metavar="FILE", help="use this calibration, and measure none")


@pytest.fixture(scope="session")
def hil_config(pytestconfig: pytest.Config) -> "BenchConfig":
    """The bench file that --hil-bench names, resolved."""
    from hil.bench.loading import load_bench

    try:
        return load_bench(pytestconfig.getoption("hil_bench"), pytestconfig.getoption("hil_set"))
    except HilError as error:
        pytest.exit(str(error), error.exit_code)


@pytest.fixture(scope="session")
def _hil_calibrations() -> "dict[str, Calibration | None]":
    return {}


@pytest.fixture
def bench(
    pytestconfig: pytest.Config, hil_config: "BenchConfig", _hil_calibrations: "dict[str, Calibration | None]"
) -> "Iterator[Bench]":
    """An open bench. Its transmitters go off after each test, and its calibration is kept for the next."""
    from hil.experiments.opening import open_config

    key = hil_config.model_dump_json()
    calibration = _hil_calibrations.get(key) or pytestconfig.getoption("hil_calibration")
    with open_config(hil_config, pytestconfig.getoption("hil_seed"), calibration) as opened:
        yield opened
        _hil_calibrations[key] = opened.calibration
