"""Networks and their weights on disk: LeNet, or the user's own."""

import hashlib
import importlib
import importlib.util
import sys
from pathlib import Path

import numpy as np
import torch
from safetensors import SafetensorError, safe_open
from safetensors.torch import save
from torch import nn

from hil.errors import InputError, suggest
from hil.files.access import StrPath, atomic_write, check_readable
from hil.nn.datasets import SHIPPED
from hil.nn.lenet import lenet

VERSION = "1"
MAX_BYTES = 600_000_000


def shipped_weights() -> dict[str, Path]:
    return {path.stem: path for path in sorted(SHIPPED.glob("*.safetensors"), key=lambda path: path.stem)}


def save_weights(model: nn.Module, path: StrPath, recipe: str) -> None:
    """Write the weights as safetensors, with a note of how they were trained."""
    with atomic_write(path) as file:
        file.write(save(model.state_dict(), {"rf_hil_weights": VERSION, "recipe": recipe}))


def _load_weights(model: nn.Module, weights: StrPath, owner: str) -> None:
    path = shipped_weights().get(str(weights).lower(), Path(weights))
    if not path.exists() and not path.suffix:
        raise InputError(
            f"No weights are named {weights}, and no file is. {suggest(str(weights), shipped_weights())}"
        )
    try:
        with safe_open(check_readable(path, MAX_BYTES), "pt") as file:
            version = (file.metadata() or {}).get("rf_hil_weights", VERSION)
            state = {key: file.get_tensor(key) for key in file.keys()}  # noqa: SIM118
    except SafetensorError:
        raise InputError(
            f"{path} is not a safetensors file. Pickles (.pt, .pth) are never opened: "
            "save the state dict with safetensors.torch.save_file, or use hil train."
        ) from None
    if version != VERSION:
        raise InputError(
            f"{path} has weights version {version}; this release reads {VERSION}. Upgrade rf-hil."
        )
    remedy = "Give weights saved from that network; --model names one of your own."
    for key, wanted in model.state_dict().items():
        if key not in state or state[key].shape != wanted.shape:
            found = f"has shape {tuple(state[key].shape)}" if key in state else "is missing"
            raise InputError(f"{path}: {key} {found}; {owner} needs {tuple(wanted.shape)}. {remedy}")
        if not torch.isfinite(state[key]).all():
            raise InputError(f"{path}: {key} holds NaN or infinity. Train the network again.")
    if extra := sorted(set(state) - set(model.state_dict())):
        raise InputError(f"{path}: {owner} has no {extra[0]}. {remedy}")
    model.load_state_dict(state)


def _built(spec: str) -> nn.Module:
    place, _, name = spec.rpartition(":")
    if not place or not name.isidentifier():
        raise InputError(
            f"--model is {spec!r}. Write FILE.py:NAME, where NAME() builds the network, and give its weights "
            "with --weights. Pickled models (.pt, .pth) are never opened."
        )
    if place.endswith(".py"):
        sys.path.insert(0, str(check_readable(place, 10_000_000).absolute().parent))
    try:
        if found := place.endswith(".py") and importlib.util.spec_from_file_location("hil_user_model", place):
            module = sys.modules[found.name] = importlib.util.module_from_spec(found)
            found.loader.exec_module(module)  # type: ignore[union-attr]
        else:
            module = importlib.import_module(place)
        model = getattr(module, name)
        with torch.random.fork_rng():
            torch.manual_seed(0)  # a resumed run must get the same network
            model = model if isinstance(model, nn.Module) else model()
    except Exception as error:  # the user's code may raise anything
        raise InputError(
            f"--model {spec} failed: {type(error).__name__}: {error}. Mend it, or check the name."
        ) from None
    if not isinstance(model, nn.Module):
        raise InputError(f"--model {spec} gave a {type(model).__name__}. Make it return a torch.nn.Module.")
    return model


def load_model(weights: StrPath | None = None, spec: str | None = None) -> nn.Module:
    """LeNet, or the network that FILE.py:NAME builds, with shipped weights by name or those of a file."""
    model = lenet() if spec is None else _built(spec)
    if spec is None or weights is not None:
        _load_weights(model, weights or "lenet", spec or "LeNet")
    return model.eval()


def weights_digest(model: nn.Module) -> str:
    digest = hashlib.sha256()
    for tensor in model.state_dict().values():
        digest.update(tensor.flatten().contiguous().view(torch.uint8).numpy().data)
    return digest.hexdigest()[:16]


@torch.no_grad()
def adapt(model: nn.Module, inputs: np.ndarray) -> torch.Tensor:
    """The inputs as the model takes them: as they are, with a channel added or dropped, or flat."""
    first = next(model.parameters(), torch.zeros(())).dtype
    tensor, problem = torch.from_numpy(inputs), None
    square = [(1, 28, 28)] if inputs[0].size == 28 * 28 else []
    for shape in (inputs.shape[1:], (1, *inputs.shape[1:]), inputs.shape[2:], (-1,), *square):
        for dtype in (tensor.dtype, torch.promote_types(tensor.dtype, first)):
            try:
                outputs = model(tensor[[0, 0]].reshape(2, *shape).to(dtype))
            except Exception as error:  # the user's code may raise anything
                problem = problem or str(error)
                continue
            if isinstance(outputs, torch.Tensor) and outputs.ndim == 2 and len(outputs) == 2:
                return tensor.reshape(len(tensor), *shape).to(dtype)
    raise InputError(
        f"The network cannot classify inputs of shape {inputs.shape[1:]}: "
        f"{problem or 'it gives no batch x classes'}. Check that --data suits it."
    )
