import json
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.io import savemat

import hil
from hil.experiments.paper.designs import first_layer
from tests.support import DATA, gaussian

CASES = json.loads((DATA / "design_cases.json").read_text())
KEYS = "min_gain", "bs_cost", "client_cost", "max_power", "a_max", "beta_max"


def problem_of(case):
    return hil.DesignProblem(
        np.array(case["channels_re"]) + 1j * np.array(case["channels_im"]), *map(case.get, KEYS)
    )


def drawn(seed):
    rng = np.random.default_rng(seed)
    antennas, clients = rng.choice([1, 2, 4, 16]), rng.integers(1, 7)
    channels = gaussian(seed, antennas, clients) * 10 ** rng.uniform(-3, -2, clients)
    costs = rng.choice([0, 1e-9, 1e-5]), rng.uniform(1, 2, clients) * 1e-6
    return hil.DesignProblem(
        channels,
        rng.uniform(0.01, 0.05, clients),
        *costs,
        10 ** rng.uniform(0.5, 5),
        rng.uniform(0.4, 1, clients),
        14,
    )


def check(problem, design):
    """The limits and the objective, worked out here."""
    f, beta = design.beamformer, design.scalings
    a, slack = abs(problem.channels.conj().T @ f), 1 + 1e-6
    assert (a * abs(beta) * slack >= problem.min_gain).all()
    assert (
        (problem.a_min <= a * slack) & (a <= problem.a_max * slack) & (abs(beta) <= problem.beta_max * slack)
    ).all()
    assert np.sum(abs(f) ** 2) <= problem.max_power * slack
    assert (abs(f) ** 2 <= problem.max_antenna_power * slack).all()
    assert design.objective == pytest.approx(
        problem.bs_cost * np.sum(abs(f) ** 2) + problem.client_cost @ abs(beta) ** 2, rel=1e-9, abs=0
    )


@pytest.mark.parametrize("case", CASES, ids=[case["name"] for case in CASES])
def test_reference_cases(case):
    problem = problem_of(case)
    if not case["feasible"]:
        for method in ("fast", "sca"):
            with pytest.raises(hil.InfeasibleError):
                hil.solve(problem, method)
        return
    check(problem, design := hil.solve(problem))
    assert (
        case["lower_bound"] * (1 - 1e-4)
        <= design.objective
        <= min(1.01 * case["best_known"], 1.001 * (case["algorithm_1"] or np.inf))
    )
    check(problem, reference := hil.solve(problem, "sca"))
    assert (np.diff(reference.trace) <= 0).all()
    if case["algorithm_1"]:
        assert reference.objective / case["algorithm_1"] == pytest.approx(1, abs=0.01)


def test_fresh_draws_match_or_beat_algorithm_1():
    ratios = []
    for problem in map(drawn, range(60)):
        try:
            reference = hil.solve(problem, "sca")
        except hil.InfeasibleError:
            continue
        check(problem, design := hil.solve(problem))
        ratios.append(design.objective / reference.objective)
    assert len(ratios) > 30
    assert np.mean(np.array(ratios) <= 1.001) >= 0.95


def test_reduced_and_full_dimension_agree():
    problem = first_layer(0, antennas=32)
    reduced, full = (np.array(hil.solve(problem, "sca", reduced=choice).trace) for choice in (True, False))
    assert reduced / full == pytest.approx(1, abs=2e-3)
    assert reduced[-1] < 0.1 * reduced[0]


@given(st.floats(1e-6, 1e3), st.floats(1e-3, 1e3))
def test_one_client_has_a_closed_form(bs_cost, client_cost):
    h = gaussian(0, 8, 1)
    design = hil.solve(hil.DesignProblem(h, 0.3, bs_cost, client_cost, np.inf, np.inf, np.inf))
    assert design.objective == pytest.approx(
        2 * 0.3 * np.sqrt(bs_cost * client_cost) / np.linalg.norm(h), rel=1e-6
    )


