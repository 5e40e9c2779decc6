"""A network's digital steps in numpy, so that a client needs neither torch nor a weight matrix."""

from collections.abc import Callable, Generator, Sequence

import numpy as np

from hil.bench.geometry import Geometry
from hil.link.messages import Step

_DIGITAL: dict[str, Callable[..., np.ndarray]] = {
    "reshape": lambda step, x: x.reshape(len(x), *step.sizes),
    "relu": lambda step, x: np.maximum(x, 0),
    "leaky_relu": lambda step, x: np.where(x > 0, x, x * step.arrays[0]),
    "tanh": lambda step, x: np.tanh(x),
    "sigmoid": lambda step, x: 0.5 + 0.5 * np.tanh(x / 2),
    "abs": lambda step, x: abs(x),
    "add": lambda step, x, y: x + y,
    "affine": lambda step, x: x * step.arrays[0] + step.arrays[1],
    "max_pool": lambda step, x: _pooled(step, x, np.max, -np.inf),
    "avg_pool": lambda step, x: _pooled(step, x, np.mean, 0.0),
}


def _pooled(step: Step, batch: np.ndarray, reduce: Callable[..., np.ndarray], fill: float) -> np.ndarray:
    geometry = Geometry(*step.sizes)
    pooled = reduce(geometry.windows(batch, fill), axis=(4, 5))
    return pooled[:, :, 0] if geometry.dimensions == 1 else pooled


def run_steps(
    steps: Sequence[Step], batch: np.ndarray
) -> Generator[tuple[int, np.ndarray], np.ndarray, np.ndarray]:
    """Yields each analog layer's number and P x N inputs, takes its P x M products, and returns the output.

    A step's `inputs` count the batch as 0 and the result of step i as i + 1. An "analog" step's sizes are
    the number of its first group's layer, then its `Geometry`; its one array is the bias.
    """
    values = [batch]
    for step in steps:
        arguments = [values[index] for index in step.inputs]
        if step.op != "analog":
            values.append(_DIGITAL[step.op](step, *arguments))
            continue
        geometry, products = Geometry(*step.sizes[1:]), []
        for group, vectors in enumerate(geometry.vectors(arguments[0])):
            got = yield step.sizes[0] + group, vectors.reshape(-1, vectors.shape[-1])
            products.append(got.reshape(*vectors.shape[:-1], -1))
        values.append(geometry.arrange(np.array(products)).astype(step.arrays[0].dtype) + step.arrays[0])
    return values[-1]
