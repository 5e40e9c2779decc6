"""The clients of a run in one process, and the score of their products."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TypeVar

import numpy as np
from torch import nn

from hil.bench.seam import Bench, Layer
from hil.errors import InputError
from hil.experiments.network import Network
from hil.nn.convert import analog_layers
from hil.nn.training import classify
from hil.nodes.bench import RadioBench

Result = TypeVar("Result")
_SAMPLES = 300


class Scoreboard:
    """One round's errors. Scoring needs the clients' inputs, so it is a step outside the products' path."""

    def __init__(self) -> None:
        self.errors: dict[str, dict[int, tuple[float, float, int]]] = defaultdict(dict)
        self.samples: dict[str, list[tuple[float, float]]] = defaultdict(list)

    def __call__(self, layer: Layer, client: int, exact: np.ndarray, analog: np.ndarray) -> None:
        point, unit = layer.point, layer.operands.reference_amplitude
        exact, analog = exact.ravel() / unit, analog.ravel() / unit
        predicted = float(point.predicted_root_nmse[point.clients.index(client)])
        before = self.errors[layer.name].get(client + 1, (0.0, 0.0, 0))
        self.errors[layer.name][client + 1] = (
            before[0] + float(np.sum(abs(analog - exact) ** 2, dtype=float)),
            before[1] + predicted**2 * exact.size,
            before[2] + exact.size,
        )
        if (room := _SAMPLES - len(self.samples[layer.name])) > 0:
            picked = np.random.default_rng(0).permutation(exact.size)[
                : min(room, _SAMPLES // len(point.clients) + 1)
            ]
            self.samples[layer.name] += (
                np.column_stack([exact[picked], analog[picked]]).real.astype(float).round(3).tolist()
            )


class Crew:
    """Clients as threads: the converted model deals each batch among them."""

    def __init__(self, bench: Bench, network: Network) -> None:
        self.bench, self.network = bench, network

    def attempt(self, job: Callable[[], Result]) -> Result:
        """Do a job that needs clients."""
        return job()

    def load(self, analog: nn.Module) -> None:
        self.analog = analog

    def capture_into(self, folder: Path) -> None:
        from hil.experiments.captures import CaptureWriter

        if not isinstance(self.bench, RadioBench):
            raise InputError(
                "--captures needs samples, and model fidelity has none. Add --set sim.fidelity=waveform."
            )
        for node in self.bench.nodes:
            node.recorder = CaptureWriter(folder, node)

    @property
    def images_each(self) -> int:
        """A round is short enough that little is lost with it."""
        return 50 if not isinstance(self.bench, RadioBench) else 8 if self.bench.kind == "simulated" else 2

    def has_work(self, waiting: Sequence[int]) -> bool:
        return bool(waiting)

    def classify(self, waiting: Sequence[int], scoreboard: Scoreboard | None) -> list[tuple[int, int, int]]:
        """One round: the image, its client from 0, and its class, for the first of the waiting images."""
        images = list(waiting[: self.images_each * self.bench.clients])
        for module in analog_layers(self.analog).values():
            module.scorer = scoreboard
        # One batch, so that image i of the round goes to client i modulo their number.
        classes = classify(self.analog, self.network.inputs[images], len(images)).tolist()
        return [
            (image, i % self.bench.clients, found)
            for i, (image, found) in enumerate(zip(images, classes, strict=True))
        ]
