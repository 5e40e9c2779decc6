"""Training LeNet."""

import torch
from torch import nn

from hil.nn.lenet import lenet
from hil.nn.mnist import Digits
from hil.progress import Progress, silent

BATCH = 128
MAX_SHIFT = 2


def _shifted(images: torch.Tensor) -> torch.Tensor:
    """The batch moved by a few pixels, which is worth about 0.2 points of accuracy."""
    top, left = torch.randint(2 * MAX_SHIFT + 1, (2,)).tolist()
    return nn.functional.pad(images, (MAX_SHIFT,) * 4)[..., top : top + 28, left : left + 28]


def train(digits: Digits, epochs: int, seed: int, progress: Progress = silent) -> nn.Sequential:
    """Train a fresh LeNet with AdamW on a one-cycle schedule."""
    steps = epochs * -(-len(digits) // BATCH)
    with torch.random.fork_rng():
        torch.manual_seed(seed)
        model = lenet()
        optimiser = torch.optim.AdamW(model.parameters(), weight_decay=0.05)
        schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, 4e-3, total_steps=steps)
        batches = (batch for _ in range(epochs) for batch in torch.randperm(len(digits)).split(BATCH))
        for step, batch in enumerate(batches, 1):
            optimiser.zero_grad()
            nn.functional.cross_entropy(
                model(_shifted(digits.images[batch])), digits.labels[batch]
            ).backward()
            optimiser.step()
            schedule.step()
            progress("Training", step, steps)
    return model.eval()


@torch.no_grad()
def classify(model: nn.Module, images: torch.Tensor) -> torch.Tensor:
    """The most likely class of each image."""
    return torch.cat([model(batch).argmax(1) for batch in images.split(500)])
