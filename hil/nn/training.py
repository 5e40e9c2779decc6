"""Training LeNet, with or without the bench's noise."""

import torch
from torch import nn

from hil.errors import InputError
from hil.nn.datasets import Dataset
from hil.nn.lenet import lenet
from hil.nn.noise import class_scores, injected
from hil.progress import Progress, silent

BATCH = 128
MAX_SHIFT = 2


def _shifted(images: torch.Tensor) -> torch.Tensor:
    """The batch moved by a few pixels, which is worth about 0.2 points of accuracy."""
    top, left = torch.randint(2 * MAX_SHIFT + 1, (2,)).tolist()
    return nn.functional.pad(images, (MAX_SHIFT,) * 4)[..., top : top + 28, left : left + 28]


def train(
    digits: Dataset, epochs: int, seed: int, noise: float = 0.0, progress: Progress = silent
) -> nn.Sequential:
    """Train a fresh LeNet with AdamW on a one-cycle schedule, with a root NMSE of `noise` on every layer."""
    if digits.inputs[0].size != 28 * 28 or digits.labels is None or digits.labels.max() > 9:
        raise InputError(
            f"The images have shape {digits.inputs.shape[1:]}. LeNet needs 28 x 28, with labels from 0 to 9."
        )
    images, labels = torch.from_numpy(digits.inputs).view(-1, 1, 28, 28), torch.from_numpy(digits.labels)
    steps = epochs * -(-len(digits) // BATCH)
    with torch.random.fork_rng():
        generator = torch.manual_seed(seed)
        model = lenet()
        noisy = {
            n: layer
            for n, layer in model.named_children()
            if noise and isinstance(layer, nn.Linear | nn.Conv2d)
        }
        optimiser = torch.optim.AdamW(model.parameters(), weight_decay=0.05)
        schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, 4e-3, total_steps=steps)
        batches = (batch for _ in range(epochs) for batch in torch.randperm(len(digits)).split(BATCH))
        # The gradient sees that the noise follows the products' power, so growing the weights gains nothing.
        with injected(noisy, lambda _, products: noise * products.square().mean().sqrt(), generator):
            for step, batch in enumerate(batches, 1):
                optimiser.zero_grad()
                nn.functional.cross_entropy(model(_shifted(images[batch])), labels[batch]).backward()
                optimiser.step()
                schedule.step()
                progress("Training", step, steps)
    return model.eval()


@torch.no_grad()
def classify(model: nn.Module, inputs: torch.Tensor, batch_size: int = 500) -> torch.Tensor:
    """The most likely class of each input."""
    return torch.cat([class_scores(model(batch)).argmax(1) for batch in inputs.split(batch_size)])
