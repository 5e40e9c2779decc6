"""The paper's noise model as hooks on a digital network, for training through it."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager

import torch
from torch import nn

from hil.nn.survey import Convertible, geometry_of, shaped_bias


@contextmanager
def injected(
    layers: Mapping[str, Convertible],
    amplitude: Callable[[str, torch.Tensor], torch.Tensor | float],
    generator: torch.Generator,
) -> Iterator[None]:
    """Add Gaussian noise to each layer's output.

    `amplitude` takes its name and its products, less the bias.
    """
    with ExitStack() as hooks:
        for name, layer in layers.items():

            def hook(_: nn.Module, __: tuple, output: torch.Tensor, name: str = name) -> torch.Tensor:
                products = output - shaped_bias(layers[name].bias, geometry_of(layers[name]).dimensions)
                noise = torch.randn(output.shape, dtype=output.dtype, generator=generator)
                return output + noise * amplitude(name, products)

            hooks.enter_context(layer.register_forward_hook(hook))
        yield


def class_scores(outputs: torch.Tensor) -> torch.Tensor:
    """A complex network's class is the output of greatest magnitude."""
    return outputs.abs() if outputs.is_complex() else outputs
