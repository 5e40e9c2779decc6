"""A torch layer whose products come from a bench."""

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
import torch
from numpy.lib.stride_tricks import sliding_window_view
from torch import nn
from torch.nn import functional

from hil.bench.geometry import PADDING_MODES
from hil.bench.seam import Bench, Epsilon, Layer
from hil.errors import InputError
from hil.hashing import scrambled
from hil.nn.survey import Seen, batched, geometry_of, shaped_bias

Scorer = Callable[[Layer, int, np.ndarray, np.ndarray], None]
"""Takes a layer, a client, and the exact and the analog products."""

_CHUNK_VALUES = 1 << 23
_POOL = 1 << 22


@cache
def _pool(width: int) -> np.ndarray:
    """Every run of `width` values in one long draw."""
    return (
        sliding_window_view(_pool(1).ravel(), width)
        if width > 1
        else np.random.default_rng(0).standard_normal((_POOL, 1), np.float32)
    )


def _gaussian(seed: int, count: int, width: int, is_complex: bool) -> np.ndarray:
    """Noise (count, width) of unit power.

    Drawing it afresh would cost more than the network itself, so each row is a run picked from a pool.
    """
    if is_complex:
        return _gaussian(seed, count, 2 * width, False).view(np.complex64) * np.float32(0.5**0.5)
    if width > _POOL // 16:
        return np.random.default_rng(seed).standard_normal((count, width), np.float32)
    runs = _pool(width)
    return runs[scrambled(np.arange(seed, seed + count, dtype=np.uint64)) % np.uint64(len(runs))]


class _Shared:
    """Radios cannot be copied, so a copy of the model keeps using the same bench."""

    def __init__(self, bench: Bench, vectors: np.ndarray, epsilon: Epsilon | None) -> None:
        self.bench, self.vectors, self.epsilon = bench, vectors, epsilon
        self.layers: list[Layer] = []

    def __deepcopy__(self, memo: dict) -> "_Shared":
        copy = _Shared(self.bench, self.vectors, self.epsilon)
        copy.layers = self.layers
        return copy


