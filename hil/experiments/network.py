"""The network and the data of a run, and the target of each layer and client."""

import numpy as np
import torch

from hil.bench.seam import Bench, Target
from hil.errors import InputError, suggest
from hil.experiments.record import DEFAULT_IMAGES, RunOptions
from hil.nn.datasets import load_data
from hil.nn.models import adapt, load_model, weights_digest
from hil.nn.precision import epsilon_for_bits, mixed_precision
from hil.nn.survey import survey
from hil.progress import Progress

_PICTURE_SIDE = 64


class Network:
    """Everything here is read and checked before a radio is opened."""

    def __init__(self, options: RunOptions, clients: int) -> None:
        self.options, self.model = options, load_model(options.weights, options.model)
        self.data, self._others = load_data(options.data)
        self.count = min(DEFAULT_IMAGES, len(self.data)) if options.images is None else options.images
        if not 0 < self.count <= len(self.data):
            more = " The sample is all that ships: name the full MNIST folder with --data." * (
                options.data is None
            )
            raise InputError(
                f"--images is {self.count}, and the data has {len(self.data)} to score. "
                f"Give 1 to {len(self.data)}.{more}"
            )
        self.inputs, self.calibration_inputs = (
            adapt(self.model, self.data.inputs),
            adapt(self.model, self._others.inputs),
        )
        self._layers, _ = survey(self.model, self.inputs[:2], options.digital)
        if not self._layers:
            raise InputError(
                "The network has no Linear, Conv1d or Conv2d layer left to run on the bench. "
                "Keep fewer digital."
            )
        with torch.no_grad():
            classes = self.model(self.inputs[:2]).shape[1]
        for part in (self.data, self._others):
            if part.labels is not None and part.labels.max() >= classes:
                raise InputError(
                    f"{options.data} has the label {part.labels.max()}, and the network {classes} classes. "
                    "Count labels from 0."
                )
        self._fixed = self._fixed_targets(clients)

    def _fixed_targets(self, clients: int) -> dict[str, float]:
        options = self.options
        for value in (options.epsilon, *options.layer_epsilon.values(), *options.client_epsilon.values()):
            Target.parse(1, value, None, None)
        for name in (*options.layer_epsilon, *filter(None, options.bits)):
            if name not in self._layers:
                raise InputError(
                    f"There is a target for {name!r}, which is not an analog layer. "
                    f"{suggest(name, self._layers)}"
                )
        for number in options.client_epsilon:
            if not 1 <= number <= clients:
                raise InputError(
                    f"There is a target for client {number}. The bench has clients 1 to {clients}."
                )
        if options.precision == "mixed" and (options.bits or options.layer_epsilon):
            raise InputError(
                "--precision mixed chooses every layer's target. Leave out --bits and --layer-epsilon."
            )
        bits = {name: options.bits.get(name, options.bits.get("")) for name in self._layers}
        return {
            name: options.epsilon if b is None else epsilon_for_bits(b) for name, b in bits.items()
        } | options.layer_epsilon

    @property
    def digests(self) -> dict[str, str]:
        return {
            "weights": weights_digest(self.model),
            "data": self.data.digest,
            "calibration data": self._others.digest,
        }

    def targets(self, bench: Bench, progress: Progress) -> dict[str, list[float]]:
        """A client with a target of its own has every layer's scaled by its ratio to the run's."""
        options, by_layer = self.options, self._fixed
        if options.precision == "mixed":
            inputs = self.calibration_inputs, self._others.labels
            by_layer = mixed_precision(
                self.model, *inputs, options.epsilon, bench=bench, digital=options.digital, progress=progress
            )
        own = [options.client_epsilon.get(k + 1, options.epsilon) for k in range(bench.clients)]
        return {
            name: [mine * (target / options.epsilon) for mine in own] for name, target in by_layer.items()
        }

    def head(self) -> list[float] | None:
        """The last analog layer's bias, if it is a real linear layer that gives the network's output."""
        last, seen = list(self._layers.values())[-1].module, []
        with torch.no_grad(), last.register_forward_hook(lambda *call: seen.append(call[2].clone())):
            outputs = self.model(self.inputs[:2])
        if len(seen) != 1 or outputs.is_complex() or not torch.equal(seen[0], outputs):
            return None
        return [0.0] * outputs.shape[1] if last.bias is None else last.bias.tolist()

    def picture(self, image: int) -> list[bytes] | None:
        """Rows of bytes, if the input is a small picture."""
        values = self.data.inputs[image].real
        values = (
            values.reshape(28, 28)
            if values.size == 28 * 28
            else values.mean(axis=0)
            if values.ndim == 3
            else values
        )
        if values.ndim != 2 or not 4 <= min(values.shape) <= max(values.shape) <= _PICTURE_SIDE:
            return None
        scaled = (values - values.min()) * (255 / (np.ptp(values) or 1))
        return [row.tobytes() for row in scaled.astype(np.uint8)]
