"""Which layers of a torch model can run on a bench, and what calibration inputs put through them."""

from collections.abc import Collection, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import nn

from hil.bench.geometry import PADDING_MODES, Geometry
from hil.errors import InputError, suggest

Convertible = nn.Linear | nn.Conv1d | nn.Conv2d
_KEPT_VALUES = 1 << 22
_BATCH = 256


def geometry_of(module: Convertible) -> Geometry:
    if isinstance(module, nn.Linear):
        return Geometry()
    flat = (1,) * (2 - len(module.kernel_size))
    left, right, top, bottom = [*module._reversed_padding_repeated_twice, 0, 0][:4]
    shape = (
        *flat,
        *module.kernel_size,
        *flat,
        *module.stride,
        *flat,
        *module.dilation,
        top,
        bottom,
        left,
        right,
    )
    return Geometry(len(module.kernel_size), module.groups, PADDING_MODES.index(module.padding_mode), *shape)


def batched(geometry: Geometry, inputs: torch.Tensor) -> tuple[np.ndarray, bool]:
    """The inputs as a batch in numpy, and whether they were a single one."""
    single = inputs.ndim == geometry.dimensions + 1
    values = inputs.detach().cpu().resolve_conj()
    return (values.float() if values.dtype == torch.bfloat16 else values).numpy()[
        None if single else ...
    ], single


def shaped_bias(bias: torch.Tensor | None, dimensions: int) -> torch.Tensor | float:
    return 0.0 if bias is None else bias.reshape(-1, *[1] * dimensions)


@dataclass(eq=False)
class Seen:
    """A layer's MACs and the power of its products, summed over the inputs, and a sample of its
    input vectors."""

    module: Convertible
    macs: int = 0
    energy: float = 0.0
    outputs: int = 0
    parts: list[np.ndarray] = field(default_factory=list)

    @property
    def vectors(self) -> np.ndarray:
        """(groups, P, N)."""
        return np.concatenate(self.parts, axis=1)

    @property
    def reference_amplitude(self) -> float:
        return (self.energy / self.outputs) ** 0.5

    def note(self, inputs: torch.Tensor, output: torch.Tensor, share: float) -> None:
        """Take in one call, which holds `share` of the calibration inputs."""
        geometry = geometry_of(self.module)
        products = output - shaped_bias(self.module.bias, geometry.dimensions)
        self.energy += float(torch.linalg.vector_norm(products)) ** 2
        self.outputs += output.numel()
        self.macs += output.numel() * self.module.weight[0].numel()
        vectors = geometry.vectors(batched(geometry, inputs)[0])
        vectors = vectors.reshape(geometry.groups, -1, vectors.shape[-1])
        count, most = vectors.shape[1], int(share * max(1024, _KEPT_VALUES // vectors[:, 0].size)) + 1
        picked = np.random.default_rng(len(self.parts)).choice(count, min(count, most), replace=False)
        self.parts.append(vectors[:, np.sort(picked)])


@contextmanager
def evaluating(model: nn.Module) -> Iterator[None]:
    """Evaluation mode, so that calibrating moves no running statistics."""
    modes = [(module, module.training) for module in model.modules()]
    try:
        model.eval()
        yield
    finally:
        for module, mode in modes:
            module.training = mode


def as_batches(model: nn.Module, inputs: Any) -> list[torch.Tensor]:
    """A tensor, an array, or a loader of those or of (inputs, labels), in the model's precision."""
    if isinstance(inputs, torch.Tensor | np.ndarray):
        inputs = torch.as_tensor(inputs).split(_BATCH) if inputs.ndim > 1 else [inputs]
    try:
        batches = [
            torch.as_tensor(batch[0] if isinstance(batch, tuple | list) else batch) for batch in inputs
        ]
    except (TypeError, ValueError, RuntimeError, IndexError):
        batches = []
    if not sum(batch.numel() for batch in batches):
        raise InputError(
            "The calibration inputs are empty or not arrays. Give a batch of typical inputs, as a tensor."
        )
    if not all(torch.isfinite(batch).all() for batch in batches):
        raise InputError("The calibration inputs hold NaN or infinity. Give finite ones.")
    dtype = next(model.parameters(), torch.zeros(())).dtype
    return [b.to(dtype) if b.is_floating_point() and not dtype.is_complex else b for b in batches]


def _objection(name: str, module: nn.Module, digital: Collection[str]) -> str | None:
    if any(name == chosen or name.startswith(f"{chosen}.") for chosen in digital):
        return "kept digital on request"
    for kind in (nn.Linear, nn.Conv1d, nn.Conv2d):
        if isinstance(module, kind):
            return None if type(module).forward is kind.forward else "it has a forward of its own"
    return f"{type(module).__name__} is not a Linear, Conv1d or Conv2d"


def survey(
    model: nn.Module, inputs: Any, digital: Collection[str] = ()
) -> tuple[dict[str, Seen], dict[str, str]]:
    """The layers that can be analog, by name, and why each other layer with parameters cannot."""
    if not isinstance(model, nn.Module):
        raise InputError(f"The model is a {type(model).__name__}. Give a torch.nn.Module.")
    modules, digital = dict(model.named_modules()), [digital] if isinstance(digital, str) else digital
    for name in digital:
        if name not in modules:
            raise InputError(
                f"The model has no layer {name!r} to keep digital. "
                f"{suggest(str(name), filter(None, modules))}"
            )
    reasons = {name: _objection(name, module, digital) for name, module in modules.items()}
    seen = {name: Seen(modules[name]) for name, reason in reasons.items() if reason is None}
    batches = as_batches(model, inputs)
    with ExitStack() as hooks, evaluating(model), torch.no_grad():
        for layer in seen.values():

            def hook(
                _: nn.Module, args: tuple, named: dict, output: torch.Tensor, layer: Seen = layer
            ) -> None:
                layer.note([*args, *named.values()][0], output, 1 / len(batches))

            hooks.enter_context(layer.module.register_forward_hook(hook, with_kwargs=True))
        for batch in batches:
            try:
                model(batch)
            except (RuntimeError, ValueError, TypeError, IndexError) as error:
                raise InputError(
                    f"The model cannot take calibration inputs of shape {tuple(batch.shape)} and "
                    f"{batch.dtype}: {error}. Give a batch that model(inputs) accepts."
                ) from None
    reasons |= {name: "the model never calls it" for name, layer in seen.items() if not layer.outputs}
    left = {
        name: reason
        for name, reason in reasons.items()
        if reason and ".parametrizations" not in f".{name}" and list(modules[name].parameters(recurse=False))
    }
    return {name: layer for name, layer in seen.items() if layer.outputs}, left
