import copy
import gzip
from pathlib import Path

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from safetensors.torch import save_file
from torch import nn

import hil
from hil.nn.datasets import SHIPPED, load_data
from hil.nn.models import load_model
from hil.nn.tracing import client_steps
from tests.support import error, sets

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


class Residual(nn.Module):
    def __init__(self):
        super().__init__()
        self.stem = nn.Conv2d(3, 8, 3, padding=1, bias=False)
        self.block = nn.Sequential(
            nn.Conv2d(8, 8, 3, padding=1, groups=2), nn.BatchNorm2d(8), nn.LeakyReLU(), nn.Conv2d(8, 8, 1)
        )
        self.pool, self.head = nn.AdaptiveAvgPool2d(1), nn.Linear(8, 5)

    def forward(self, x):
        x = nn.functional.max_pool2d(self.stem(x).relu(), 3, 2, padding=1)
        return self.head(self.pool(torch.tanh(x + self.block(x))).view(x.size(0), -1))


@pytest.fixture(autouse=True)
def _seeded():
    torch.manual_seed(0)


@pytest.fixture(scope="module", params=["waveform", "model"])
def exact(request):
    overrides = {"sim.mixer": "ideal", "sim.noise": False, "sim.fidelity": request.param, "clients.count": 2}
    with hil.open_bench("wired", overrides=overrides) as bench:
        yield bench


@torch.no_grad()
def mismatch(model, bench, inputs):
    wanted, got = model(inputs), hil.convert(model, bench, inputs)(inputs)
    assert (got.shape, got.dtype) == (wanted.shape, wanted.dtype)
    return error(got.numpy(), wanted.numpy())


@settings(max_examples=30)
@given(
    st.sampled_from([1, 2]),
    st.integers(1, 4),
    st.integers(1, 3),
    st.sampled_from([0, 2, "same"]),
    st.integers(1, 2),
    st.sampled_from([1, 2]),
    st.booleans(),
    st.sampled_from(["zeros", "reflect", "replicate", "circular"]),
)
def test_convolutions_match_torch(exact, dimensions, kernel, stride, padding, dilation, groups, bias, mode):
    kind, stride = (nn.Conv1d, nn.Conv2d)[dimensions - 1], 1 if padding == "same" else stride
    layer = kind(4, 6, (kernel, 2)[:dimensions], stride, padding, dilation, groups, bias, mode)
    assert mismatch(layer, exact, torch.randn(3, 4, *(9, 7)[:dimensions])) < 1e-5


def test_a_residual_and_a_complex_network_match_torch(exact):
    assert mismatch(Residual().eval(), exact, torch.randn(5, 3, 8, 8)) < 1e-5
    layers = [nn.Linear(a, b, dtype=torch.complex64) for a, b in ((784, 300), (300, 100), (100, 10))]
    assert mismatch(nn.Sequential(*layers), exact, torch.randn(4, 784, dtype=torch.complex64)) < 1e-5


def test_unusual_layers_and_inputs(exact):
    shared = nn.Linear(6, 6)
    assert (
        mismatch(nn.Sequential(shared, nn.ReLU(), shared).double(), exact, torch.randn(2, 3, 6).double())
        < 1e-5
    )
    assert mismatch(nn.utils.parametrizations.weight_norm(nn.Linear(6, 2)), exact, torch.randn(6)) < 1e-5
    analog = hil.convert(convolution := nn.Conv2d(2, 2, 2), exact, torch.randn(3, 2, 4, 4))
    assert torch.allclose(
        copy.deepcopy(analog)(single := torch.randn(2, 5, 4)), convolution(single), atol=1e-4
    )
    assert analog(torch.zeros(0, 2, 4, 4)).shape == (0, 2, 3, 3)
    with pytest.raises(hil.InputError, match="takes 2 channels"):
        analog(torch.zeros(1, 3, 4, 4))


