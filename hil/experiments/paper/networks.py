"""The figures on LeNet's accuracy and energy."""

import itertools
from collections import Counter
from typing import Any

import numpy as np
import torch

from hil.bench.loading import load_bench
from hil.bench.seam import Bench, energy_model
from hil.design.solving import solve
from hil.errors import InfeasibleError
from hil.experiments.designing import problem_for
from hil.experiments.opening import open_bench, open_config
from hil.experiments.paper.designs import LENET, draw_channels
from hil.experiments.paper.figure import Figure, Settings, lines
from hil.experiments.results import fj_per_mac, totals
from hil.experiments.wording import Rows
from hil.nn.convert import convert, describe
from hil.nn.datasets import load_data
from hil.nn.models import load_model
from hil.nn.precision import mixed_precision


class _LeNet:
    def __init__(self, images: int, quick: bool, weights: str = "lenet") -> None:
        scored, others = load_data()
        self.model, self.others = load_model(weights), others[: 250 if quick else None]
        self.inputs, self.labels = (
            torch.from_numpy(scored.inputs[:images]),
            torch.tensor(scored[:images].labels),
        )

    @torch.no_grad()
    def score(self, model: torch.nn.Module) -> dict[str, Any]:
        outputs = torch.cat([model(batch) for batch in self.inputs.split(300)])
        loss = torch.nn.functional.cross_entropy(outputs, self.labels)
        return {
            "accuracy": (outputs.argmax(1) == self.labels).double().mean().item(),
            "cross_entropy": loss.item(),
        }

    def on(self, bench: Bench, epsilon: Any) -> dict[str, Any]:
        """Accuracy and energy in fJ/MAC; nothing where the target is out of reach."""
        try:
            analog = convert(self.model, bench, self.others.inputs, epsilon)
        except InfeasibleError:
            return {}
        scores = self.score(analog)
        usage: Any = sum((layer.usage for layer in describe(analog)["analog"].values()), Counter())
        return scores | {"e1": fj_per_mac(usage)["paper"]["waveform"]} | totals(usage)


def accuracy_energy(settings: Settings) -> Figure:
    lenet = _LeNet(300 if settings.quick else 3000, settings.quick)
    targets = (
        (0.05, 0.1, 0.3, 2.0)
        if settings.quick
        else (0.05, 0.07, 0.1, 0.14, 0.2, 0.25, 0.3, 0.4, 0.5, 0.7, 1.0, 1.4, 2.0)
    )
    with open_bench("paper", seed=settings.seed) as bench:
        rows = [{"epsilon": epsilon} | lenet.on(bench, epsilon) for epsilon in targets]
    digital, usual = lenet.score(lenet.model)["accuracy"], rows[targets.index(0.1)]

    def draw(axes: Any) -> None:
        axes.plot(1e3 * bench.config.energy.digital_pj_per_mac, digital, "k*", label="digital")
        lines(axes, rows, "e1", "accuracy", "waveform only, e1", "o--")
        lines(axes, rows, "paper", "accuracy", "total, the paper's count")
        lines(
            axes,
            rows,
            "transmitted",
            "accuracy",
            "total, as transmitted",
            xscale="log",
            xlabel="client's energy, fJ/MAC",
        )

    return Figure(
        rows,
        draw,
        {f"{key}_at_0.1": usual[key] for key in ("accuracy", "e1", "paper", "transmitted")}
        | {"digital_accuracy": digital},
    )


