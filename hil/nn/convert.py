"""Putting a torch model on a bench."""

import copy
from collections.abc import Collection, Mapping
from typing import Any

from torch import nn

from hil.bench.seam import DEFAULT_EPSILON, Bench, Epsilon
from hil.errors import InputError, suggest
from hil.nn.analog import AnalogLayer
from hil.nn.survey import survey

_LEFT = "_left_digital"


def convert(
    model: nn.Module,
    bench: Bench,
    calibration_inputs: Any,
    epsilon: Epsilon | Mapping[str, Epsilon] = DEFAULT_EPSILON,
    *,
    digital: Collection[str] = (),
) -> nn.Module:
    """A copy of the model whose Linear, Conv1d and Conv2d layers run on the bench.

    Args:
        calibration_inputs: a batch, or a loader of batches, that gives each layer's reference power.
        epsilon: the root NMSE to meet: one value, one for each client, or either of those by layer name.
        digital: layers, or blocks of them, to leave as they are. `describe` lists all that were left.
    """
    if isinstance(model, nn.Module) and analog_layers(model):
        raise InputError("The model is on a bench already. Convert the digital one.")
    model = copy.deepcopy(model)
    seen, left = survey(model, calibration_inputs, digital)
    targets = epsilon if isinstance(epsilon, Mapping) else dict.fromkeys(seen, epsilon)
    for name in targets:
        if name not in seen:
            raise InputError(
                f"There is a target for {name!r}, which is not an analog layer. {suggest(str(name), seen)}"
            )
    if missing := [name for name in seen if name not in targets]:
        raise InputError(
            f"There is no target for {', '.join(missing)}. Give every layer one, or list it in `digital`."
        )
    stand_ins = {
        id(layer.module): AnalogLayer(name, layer, bench, targets[name]) for name, layer in seen.items()
    }
    for parent in list(model.modules()):
        for name, child in parent._modules.items():
            parent._modules[name] = stand_ins.get(id(child), child)
    model = stand_ins.get(id(model), model)
    setattr(model, _LEFT, left)
    return model


def analog_layers(model: nn.Module) -> dict[str, AnalogLayer]:
    return {name: module for name, module in model.named_modules() if isinstance(module, AnalogLayer)}


def describe(model: nn.Module) -> dict[str, dict[str, Any]]:
    """A converted model's layers by name: under "analog" each `Layer`, and under "digital" why each
    was left."""
    if not hasattr(model, _LEFT):
        raise InputError("The model is not one that hil.convert returned. Convert it first.")
    layers = {layer.name: layer for module in analog_layers(model).values() for layer in module.layers}
    return {"analog": layers, "digital": dict(getattr(model, _LEFT))}