def test_what_stays_digital_is_listed_and_the_original_is_untouched(exact):
    model, inputs = Residual(), torch.randn(4, 3, 8, 8)
    analog = hil.convert(model, exact, [(inputs, None)], digital=["stem"])
    listed = hil.describe(analog)
    assert list(listed["analog"]) == ["block.0[0]", "block.0[1]", "block.3", "head"]
    assert list(listed["digital"]) == ["stem", "block.1"]
    assert (type(model.head), analog.training, analog.block[1].num_batches_tracked) == (nn.Linear, True, 0)
    assert analog.state_dict().keys() == model.state_dict().keys()
    for arguments, words in (
        ({"digital": ["stme"]}, "Did you mean stem"),
        ({"epsilon": {"head": 0.1}}, "no target for stem"),
    ):
        with pytest.raises(hil.InputError, match=words):
            hil.convert(model, exact, inputs, **arguments)


def test_a_transformer_does_not_bypass_the_bench():
    block, inputs = nn.TransformerEncoderLayer(8, 2, 16, batch_first=True).eval(), torch.randn(4, 5, 8)
    with hil.open_bench("paper") as bench, torch.no_grad():
        analog = hil.convert(block, bench, inputs, 0.5)
        assert error(analog(inputs).numpy(), block(inputs).numpy()) > 0.02
    assert "self_attn.out_proj" in hil.describe(analog)["digital"]


def test_gradients_and_updated_weights(exact):
    model, inputs = nn.Sequential(nn.Linear(5, 4), nn.Tanh(), nn.Linear(4, 2)), torch.randn(6, 5)
    analog = hil.convert(model, exact, inputs)
    for network in (model, analog):
        network(inputs).square().sum().backward()
        torch.optim.SGD(network.parameters(), 0.1).step()
    assert torch.allclose(analog[0].weight.grad, model[0].weight.grad, atol=1e-4)
    assert torch.allclose(analog(inputs), model(inputs), atol=1e-4)


@torch.no_grad()
@pytest.mark.parametrize("dtype", [torch.float32, torch.complex64])
def test_model_noise_is_white_gaussian_at_each_clients_target(dtype):
    layer, inputs = nn.Linear(20, 50, bias=False, dtype=dtype), torch.randn(2000, 20, dtype=dtype)
    with hil.open_bench("paper", overrides={"clients.count": 2}) as bench:
        analog = hil.convert(layer, bench, inputs, [0.1, 0.4])
        first, second = (
            (analog(inputs) - layer(inputs)).numpy() / layer(inputs).std().item() for _ in range(2)
        )
    assert (first[::2].std(), first[1::2].std()) == pytest.approx((0.1, 0.4), rel=0.02)
    assert np.mean(first[::2].real ** 4) / first[::2].real.var() ** 2 == pytest.approx(3, abs=0.1)
    assert abs(np.corrcoef(np.hstack([first, second])[::2].T) - np.eye(100)).max() < 0.15


def test_a_client_can_run_a_residual_network_and_says_what_it_cannot(exact):
    model, inputs = Residual().eval(), torch.randn(3, 3, 8, 8)
    nn.init.normal_(model.block[1].running_mean)
    steps = client_steps(model, hil.convert(model, exact, inputs), inputs)
    assert sum(array.size for step in steps for array in step.arrays) < 50
    for last, words in ((nn.GELU(), "GELU"), (nn.MaxPool2d(3, ceil_mode=True), "would not match")):
        other = nn.Sequential(nn.Conv2d(3, 2, 1), last, nn.Flatten())
        with pytest.raises(hil.InputError, match=words):
            client_steps(other, hil.convert(other, exact, inputs), inputs)


def test_mixed_precision_beats_uniform_at_the_same_energy(cli):
    def run(*options):
        return cli("run", "--bench", "paper", "--images", 3000, "--epsilon", 0.5, *options, "--json").json

    uniform, mixed = run(), run("--precision", "mixed")
    assert mixed["client_fj_per_mac"]["paper"] == pytest.approx(
        uniform["client_fj_per_mac"]["paper"], rel=1e-6
    )
    assert mixed["accuracy"] >= uniform["accuracy"] + 0.08
    assert run("--precision", "mixed", "--weights", "lenet-robust")["accuracy"] >= 0.97


