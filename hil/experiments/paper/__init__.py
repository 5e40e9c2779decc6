"""`hil reproduce`: the paper's results figures at its stated settings, and ours beside them."""

from collections.abc import Callable, Sequence
from pathlib import Path

from hil.errors import InputError, suggest
from hil.experiments.paper import designs, networks
from hil.experiments.paper.figure import Figure, Settings
from hil.files.journal import new_folder

FIGURES: dict[str, Callable[[Settings], Figure]] = {
    "mixer-regions": designs.mixer_regions,
    "convergence": designs.convergence,
    "runtime": designs.runtime,
    "accuracy-energy": networks.accuracy_energy,
    "trade-off": designs.trade_off,
    "mixed-precision": networks.mixed,
    "ring-accuracy": networks.ring_accuracy,
    "ring-floor": designs.ring_floor,
    "layouts": networks.layouts,
}


def reproduce(
    out: Path | None, only: Sequence[str], settings: Settings
) -> tuple[Path, dict[str, dict[str, float | None]]]:
    """Write each figure as PNG and CSV. Returns the folder, and each figure's headline numbers."""
    for name in only:
        if name not in FIGURES:
            raise InputError(f"There is no figure {name!r}. {suggest(name, FIGURES)}")
    folder, found, names = new_folder(out, "paper"), {}, only or list(FIGURES)
    for done, name in enumerate(names):
        settings.progress("Reproducing", done, len(names))
        figure = FIGURES[name](settings)
        figure.save(folder / name)
        found[name] = figure.headlines
    settings.progress("Reproducing", len(names), len(names))
    return folder, found
