"""The figures on mixers and on the designer."""

import itertools
import time
from typing import Any

import numpy as np

from hil.bench.loading import load_bench, with_overrides
from hil.bench.schema import BenchConfig
from hil.design.problem import DesignProblem
from hil.design.solving import solve, solve_many
from hil.errors import InfeasibleError
from hil.experiments.calibrating import calibrate_mixer
from hil.experiments.designing import problem_for, summarise
from hil.experiments.opening import open_bench, open_config
from hil.experiments.paper.figure import Figure, Settings, lines
from hil.experiments.reports.calibration import draw_regions
from hil.experiments.wording import Rows
from hil.units import rms

LENET = (6, 25, 784), (16, 150, 100), (120, 400, 1), (84, 120, 1), (10, 84, 1)
"""Each layer's M, N and P."""


def draw_channels(config: BenchConfig, seed: int) -> np.ndarray:
    with open_config(config, seed) as bench:
        return bench.channels()


def first_layer(
    seed: int, clients: int = 10, antennas: int = 256, weight: float = 0.5, **sim: Any
) -> DesignProblem:
    """P1 for LeNet's first layer at a root NMSE of 0.1."""
    config = load_bench(
        "paper",
        {"clients.count": clients, "base_station.antennas": antennas, "design.bs_weight": weight, "sim": sim},
    )
    return problem_for(config, draw_channels(config, seed), 0.1, LENET[0])


def mixer_regions(settings: Settings) -> Figure:
    with open_bench("wired", seed=settings.seed) as bench:
        fit = calibrate_mixer(bench).mixers[1]
    points = zip(fit.points.lo_dbm, fit.points.rf_dbm, fit.points.if_dbm, strict=True)
    rows = [dict(zip(("p_lo_dbm", "p_rf_dbm", "p_if_dbm"), point, strict=True)) for point in points]
    headlines = {"lo_threshold_dbm": fit.lo_threshold_dbm, "rf_compression_dbm": fit.rf_compression_dbm}
    return Figure(rows, lambda by_lo, by_rf: draw_regions(by_lo, by_rf, fit, "ring A"), headlines, 2)


def ring_floor(settings: Settings) -> Figure:
    rows: Rows = []
    rng = np.random.default_rng(settings.seed)
    weights, inputs = (
        rng.standard_normal((count, 128)).view(complex) for count in (48 if settings.quick else 192, 32)
    )
    for ring, predistort in itertools.product("a" if settings.quick else "abc", (False, True)):
        overrides = {"sim.mixer": f"ring-{ring}", "sim.noise": False, "waveform.predistort": predistort}
        with open_bench("wired", seed=settings.seed, overrides=overrides) as bench:
            for lo_dbm in range(-15, 4, 6 if settings.quick else 1):
                error = rms(
                    bench.mvm(weights, inputs, lo_dbm=lo_dbm, rf_dbm=-45)[0] - inputs @ weights.T
                ) / rms(inputs @ weights.T)
                rows.append(
                    {"ring": ring.upper(), "predistorted": predistort, "lo_dbm": lo_dbm, "root_nmse": error}
                )

    def draw(axes: Any) -> None:
        for predistorted, style, label in (
            (False, "o--", "ring {ring}"),
            (True, "o-", "ring {ring}, predistorted"),
        ):
            axes.set_prop_cycle(None)
            own = [row for row in rows if row["predistorted"] == predistorted]
            lines(
                axes,
                own,
                "lo_dbm",
                "root_nmse",
                label,
                style,
                yscale="log",
                xlabel="average LO power, dBm",
                ylabel="root NMSE without noise",
            )

    at = {
        f"ring_{row['ring']}{'_predistorted' * row['predistorted']}_at_-3_dbm": row["root_nmse"]
        for row in rows
        if row["lo_dbm"] == -3
    }
    return Figure(rows, draw, at)