def test_no_layer_is_given_a_target_below_its_floor():
    model, others = load_model(), load_data()[1][:200]
    free = hil.mixed_precision(model, others.inputs, others.labels, 0.2, steps=40)
    with hil.open_bench("wired", overrides={"waveform.predistort": False}) as bench:
        with pytest.raises(hil.InfeasibleError):
            hil.convert(model, bench, others.inputs, free)
        held = hil.mixed_precision(model, others.inputs, others.labels, 0.2, bench=bench, steps=40)
        hil.convert(model, bench, others.inputs, held)
        with pytest.raises(hil.InfeasibleError, match="best this bench can reach"):
            hil.mixed_precision(model, others.inputs, None, 0.03, bench=bench)
    assert np.average(
        np.array([*held.values()]) ** -2, weights=[117600, 240000, 48000, 10080, 840]
    ) == pytest.approx(25)


def test_bits_are_the_error_of_rounding():
    values, step = np.random.default_rng(0).standard_normal(100_000), 8 / (2**5 - 1)
    assert error(np.round(values / step) * step, values) == pytest.approx(hil.epsilon_for_bits(5), rel=0.01)


def test_model_and_waveform_fidelity_agree(cli):
    common = "run", "--bench", "wired", "--images", 400, "--epsilon", 0.35, "--json"
    model, waveform = (
        cli(*common, *sets(sim__mixer="ideal", sim__fidelity=name)).json for name in ("model", "waveform")
    )
    assert abs(model["accuracy"] - waveform["accuracy"]) < 3 * np.sqrt(
        2 * model["accuracy"] * (1 - model["accuracy"]) / 400
    )
    for ours, theirs in zip(model["layers"], waveform["layers"], strict=True):
        assert ours["measured_root_nmse"] == pytest.approx(theirs["measured_root_nmse"], rel=0.05)


def test_a_users_model_and_data(cli):
    Path("net.py").write_text(
        "from torch import nn\ndef build():\n    return nn.Sequential(nn.Linear(6, 3), nn.LayerNorm(3))\n"
    )
    state = {
        "0.weight": torch.eye(3, 6),
        "0.bias": torch.zeros(3),
        "1.weight": torch.ones(3),
        "1.bias": torch.zeros(3),
    }
    save_file(state, "net.safetensors")
    labels = np.arange(80) % 3
    np.savez("data.npz", x=np.eye(6)[labels], y=labels)
    common = "run", "--bench", "paper", "--data", "data.npz"
    run = cli(*common, "--model", "net.py:build", "--weights", "net.safetensors", "--json").json
    assert (run["predictions"], list(run["digital_layers"])) == (labels[:60].tolist(), ["1"])
    cli(*common).refused(2, "cannot classify inputs of shape (6,)")
    cli(*common, "--model", "net.py:bild").refused(2, "no attribute 'bild'")
    cli(*common, "--weights", "net.safetensors").refused(2, "conv1.weight is missing")
    torch.save(state, "net.pt")
    cli(*common, "--weights", "net.pt").refused(2, "never opened")


def test_training_through_noise(cli):
    for path in SHIPPED.glob("*.gz"):
        for split in ("train", "t10k"):
            Path(path.stem.replace("t10k", split)).write_bytes(gzip.decompress(path.read_bytes()))

    def noisy_accuracy(noise):
        assert (
            cli(
                "train", "--data", ".", "--epochs", 5, "--noise", noise, "--out", "w.safetensors", "--json"
            ).json["accuracy"]
            > 0.85
        )
        return cli(
            "run",
            "--bench",
            "paper",
            "--weights",
            "w.safetensors",
            "--epsilon",
            0.6,
            "--images",
            1000,
            "--json",
        ).json["accuracy"]

    assert noisy_accuracy(0.5) > noisy_accuracy(0) + 0.05
