"""The paper's settings against values worked out from its formulas."""

import numpy as np
import pytest
import torch

import hil
from hil.bench.loading import load_bench
from hil.bench.seam import energy_model
from hil.experiments.designing import problem_for
from hil.experiments.paper.designs import LENET
from hil.nn.datasets import load_data
from hil.nn.models import load_model
from hil.nn.survey import survey
from hil.nn.training import classify
from hil.phy.tones import stride_for
from sim_backend.channel import los_scale_m, path_loss_db


def test_limits_and_kappa():
    problem = problem_for(load_bench("paper"), np.ones((256, 1)), 1.0, LENET[0])
    assert problem.a_max[0] == pytest.approx(0.70795, abs=1e-5)
    assert problem.beta_max[0] == pytest.approx(14.125, abs=1e-3)
    assert problem.min_gain[0] ** -2 == pytest.approx(6.094e5, rel=1e-3)
    assert problem.max_power == pytest.approx(10**4.8)


def test_layers_and_their_macs():
    layers, _ = survey(load_model(), torch.zeros(1, 1, 28, 28))
    assert [layer.macs for layer in layers.values()] == np.prod(LENET, axis=1).tolist()
    assert sum(layer.macs for layer in layers.values()) == 416_520


def test_airtime_and_stride():
    energy = energy_model(load_bench("paper"))
    assert [1e3 * energy.paper_airtime_s(*shape) for shape in LENET] == pytest.approx(
        [128.45, 16.384, 1.966, 0.4915, 0.1638], rel=1e-3
    )
    assert stride_for(6, 0.33) == 8


def test_channel_model():
    assert los_scale_m(8, 1.5) == pytest.approx(582.6, abs=0.05)
    assert [path_loss_db(20, 3.5e9, seen) for seen in (True, False)] == pytest.approx(
        [70.15, 73.21], abs=0.005
    )


def test_drawn_channels_have_the_path_loss_and_shadowing_of_the_model():
    with hil.open_bench("paper", overrides={"clients.count": 128, "sim.distance_m": 10}) as bench:
        gains_db = 10 * np.log10(np.mean(abs(bench.channels()) ** 2, axis=0))
    assert gains_db.mean() == pytest.approx(
        11 - 31.84 - 21.5 * np.log10(np.hypot(10, 6.5)) - 19 * np.log10(2.5), abs=1.1
    )
    assert gains_db.std() == pytest.approx(4, abs=0.8)


def test_the_papers_headline(cli):
    run = cli("run", "--bench", "paper", "--images", 3000, "--epsilon", 0.1, "--json").json
    assert list(run["client_fj_per_mac_parts"]["paper"].values()) == pytest.approx(
        [16.33, 10.41, 31.18], abs=0.01
    )
    assert run["client_fj_per_mac"]["paper"] == pytest.approx(57.9, abs=0.05)
    assert run["accuracy"] >= 0.98


@pytest.mark.parametrize("weights", ["lenet", "lenet-robust"])
def test_shipped_weights_on_the_shipped_digits(weights):
    scored, others = load_data()
    assert (len(scored), len(others)) == (3000, 1000)
    assert (
        np.mean(classify(load_model(weights), torch.from_numpy(scored.inputs)).numpy() == scored.labels)
        >= 0.985
    )