@settings(max_examples=30)
@given(st.sampled_from([c for c in CASES if c["feasible"]]), st.integers(-8, 8), st.integers(-12, 12))
def test_units_change_nothing(case, channel_power, cost_power):
    problem, h, c = problem_of(case), 10.0**channel_power, 10.0**cost_power
    scaled = problem.replace(
        channels=problem.channels * h,
        max_power=problem.max_power / h**2,
        bs_cost=problem.bs_cost * h**2 * c,
        client_cost=problem.client_cost * c,
    )
    assert hil.solve(scaled).objective / c / hil.solve(problem).objective == pytest.approx(1, abs=1e-4)


@pytest.mark.parametrize("method", ["fast", "sca"])
def test_what_real_benches_add(method):
    channels = gaussian(3, 4, 6)
    channels[:, 1], channels[:, 5] = 0.9j * channels[:, 0], 0
    needs = [0.1, 0.1, 0.2, 0.1, 0.3, 0]
    problem = hil.DesignProblem(
        channels,
        needs,
        0.01,
        1,
        9,
        [2, 2, 3, 2, 4, 1],
        5,
        a_min=[0.8, 0, 0, 0.5, 0, 0],
        max_antenna_power=0.2,
    )
    check(problem, design := hil.solve(problem, method, bound=True))
    assert "max_antenna_power" in design.active_limits
    assert 0.95 * hil.solve(problem).objective < design.lower_bound <= hil.solve(problem).objective


def test_free_power_is_not_wasted():
    problem = first_layer(0, weight=0.0)
    forcing = np.linalg.pinv(problem.channels.conj().T) @ problem.a_max
    design = hil.solve(problem)
    assert abs(design.gains) == pytest.approx(problem.a_max, rel=1e-6)
    assert np.linalg.norm(design.beamformer) < np.linalg.norm(forcing)


def test_a_conflict_is_proved_and_its_nearest_target_can_be_met():
    channels = gaussian(0, 4, 3)
    channels[:, 2] = 0.01 * channels[:, 0]
    problem = hil.DesignProblem(channels, 0.5, 1, 1, 1e6, 1, 10)
    with pytest.raises(hil.InfeasibleError, match="Proved infeasible") as refusal:
        hil.solve(problem)
    found = refusal.value
    assert (found.proved, set(found.clients), set(found.limits)) == (True, {0, 2}, {"a_max", "beta_max"})
    assert found.gain_fraction == pytest.approx(0.2, rel=0.02)
    eased = problem.replace(min_gain=0.5 * found.gain_fraction)
    check(eased, hil.solve(eased))


def test_warm_starts_and_batches():
    problem = first_layer(1)
    moved = problem.replace(channels=problem.channels * (1 + 0.01 * gaussian(0, 256, 10)))
    warm, cold = hil.solve(moved, warm_start=hil.solve(problem)), hil.solve(moved)
    assert warm.objective / cold.objective == pytest.approx(1, abs=1e-3)
    for workers in (None, 2):
        first, second = hil.solve_many([moved, problem.replace(max_power=1e-9)], workers=workers)
        assert first.objective == cold.objective
        assert isinstance(second, hil.InfeasibleError)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"a_max": -1}, "a_max holds -1"),
        ({"min_gain": [1, 2]}, "shape"),
        ({"channels": [[np.nan]]}, "finite"),
    ],
)
def test_a_bad_problem_is_named(change, words):
    with pytest.raises(hil.InputError, match=words):
        first_layer(0, antennas=4).replace(**change)


def test_the_command(cli):
    problem = first_layer(0, weight=0.5)
    savemat("H.mat", {"H": problem.channels, "fc": 2.5e9})
    found = cli(
        "design", "H.mat", "--bench", "paper", "--bs-weight", 0.5, "--bound", "--out", "d.json", "--json"
    ).json
    assert found["objective"] == pytest.approx(hil.solve(problem).objective)
    assert found["lower_bound"] <= found["objective"]
    with Path("d.json").open() as file:
        beamformer = np.array(json.load(file)["beamformer"]) @ [1, 1j]
    assert abs(problem.channels.conj().T @ beamformer) == pytest.approx(
        [client["gain"] for client in found["clients"]]
    )
    assert "a_max at 1, 2" in cli("design", "H.mat", "--bench", "paper").out
    cli("design", "H.mat", "--bench", "paper", "--epsilon", 1e-6).refused(
        3, "Proved infeasible", "nearest target"
    )
