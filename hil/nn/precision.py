"""Mixed precision: each layer's share of an energy budget, as in the paper's Section V."""

import copy
import math
from collections.abc import Collection
from typing import Any

import torch
from torch import nn

from hil.bench.seam import Bench, Target
from hil.errors import InfeasibleError, InputError
from hil.nn.noise import class_scores, injected
from hil.nn.survey import Seen, as_batches, survey
from hil.progress import Progress, silent

_BATCH = 128
_LOOSEST = 3.0
"""The paper's precision floor: no layer's target is looser than this, or than three times the uniform one."""
_FLOOR_MARGIN = 1.25
"""Just above its floor, a layer would need unbounded RF power."""
_LOADING = 4.0


def epsilon_for_bits(bits: float) -> float:
    """The root NMSE of rounding to so many bits, over a range of four times the RMS either side of zero."""
    if not 1 <= bits <= 32:
        raise InputError(f"The bit-width is {bits}. Give one from 1 to 32.")
    return 2 * _LOADING / math.sqrt(12) / (2**bits - 1)


def _floor(bench: Bench, layer: Seen) -> float:
    vectors = layer.vectors
    matrices = layer.module.weight.detach().reshape(len(vectors), -1, vectors.shape[-1])
    return max(map(bench.best_root_nmse, matrices, vectors))


def _precisions(
    shares: torch.Tensor, costs: torch.Tensor, budget: float, least: float, most: torch.Tensor
) -> torch.Tensor:
    """Each layer's 1 / epsilon^2. What a layer at its floor cannot use goes to the others."""
    capped = torch.zeros(len(costs), dtype=torch.bool)
    while True:
        spare = budget - (costs * torch.where(capped, most, least)).sum()
        free = shares * ~capped
        gamma = torch.where(capped, most, least + spare * free / free.sum().clamp(1e-30) / costs)
        if not (over := gamma > most).any():
            return gamma
        capped = capped | over


def mixed_precision(
    model: nn.Module,
    inputs: Any,
    labels: Any,
    epsilon: float,
    *,
    bench: Bench | None = None,
    digital: Collection[str] = (),
    steps: int = 150,
    seed: int = 0,
    progress: Progress = silent,
) -> dict[str, float]:
    """Targets by layer name that cost what `epsilon` on every layer would, trained for least cross entropy.

    Args:
        labels: each input's class, or None to follow the digital model's.
        bench: no layer is given a target below what this bench can reach.
    """
    Target.parse(1, epsilon, None, None)
    model = copy.deepcopy(model).eval().requires_grad_(False)
    seen, _ = survey(model, inputs, digital)
    if not seen:
        return {}
    batch = torch.cat(as_batches(model, inputs))
    classes = class_scores(model(batch)).argmax(1) if labels is None else torch.as_tensor(labels).long()
    if classes.shape != (len(batch),):
        raise InputError(
            f"The labels have shape {tuple(classes.shape)}. Give one class for each of {len(batch)} inputs."
        )
    costs = torch.tensor([float(layer.macs) for layer in seen.values()], dtype=torch.float64)
    costs /= costs.sum()
    floors = [1e-9 if bench is None else _floor(bench, layer) for layer in seen.values()]
    if (best := float((costs / torch.tensor(floors) ** 2).sum() ** -0.5)) > epsilon:
        raise InfeasibleError(
            f"A budget of {epsilon:g} is out of reach: with every layer at its floor, the best this bench "
            f"can reach is {best:.3g}. Ask for --epsilon {1.1 * best:.2g} or more.",
            best_root_nmse=best,
        )
    most = (
        torch.tensor([max(1.02 * f, min(_FLOOR_MARGIN * f, epsilon)) for f in floors], dtype=torch.float64)
        ** -2
    )
    least = min(max(_LOOSEST, 3 * epsilon) ** -2, float(most.min()))
    z = costs.log().requires_grad_()  # these shares are uniform precision
    optimiser = torch.optim.Adam([z], lr=0.15)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, max(steps, 1))
    generator, sizes = torch.Generator().manual_seed(seed), dict[str, torch.Tensor]()

    def targets() -> torch.Tensor:
        return _precisions(z.softmax(0), costs, epsilon**-2, least, most) ** -0.5

    with (
        torch.enable_grad(),
        injected({n: s.module for n, s in seen.items()}, lambda name, _: sizes[name], generator),
    ):
        for step in range(1, steps + 1):
            sizes = {
                n: (e * s.reference_amplitude).float()
                for (n, s), e in zip(seen.items(), targets(), strict=True)
            }
            picked = torch.randint(len(batch), (_BATCH,), generator=generator)
            optimiser.zero_grad()
            nn.functional.cross_entropy(class_scores(model(batch[picked])), classes[picked]).backward()
            optimiser.step()
            schedule.step()
            progress("Sharing the budget", step, steps)
    return dict(zip(seen, targets().tolist(), strict=True))
