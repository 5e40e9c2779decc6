"""The paper's LeNet, and its weights on disk."""

from collections import OrderedDict
from pathlib import Path

import torch
from safetensors import SafetensorError, safe_open
from safetensors.torch import save
from torch import nn

from hil.errors import InputError, suggest
from hil.files.access import StrPath, atomic_write, check_readable

SHIPPED = Path(__file__).parent / "data"
WEIGHTS_VERSION = "1"
MAX_WEIGHTS_BYTES = 10_000_000


def lenet() -> nn.Sequential:
    """An untrained LeNet for 1 x 28 x 28 images; the first layer pads them to 32 x 32."""
    return nn.Sequential(
        OrderedDict(
            conv1=nn.Conv2d(1, 6, 5, padding=2),
            relu1=nn.ReLU(),
            pool1=nn.MaxPool2d(2),
            conv2=nn.Conv2d(6, 16, 5),
            relu2=nn.ReLU(),
            pool2=nn.MaxPool2d(2),
            flatten=nn.Flatten(),
            fc1=nn.Linear(400, 120),
            relu3=nn.ReLU(),
            fc2=nn.Linear(120, 84),
            relu4=nn.ReLU(),
            fc3=nn.Linear(84, 10),
        )
    )


def save_lenet(model: nn.Module, path: StrPath, recipe: str) -> None:
    """Write the weights as safetensors, with a note of how they were trained."""
    with atomic_write(path) as file:
        file.write(save(model.state_dict(), {"rf_hil_weights": WEIGHTS_VERSION, "recipe": recipe}))


def load_lenet(weights: StrPath = "lenet") -> nn.Sequential:
    """LeNet with shipped weights, by name, or with those of a safetensors file."""
    shipped = {p.stem: p for p in sorted(SHIPPED.glob("*.safetensors"))}
    path = shipped.get(str(weights), Path(weights))
    if not path.exists() and not path.suffix:
        raise InputError(f"No weights are named {weights}, and no file is. {suggest(str(weights), shipped)}")
    try:
        with safe_open(check_readable(path, MAX_WEIGHTS_BYTES), "pt") as file:
            version = (file.metadata() or {}).get("rf_hil_weights", WEIGHTS_VERSION)
            state = {key: file.get_tensor(key) for key in file.keys()}  # noqa: SIM118
    except SafetensorError:
        raise InputError(
            f"{path} is not a safetensors file. Pickles (.pt, .pth) are never opened: "
            "save the state dict with safetensors.torch.save_file, or use hil train."
        ) from None
    if version != WEIGHTS_VERSION:
        raise InputError(f"{path} has weights version {version}; this release reads 1. Upgrade rf-hil.")
    model = lenet()
    for key, wanted in model.state_dict().items():
        if key not in state or state[key].shape != wanted.shape:
            found = f"has shape {tuple(state[key].shape)}" if key in state else "is missing"
            raise InputError(f"{path}: {key} {found}; LeNet needs {tuple(wanted.shape)}. See hil train.")
        if not torch.isfinite(state[key]).all():
            raise InputError(f"{path}: {key} holds NaN or infinity. Train the network again.")
    if extra := sorted(set(state) - set(model.state_dict())):
        raise InputError(f"{path}: LeNet has no {extra[0]}. Use weights made by hil train.")
    model.load_state_dict(state)
    return model.eval()
