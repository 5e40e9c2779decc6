"""One contract suite for every kind of radio."""

import pytest

from hil.bench.loading import load_bench
from hil.testing.contract import *  # noqa: F403

ONE = {"clients.count": 1, "sim.clock_ppm": 0.1}
BENCHES = {
    "simulated": ("lab", {}),
    "fmcomms5 and pluto": ("emulated-iio", ONE),
    "ad9361 and uhd": (
        "emulated-iio",
        ONE
        | {
            "base_station": {"model": "ad9361", "antennas": 2},
            "clients": {"driver": "soapy", "model": "uhd"},
        },
    ),
    "two uhd and lime": ("emulated-soapy", {}),
    "bladerf and bladerf": (
        "emulated-iio",
        ONE
        | {
            "base_station": {"driver": "soapy", "model": "bladerf", "antennas": 2},
            "clients": {"driver": "soapy", "model": "bladerf"},
        },
    ),
    "lime and pluto": (
        "emulated-iio",
        ONE | {"base_station": {"driver": "soapy", "model": "lime", "antennas": 1}},
    ),
}


@pytest.fixture(
    scope="module", params=[pytest.param(name, marks=pytest.mark.xdist_group(name)) for name in BENCHES]
)
def hil_config(request):
    return load_bench(*BENCHES[request.param])