class AnalogLayer(nn.Module):
    """Stands in for a Linear, Conv1d or Conv2d, with the same parameters. Input i of a batch goes to client
    i modulo the number of clients. The bias is added digitally, and gradients are those of the exact product.
    """

    def __init__(self, name: str, seen: Seen, bench: Bench, epsilon: Epsilon | None) -> None:
        super().__init__()
        source = seen.module
        for constant in source.__constants__:
            setattr(self, constant, getattr(source, constant))
        weight = source.weight
        self.weight = weight if isinstance(weight, nn.Parameter) else nn.Parameter(weight.detach())
        self.bias, self.name, self.geometry = source.bias, name or "the layer", geometry_of(source)
        self.scorer: Scorer | None = None
        self.train(source.training)
        self._on = _Shared(bench, seen.vectors, epsilon)
        self._load(self._matrices())
        self.register_forward_hook(_keeps_forward)

    @property
    def layers(self) -> list[Layer]:
        """One for each group."""
        return self._on.layers

    def _matrices(self) -> np.ndarray:
        weight = self.weight.detach().cpu().resolve_conj()
        weight = weight.float() if weight.element_size() < 4 else weight
        return weight.numpy().reshape(self.geometry.groups, len(weight) // self.geometry.groups, -1)

    def _load(self, matrices: np.ndarray) -> None:
        on, many = self._on, len(matrices) > 1
        on.layers = [
            on.bench.load(
                matrix.copy(), vectors, on.epsilon, name=f"{self.name}[{group}]" if many else self.name
            )
            for group, (matrix, vectors) in enumerate(zip(matrices, on.vectors, strict=True))
        ]

    def _exact(self, inputs: torch.Tensor) -> torch.Tensor:
        g = self.geometry
        if not g.dimensions:
            return functional.linear(inputs, self.weight, self.bias)
        padding: Any = self.padding
        if g.padding_mode:
            edges = (g.left, g.right, g.top, g.bottom)[: 2 * g.dimensions]
            inputs, padding = functional.pad(inputs, edges, PADDING_MODES[g.padding_mode]), 0
        convolve: Any = functional.conv1d if g.dimensions == 1 else functional.conv2d
        return convolve(inputs, self.weight, self.bias, self.stride, padding, self.dilation, g.groups)

    def _check(self, inputs: torch.Tensor) -> None:
        g, wanted = self.geometry, self.weight.shape[1] * self.geometry.groups
        if (
            not 0 < inputs.ndim - g.dimensions <= (2 if g.dimensions else 99)
            or inputs.shape[-1 - g.dimensions] != wanted
        ):
            raise InputError(
                f"{self.name} got inputs of shape {tuple(inputs.shape)}, and takes {wanted} "
                f"{'channels' if g.dimensions else 'features'}. Give inputs like those it was converted with."
            )

    def forward(self, input: torch.Tensor) -> torch.Tensor:
        self._check(input)
        if not input.numel():
            return self._exact(input)
        if self.layers[0].only_adds_noise:
            return self._with_noise(self._exact(input))
        matrices = self._matrices()
        if not all(
            np.array_equal(matrix, layer.weights) for matrix, layer in zip(matrices, self.layers, strict=True)
        ):
            self._load(matrices)
        batch, single = batched(self.geometry, input)
        clients = self._on.bench.clients
        step = clients * max(1, _CHUNK_VALUES // (clients * self.geometry.vectors(batch[:1]).size))
        products = np.concatenate(
            [self._on_air(batch[start : start + step]) for start in range(0, len(batch), step)]
        )
        output = torch.from_numpy(products[0] if single else products).to(input.device, self.weight.dtype)
        with torch.no_grad():
            output += shaped_bias(self.bias, self.geometry.dimensions)
        if torch.is_grad_enabled() and (input.requires_grad or self.weight.requires_grad):
            exact = self._exact(input)
            return output + (exact - exact.detach())
        return output

    def _on_air(self, batch: np.ndarray) -> np.ndarray:
        clients, vectors = self._on.bench.clients, self.geometry.vectors(batch)
        rows = len(self.layers[0].weights)
        products = np.empty((*vectors.shape[:-1], rows), np.result_type(batch, self.layers[0].weights))
        for layer, group, out in zip(self.layers, vectors, products, strict=True):
            dealt = [group[k::clients].reshape(-1, group.shape[-1]) for k in range(clients)]
            for k, got in enumerate(layer.multiply(dealt)):
                out[k::clients] = got.reshape(out[k::clients].shape)
                if self.scorer is not None and len(got):
                    self.scorer(layer, k, dealt[k] @ layer.weights.T, got)
        return self.geometry.arrange(products)

    def _with_noise(self, exact: torch.Tensor) -> torch.Tensor:
        """The paper's baseband equation, in torch."""
        g, clients = self.geometry, self._on.bench.clients
        batch = exact[None] if exact.ndim == g.dimensions + 1 else exact
        count, width = len(batch), batch.numel() // len(batch)
        each = width // self.weight.shape[0]
        counts = [each * len(range(k, count, clients)) for k in range(clients)]
        drawn = [layer.gaussian_noise(counts) for layer in self.layers]
        sizes = np.array([size for size, _ in drawn], np.float32).T.take(
            np.arange(count), axis=0, mode="wrap"
        )
        by_group = _gaussian(drawn[0][1], count, width, exact.is_complex())
        by_group = by_group.reshape(count, g.groups, -1)
        by_group *= sizes[:, :, None]
        if self.scorer is not None:
            products = (
                (batch - shaped_bias(self.bias, g.dimensions)).detach().cpu().reshape(by_group.shape).numpy()
            )
            for group, layer in enumerate(self.layers):
                for k in range(min(clients, len(batch))):
                    part = products[k::clients, group]
                    self.scorer(layer, k, part, part + by_group[k::clients, group])
        return exact.add_(torch.from_numpy(by_group.reshape(exact.shape)).to(exact.device))

    def extra_repr(self) -> str:
        return f"weight={tuple(self.weight.shape)}, bench={self._on.bench.config.name!r}"


def _keeps_forward(*_: Any) -> None:
    """Torch's fused transformer layers would bypass `forward`, unless a module has a hook."""