def mixed(settings: Settings) -> Figure:
    """A request is one image at each of six clients, over a channel of its own.

    The designer meets each target exactly, so the channel sets only the energy. With lambda 0 and one target
    for all clients, the beamformer does not depend on that target: one design a request serves every layer.
    """
    config, images = load_bench("paper", {"clients.count": 6}), 300 if settings.quick else 3000
    budgets, macs = np.geomspace(0.06, 0.95, 3 if settings.quick else 18), np.prod(LENET, axis=1)
    tightest, scalings = 0.01, []
    for request in range(images // 6):
        scalings.append(
            solve(
                problem_for(config, draw_channels(config, settings.seed + request), tightest, LENET[0])
            ).scalings
        )
    unit = 1e15 * energy_model(config).waveform_j_per_mac_mw * np.mean(np.abs(scalings) ** 2) * tightest**2
    rows: Rows = []
    with open_config(config, settings.seed) as bench:
        for weights in ("lenet",) if settings.quick else ("lenet", "lenet-robust"):
            lenet = _LeNet(images, settings.quick, weights)
            for epsilon in budgets if weights == "lenet" else budgets[2::3]:
                shares = mixed_precision(
                    lenet.model,
                    lenet.others.inputs,
                    lenet.others.labels,
                    epsilon,
                    steps=40 if settings.quick else 150,
                )
                for precision, targets in (("uniform", dict.fromkeys(shares, epsilon)), ("mixed", shares)):
                    scores, e1 = (
                        lenet.on(bench, targets),
                        unit * np.average(np.array([*targets.values()]) ** -2, weights=macs),
                    )
                    row = {"weights": weights, "precision": precision, "epsilon": epsilon, "e1": e1}
                    rows.append(row | {key: scores[key] for key in ("accuracy", "cross_entropy")} | targets)

    def draw(*panels: Any) -> None:
        for axes, key in zip(panels, ("cross_entropy", "accuracy"), strict=True):
            lines(
                axes,
                rows,
                "e1",
                key,
                "{weights}, {precision}",
                xscale="log",
                xlabel="waveform energy e1, fJ/MAC",
            )

    gains = [
        after["accuracy"] - before["accuracy"] for before, after in zip(rows[::2], rows[1::2], strict=True)
    ]
    return Figure(rows, draw, {"largest_accuracy_gain": max(gains), "accuracy_gain_at_0.06": gains[0]}, 2)


def ring_accuracy(settings: Settings) -> Figure:
    rows: Rows = []
    lenet = _LeNet(24 if settings.quick else 500, settings.quick)
    targets = (0.1, 0.3) if settings.quick else (0.05, 0.1, 0.15, 0.2, 0.3, 0.5, 1.0)
    for name, predistort in (("predistorted", True), ("plain", False)):
        with open_bench("wired", seed=settings.seed, overrides={"waveform.predistort": predistort}) as bench:
            rows += [{"waveform": name, "epsilon": epsilon} | lenet.on(bench, epsilon) for epsilon in targets]

    def draw(*panels: Any) -> None:
        labels = "root NMSE target", "waveform energy e1, fJ/MAC", "total as transmitted, fJ/MAC"
        for axes, key, label in zip(panels, ("epsilon", "e1", "transmitted"), labels, strict=True):
            lines(
                axes,
                rows,
                key,
                "accuracy",
                "ring A, {waveform}",
                xscale="linear" if key == "transmitted" else "log",
                xlabel=label,
            )
        panels[2].ticklabel_format(axis="x", useOffset=False)

    met = [row for row in rows if "accuracy" in row]
    headlines = {f"tightest_target_met_{row['waveform']}": row["epsilon"] for row in reversed(met)}
    return Figure(
        rows,
        draw,
        headlines
        | {f"accuracy_at_0.1_{row['waveform']}": row["accuracy"] for row in met if row["epsilon"] == 0.1},
        3,
    )


def layouts(settings: Settings) -> Figure:
    rows: Rows = []
    lenet = _LeNet(30 if settings.quick else 120, settings.quick)
    for name, layout in itertools.product(
        ("paper",) if settings.quick else ("paper", "lab"), ("fixed", "auto")
    ):
        with open_bench(name, seed=settings.seed, overrides={"waveform.layout": layout}) as bench:
            rows.append({"bench": name, "layout": layout} | lenet.on(bench, 0.1))

    def draw(axes: Any) -> None:
        bars = axes.bar(
            [f"{row['bench']}, {row['layout']}" for row in rows],
            [row["transmitted"] for row in rows],
            color=["C0", "C1"],
        )
        axes.bar_label(bars, fmt="%.1f")
        axes.set(ylabel="client's energy as transmitted, fJ/MAC")

    return Figure(
        rows, draw, {f"transmitted_{row['bench']}_{row['layout']}": row["transmitted"] for row in rows}
    )