def convergence(settings: Settings) -> Figure:
    rows: Rows = []
    gap, settled = 0.0, 0
    for clients, weight in (
        ((10, 0.5),) if settings.quick else ((5, 0.5), (10, 0.5), (10, 0.1), (10, 0.9), (20, 0.5))
    ):
        problem = first_layer(settings.seed, clients, 64 if settings.quick else 256, weight)
        reduced, full = (np.array(solve(problem, "sca", reduced=choice).trace) for choice in (True, False))
        for iteration, pair in enumerate(zip(reduced, full, strict=True)):
            rows.append(
                {
                    "clients": clients,
                    "bs_weight": weight,
                    "iteration": iteration,
                    "reduced_j": pair[0],
                    "full_j": pair[1],
                }
            )
        gap, settled = (
            max(gap, abs(reduced / full - 1).max()),
            max(settled, int(np.argmax(reduced < 1.01 * reduced[-1]))),
        )

    def draw(axes: Any) -> None:
        lines(axes, rows, "iteration", "full_j", "full dimension", "kx")
        lines(
            axes,
            rows,
            "iteration",
            "reduced_j",
            "K = {clients}, lambda = {bs_weight}",
            "-",
            yscale="log",
            ylabel="objective, J",
        )

    return Figure(rows, draw, {"iterations_to_within_1_percent": settled, "largest_gap_reduced_to_full": gap})


def runtime(settings: Settings) -> Figure:
    rows: Rows = []
    solvers: dict[str, Any] = {
        "full": {"method": "sca", "reduced": False},
        "reduced": {"method": "sca"},
        "fast": {},
    }
    for arguments in solvers.values():
        solve(first_layer(settings.seed, antennas=16), iterations=1, **arguments)  # imports and compiles
    for antennas in (64, 128) if settings.quick else (64, 128, 256, 512, 1024):
        for name, arguments in solvers.items():
            problem = first_layer(settings.seed, antennas=antennas)
            began = time.perf_counter()
            solve(problem, **arguments)
            rows.append({"solver": name, "antennas": antennas, "seconds": time.perf_counter() - began})
    headlines = {f"{row['solver']}_s_at_{row['antennas']}": row["seconds"] for row in rows[:3] + rows[-3:]}
    return Figure(
        rows,
        lambda axes: lines(axes, rows, "antennas", "seconds", "{solver}", xscale="log", yscale="log"),
        headlines,
    )


def trade_off(settings: Settings) -> Figure:
    """Each point is the median over channel draws of one inference's energy."""
    rows: Rows = []
    macs = np.prod(LENET, axis=1).sum()
    odds = np.logspace(-10, 2, 5 if settings.quick else 25)
    for distance in (10, 100):
        base = load_bench("paper", {"sim.distance_m": distance})
        draws = [draw_channels(base, settings.seed + draw) for draw in range(2 if settings.quick else 15)]
        for weight in (0.0, *odds / (1 + odds)):
            config, energies = with_overrides(base, {"design.bs_weight": float(weight)}), []
            for channels in draws:
                found = solve_many(problem_for(config, channels, 0.12, shape) for shape in LENET)
                parts = [
                    summarise(config, d, shape)
                    for d, shape in zip(found, LENET, strict=True)
                    if not isinstance(d, InfeasibleError)
                ]
                if len(parts) == len(LENET):
                    client = sum(np.mean([own["energy_j"] for own in part["clients"]]) for part in parts)
                    energies.append((sum(part["bs_energy_j"] for part in parts), 1e15 * client / macs))
            station_j, client_fj = np.median(energies, axis=0) if energies else (None, None)
            rows.append(
                {
                    "distance_m": distance,
                    "bs_weight": weight,
                    "draws": len(energies),
                    "bs_j": station_j,
                    "client_fj_per_mac": client_fj,
                }
            )
    digital = 1e3 * base.energy.digital_pj_per_mac

    def draw(axes: Any) -> None:
        axes.axhline(digital, color="k", linestyle="--", label="digital")
        labels = {"xlabel": "base station's energy for one inference, J", "ylabel": "client's energy, fJ/MAC"}
        lines(axes, rows, "bs_j", "client_fj_per_mac", "{distance_m} m", xscale="log", yscale="log", **labels)

    ends = [
        (row, "lambda_0" if not row["bs_weight"] else "lambda_0.99")
        for row in rows
        if not 0 < row["bs_weight"] < 0.99
    ]
    gains = {
        f"times_below_digital_{row['distance_m']}_m_{end}": row["client_fj_per_mac"]
        and digital / row["client_fj_per_mac"]
        for row, end in ends
    }
    return Figure(rows, draw, gains)
