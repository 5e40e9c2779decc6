"""Matrix-vector products through the whole pipeline, on the simulator."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import hil
from hil.devices.radio import MissedError
from sim_backend.radio import SimRadio
from tests.support import circuit_table, db, error, gaussian

IDEAL = {"sim.mixer": "ideal", "sim.noise": False}
W, X = gaussian(1, 64, 150, real=True), abs(gaussian(2, 200, 150, real=True))


def errors(bench, weights=W, inputs=X, *target, **levels):
    return np.array([error(y, inputs @ weights.T) for y in bench.mvm(weights, inputs, *target, **levels)])


@pytest.fixture(scope="module")
def ideal():
    with hil.open_bench("wired", overrides=IDEAL) as bench:
        yield bench


@pytest.fixture(scope="module")
def lab():
    with hil.open_bench("lab", seed=1) as bench:
        yield bench


@settings(max_examples=40)
@given(
    st.integers(1, 40),
    st.integers(1, 2500),
    st.integers(1, 9),
    st.booleans(),
    st.booleans(),
    st.sampled_from([1e-20, 1, 1e20]),
)
def test_an_ideal_mixer_is_exact_for_any_shape(ideal, outputs, inputs, vectors, real_w, real_x, scale):
    weights, x = gaussian(1, outputs, inputs, real=real_w) * scale, gaussian(2, vectors, inputs, real=real_x)
    y = ideal.mvm(weights, x)
    assert (y.shape, np.isrealobj(y)) == ((1, vectors, outputs), real_w and real_x)
    assert abs(y[0] - x @ weights.T).max() < 1e-5 * scale * inputs**0.5


def test_the_weights_may_be_on_the_higher_carrier():
    with hil.open_bench("wired", overrides=IDEAL | {"radio.weight_carrier_hz": 1.5e9}) as bench:
        assert errors(bench, gaussian(1, 7, 30), gaussian(2, 5, 30)) < 1e-5


@pytest.mark.parametrize("mixer", ["ideal", "clipped", "ring"])
def test_noise_meets_the_target(mixer):
    with hil.open_bench("wired", overrides={"sim.mixer": mixer}) as bench:
        for epsilon in (0.05, 0.1, 0.3):
            assert errors(bench, W, X, epsilon) == pytest.approx(epsilon, rel=0.1)
            assert errors(bench, gaussian(3, 30, 40), gaussian(4, 200, 40), epsilon) == pytest.approx(
                epsilon, rel=0.1
            )


def test_each_client_meets_its_own_target(lab):
    assert errors(lab, W, X, [0.07, 0.15, 0.3]) == pytest.approx([0.07, 0.15, 0.3], rel=0.1)


def test_zeros_give_zeros_and_noise(lab):
    assert not lab.mvm(np.zeros((4, 9)), X[:, :9]).any()
    assert 0 < np.std(lab.mvm(W, np.zeros((20, 150)))) < 0.15 * np.sqrt(150)
    assert errors(lab, np.vstack([np.zeros((24, 150)), W])) == pytest.approx(0.1, rel=0.1)


def test_a_target_under_the_floor_states_one_that_can_be_met():
    with hil.open_bench("wired", overrides={"waveform.predistort": False}) as bench:
        with pytest.raises(hil.InfeasibleError, match="predistort=true") as refusal:
            bench.mvm(W, X, 0.05)
        best = refusal.value.best_root_nmse
        assert 0.09 < best < 0.16
        assert errors(bench, W, X, 1.05 * best) == pytest.approx(1.05 * best, rel=0.1)


@pytest.mark.parametrize("ring", "abc")
def test_the_simulated_ring_matches_the_circuit(ring):
    table = circuit_table(ring)
    table = table[(table["p_lo_dbm"] >= -15) & (table["p_lo_dbm"] <= 3) & (table["root_nmse"] > 0.03)]
    overrides = {"sim.mixer": f"ring-{ring}", "sim.noise": False, "waveform.predistort": False}
    with hil.open_bench("wired", overrides=overrides) as bench:
        for lo_dbm, rf_dbm, n, wanted, _ in table[table["p_rf_dbm"] == -60]:
            found = errors(
                bench, gaussian(1, 768, int(n)), gaussian(2, 8, int(n)), lo_dbm=lo_dbm, rf_dbm=rf_dbm
            )
            assert abs(db(found / wanted)) < 0.75, (lo_dbm, n)


@pytest.mark.parametrize("ring", "abc")
def test_predistortion_removes_the_floor(ring):
    with hil.open_bench("wired", overrides={"sim.mixer": f"ring-{ring}", "sim.noise": False}) as bench:
        assert errors(bench, gaussian(1, 48, 64), gaussian(2, 24, 64), lo_dbm=-3, rf_dbm=-45) < 0.01


@pytest.mark.parametrize(
    ("name", "overrides", "epsilon"),
    [
        ("lab", {"sim.mixer": ["ring", "ring-b", "ring-c"]}, 0.25),
        ("lab", {"clients.count": 6, "waveform.predistort": False}, 0.45),
        ("lab", {"sim.clock_ppm": [20, -20, 7]}, 0.1),
        ("lab", {"design.method": "sca", "design.bs_weight": 1e-9}, 0.3),
        ("wired", {"sim.delay_spread_ns": 59, "sim.fractional_timing": True}, 0.1),
        (
            "wired",
            {"levels.source": "none", "sim.lo_loss_db": 7, "sim.rf_loss_db": 20, "sim.if_loss_db": 5},
            0.1,
        ),
    ],
    ids=[
        "unlike mixers",
        "more clients than antennas",
        "free clocks",
        "sca",
        "one antenna with echoes",
        "wrong levels",
    ],
)
def test_the_prediction_holds(name, overrides, epsilon):
    with hil.open_bench(name, seed=1, overrides=overrides) as bench:
        layer = bench.load(W, X, epsilon)
        found = [error(y, X @ W.T) for y in layer.multiply([X] * bench.clients)]
        assert found == pytest.approx(layer.point.predicted_root_nmse, rel=0.12)
        assert max(found) < 1.1 * epsilon


def test_clocks_too_far_apart_get_advice():
    with (
        hil.open_bench("wired", overrides={"sim.clock_ppm": [80]}) as bench,
        pytest.raises(hil.DeviceError, match="one reference"),
    ):
        bench.mvm(W, X)


def test_drift_brings_a_new_sounding():
    with hil.open_bench("lab", seed=1, overrides={"sim.drift_deg_per_s": 10}) as bench:
        layer = bench.load(W, X, 0.1)
        bench.station.radio.wait(bench.station.radio.now() + 60_000_000)
        assert error(layer.multiply([X] * 3)[0], X @ W.T) == pytest.approx(0.1, rel=0.1)
        assert bench.soundings == 2


@pytest.mark.parametrize("trouble", ["slip", "lost"])
def test_a_broken_burst_is_sent_again(monkeypatch, trouble):
    capture, calls = SimRadio.capture, []

    def once_broken(radio, at, count):
        calls.append(samples := capture(radio, at, count))
        if len(calls) == 1 and trouble == "lost":
            raise MissedError("overflow")
        return (
            np.concatenate([samples[: count // 2], np.roll(samples[count // 2 :], 77)])
            if len(calls) == 1
            else samples
        )

    with hil.open_bench("wired") as bench:
        layer = bench.load(W, X, 0.1)
        monkeypatch.setattr(SimRadio, "capture", once_broken)
        assert error(layer.multiply([X[:20]])[0], X[:20] @ W.T) == pytest.approx(0.1, rel=0.15)
    assert len(calls) > 1


def test_a_seed_fixes_everything():
    def run(seed):
        with hil.open_bench("lab", seed=seed) as bench:
            return bench.mvm(W[:4], X[:9])

    assert np.array_equal(first := run(5), run(5))
    assert not np.array_equal(first, run(6))


@pytest.mark.parametrize(
    ("weights", "inputs", "target", "words"),
    [
        (W, X.T, {}, "Transpose X"),
        (W, np.where(X > 3, np.nan, X), {}, "NaN at row"),
        (W[:0], X, {}, "shape"),
        ([["a"]], X, {}, "real or complex"),
        (W, X, {"epsilon": 0}, "above 0"),
        (W, X, {"epsilon": [0.1, 0.2]}, "each of 1 clients"),
        (W, X, {"lo_dbm": -3}, "both"),
        (np.broadcast_to(1.0, (9000, 9000)), X, {}, "limit"),
    ],
)
def test_bad_operands_are_named(ideal, weights, inputs, target, words):
    with pytest.raises(hil.InputError, match=words):
        ideal.mvm(weights, inputs, **target)


def test_the_command(cli):
    np.save("W.npy", W)
    np.save("X.npy", X)
    report = cli(
        "mvm", "W.npy", "X.npy", "--out", "Y.npy", "--bench", "wired", "--epsilon", 0.2, "--json"
    ).json
    assert error(np.load("Y.npy")[0], X @ W.T) == pytest.approx(
        report["clients"][0]["measured_root_nmse"], rel=1e-3
    )
    assert "No physical radio" in cli("mvm", "W.npy", "X.npy", "--bench", "paper").out
    cli("mvm", "W.npy", "X.npy", "--bench", "wired", "--epsilon", 1e-5).refused(
        3, "the best this bench can reach"
    )
    cli("mvm", "W.npy", "X.npy", "--bench", "wired", "--lo-dbm", 40, "--rf-dbm", -40).refused(
        3, "lower --lo-dbm"
    )
    cli("mvm", "W.npy", "gone.npy").refused(2, "gone.npy: no such file")
    cli("mvm", "W.npy", "X.npy", "--out", "W.npy").refused(2, "also an input")
    np.save("objects.npy", np.array([{}]))
    cli("mvm", "objects.npy", "X.npy").refused(2, "never unpickled")
