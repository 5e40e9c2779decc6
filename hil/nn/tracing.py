"""A torch network as the steps that a client on another host runs."""

import operator
from typing import Any

import numpy as np
import torch
from torch import fx, nn

from hil.bench.steps import run_steps
from hil.errors import InputError
from hil.link.messages import Step
from hil.nn.convert import analog_layers
from hil.nn.survey import shaped_bias

_SAME_VALUES = {"flatten", "unflatten", "view", "reshape", "squeeze", "unsqueeze", "contiguous", "identity"}
_SAME_VALUES |= {"dropout", "dropout1d", "dropout2d"}
_POOL_ARGUMENTS = ("kernel_size", "stride", "padding")
_REMEDY = "Run it with hil run, in one process, or build it from the steps listed in docs/hosts.md."


class _Tracer(fx.Tracer):
    def is_leaf_module(self, m: nn.Module, module_qualified_name: str) -> bool:
        return isinstance(m, nn.Linear | nn.Conv1d | nn.Conv2d) or super().is_leaf_module(
            m, module_qualified_name
        )


def _window(dimensions: int, kernel_size: Any, stride: Any = None, padding: Any = 0) -> list[int]:
    """A pooling window as the sizes of a `Geometry`."""

    def pair(value: Any, flat: int) -> list[int]:
        return [flat] * (2 - dimensions) + np.broadcast_to(value, dimensions).tolist()

    down, across = pair(padding, 0)
    edges = down, down, across, across
    return [dimensions, 1, 0, *pair(kernel_size, 1), *pair(stride or kernel_size, 1), 1, 1, *edges]


def _digital_step(
    node: fx.Node, module: Any, inputs: list[int], before: torch.Tensor, after: torch.Tensor
) -> Step:
    name = type(module).__name__ if module is not None else getattr(node.target, "__name__", str(node.target))
    kind, dimensions = name.lower().replace("_", ""), before.ndim - 2
    if kind in _SAME_VALUES or (
        kind in ("softmax", "logsoftmax") and all(user.op == "output" for user in node.users)
    ):
        return Step("reshape", inputs[:1], list(after.shape[1:]))
    if kind in ("relu", "tanh", "sigmoid", "abs") or (
        node.target in (operator.add, torch.add) and len(inputs) == 2
    ):
        return Step(kind, inputs)
    if kind == "leakyrelu":
        slope = module.negative_slope if module is not None else node.kwargs["negative_slope"]
        return Step("leaky_relu", inputs, arrays=[np.array([slope], np.float32)])
    if kind in ("batchnorm1d", "batchnorm2d"):
        offset = module(torch.zeros(2, *before.shape[1:2], *[1] * dimensions))[0]
        return Step(
            "affine",
            inputs,
            arrays=[(module(torch.ones(2, *offset.shape))[0] - offset).numpy(), offset.numpy()],
        )
    if kind[:-2] == "adaptiveavgpool":
        return Step(
            "avg_pool", inputs, _window(dimensions, tuple(np.array(before.shape[2:]) // after.shape[2:]))
        )
    if kind[:-2] in ("maxpool", "avgpool"):
        given = (
            vars(module)
            if module is not None
            else dict(zip(_POOL_ARGUMENTS, node.args[1:], strict=False)) | dict(node.kwargs)
        )
        return Step(
            f"{kind[:3]}_pool",
            inputs,
            _window(dimensions, **{n: given[n] for n in _POOL_ARGUMENTS if n in given}),
        )
    raise InputError(f"A client cannot run {node.name} ({name}) by itself. {_REMEDY}")


@torch.no_grad()
def client_steps(model: nn.Module, analog: nn.Module, sample: torch.Tensor) -> list[Step]:
    """The steps of `model`, whose converted copy is `analog`, checked against it on a few inputs."""
    root, stand_ins = nn.Sequential(model), analog_layers(nn.Sequential(analog))
    try:
        traced = fx.GraphModule(root, _Tracer().trace(root))
    except Exception as error:  # the user's forward may raise anything on symbolic inputs
        raise InputError(f"The network cannot be traced for clients: {error}. {_REMEDY}") from None
    runner = fx.Interpreter(traced, garbage_collect_values=False)
    wanted = runner.run(sample)
    layers = [layer for module in stand_ins.values() for layer in module.layers]
    steps: list[Step] = []
    places: dict[fx.Node, int] = {}
    for node in traced.graph.nodes:
        if not isinstance(value := runner.env[node], torch.Tensor):
            continue
        sources = [n for n in (*node.args, *node.kwargs.values()) if isinstance(n, fx.Node) and n in places]
        inputs = [places[source] for source in sources]
        if node.op in ("placeholder", "output"):
            steps.append(Step("reshape", inputs or [0], list(value.shape[1:])))
        elif node.op == "call_module" and (own := stand_ins.get(node.target)) is not None:
            bias = torch.zeros(1, dtype=value.dtype) + shaped_bias(own.bias, own.geometry.dimensions)
            steps.append(
                Step("analog", inputs, [layers.index(own.layers[0]), *own.geometry.sizes], [bias.numpy()])
            )
        else:
            module = traced.get_submodule(node.target) if node.op == "call_module" else None
            steps.append(
                _digital_step(node, module, inputs, runner.env[sources[0]] if sources else value, value)
            )
        places[node] = len(steps)
    if not _agrees(steps, [layer.weights for layer in layers], sample.numpy(), wanted):
        raise InputError(
            f"A client's steps would not match this network, as with ceil_mode or a permuted batch. {_REMEDY}"
        )
    return steps


def _agrees(steps: list[Step], weights: list[np.ndarray], sample: np.ndarray, wanted: torch.Tensor) -> bool:
    running = run_steps(steps, sample)
    try:
        layer, vectors = next(running)
        while True:
            layer, vectors = running.send(vectors @ weights[layer].T)
    except StopIteration as stop:
        got = torch.from_numpy(stop.value).to(wanted.dtype)
    except ValueError:
        return False
    forms = [got] if got.is_complex() else [got, got.softmax(1), got.log_softmax(1)]
    return got.shape == wanted.shape and any((form - wanted).norm() <= 1e-3 * wanted.norm() for form in forms)
