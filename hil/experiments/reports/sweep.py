"""The report of a sweep."""

from collections import defaultdict
from pathlib import Path
from typing import Any

from hil.experiments.reports.page import Section, chart, write_page
from hil.experiments.sweeping import Sweep
from hil.experiments.wording import ENERGY_NOTE, sweep_failures, sweep_rows

_PANELS = {
    "accuracy": "accuracy",
    "paper_fj_per_mac": "fJ/MAC, paper",
    "transmitted_fj_per_mac": "fJ/MAC, transmitted",
}


def report_sweep(folder: Path) -> Path:
    sweep = Sweep(folder)
    summary = sweep.summary()
    across = max(summary["grid"], key=lambda key: len(summary["grid"][key]))
    numeric = all(type(value) in (int, float) for value in summary["grid"][across])
    lines = defaultdict(list)
    for point in summary["points"]:
        lines[", ".join(f"{key}={point[key]}" for key in summary["grid"] if key != across)].append(point)

    def draw(*panels: Any) -> None:
        for axes, (name, label) in zip(panels, _PANELS.items(), strict=True):
            for line, points in lines.items():
                met = sorted(
                    (p for p in points if p[name] is not None), key=lambda p: p[across] if numeric else 0
                )
                places = [p[across] if numeric else str(p[across])[-20:] for p in met]
                doubts = [(p[f"{name}_high"] or p[name]) - p[name] for p in met]
                axes.errorbar(places, [p[name] for p in met], doubts, marker="o", capsize=3, label=line[:60])
            axes.set(xlabel=across, ylabel=label)
        if 1 < len(lines) <= 10:
            panels[0].legend(fontsize=7)

    text = [
        f"Bars and ± are 95% intervals over {summary['repeats']} repeats; one repeat gives none.",
        ENERGY_NOTE,
    ]
    sections = [Section("Results", text, chart(draw, 3), sweep_rows(summary))]
    if failures := sweep_failures(summary):
        sections.append(Section("Points that could not be run", failures))
    headlines = [
        (str(len(summary["points"])), "points"),
        (str(sum(p["runs"] for p in summary["points"])), "runs finished"),
    ]
    return write_page(
        folder / "report.html", f"Sweep on {sweep.plan.bench['name']}", summary["kind"], headlines, sections
    )
