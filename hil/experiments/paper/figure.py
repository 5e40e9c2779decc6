"""A figure as rows of numbers and the way to draw them."""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from hil.experiments.reports.page import chart
from hil.experiments.wording import Rows
from hil.files.access import atomic_write
from hil.files.tables import write_csv
from hil.progress import Progress


@dataclass(frozen=True)
class Settings:
    quick: bool
    seed: int
    progress: Progress


@dataclass(frozen=True)
class Figure:
    rows: Rows
    draw: Callable[..., None]
    headlines: dict[str, float | None]
    panels: int = 1

    def save(self, stem: Path) -> None:
        def draw(*panels: Any) -> None:
            self.draw(*panels)
            panels[0].figure.suptitle(f"{stem.name} (simulated)")

        write_csv(stem.with_suffix(".csv"), self.rows)
        with atomic_write(stem.with_suffix(".png")) as file:
            file.write(chart(draw, self.panels, height=4))


def lines(axes: Any, rows: Rows, x: str, y: str, label: str, style: str = "o-", **settings: Any) -> None:
    """One line for each value of `label`, a template over a row's columns."""
    grouped = defaultdict(list)
    for row in rows:
        if row.get(x) is not None and row.get(y) is not None:
            grouped[label.format(**row)].append((row[x], row[y]))
    for name, points in grouped.items():
        axes.plot(*zip(*points, strict=True), style, markersize=3, linewidth=1.2, label=name)
    axes.set(**{"xlabel": x.replace("_", " "), "ylabel": y.replace("_", " ")} | settings)
    axes.legend(fontsize=8, frameon=True)
