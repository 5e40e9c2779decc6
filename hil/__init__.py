"""rf-hil: a hardware-in-the-loop SDR testbed for analog RF computing.

The names below are the public API. Each is imported on first use, so that `import hil` costs nothing.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

if TYPE_CHECKING:
    from hil.bench.seam import Bench, Layer, OperatingPoint
    from hil.design.problem import Design, DesignProblem
    from hil.design.solving import solve, solve_many
    from hil.errors import DeviceError, HilError, InfeasibleError, InputError
    from hil.experiments.calibrating import calibrate_array, calibrate_mixer, fit_sweep
    from hil.experiments.opening import open_bench
    from hil.experiments.results import load_results
    from hil.mixer.record import Calibration, MixerFit
    from hil.nn.convert import convert, describe
    from hil.nn.precision import epsilon_for_bits, mixed_precision

_HOMES = {
    "hil.bench.seam": ("Bench", "Layer", "OperatingPoint"),
    "hil.design.problem": ("Design", "DesignProblem"),
    "hil.design.solving": ("solve", "solve_many"),
    "hil.errors": ("DeviceError", "HilError", "InfeasibleError", "InputError"),
    "hil.experiments.calibrating": ("calibrate_array", "calibrate_mixer", "fit_sweep"),
    "hil.experiments.opening": ("open_bench",),
    "hil.experiments.results": ("load_results",),
    "hil.mixer.record": ("Calibration", "MixerFit"),
    "hil.nn.convert": ("convert", "describe"),
    "hil.nn.precision": ("epsilon_for_bits", "mixed_precision"),
}

__all__ = [
    "Bench",
    "Calibration",
    "Design",
    "DesignProblem",
    "DeviceError",
    "HilError",
    "InfeasibleError",
    "InputError",
    "Layer",
    "MixerFit",
    "OperatingPoint",
    "calibrate_array",
    "calibrate_mixer",
    "convert",
    "describe",
    "epsilon_for_bits",
    "fit_sweep",
    "load_results",
    "mixed_precision",
    "open_bench",
    "solve",
    "solve_many",
]


def __getattr__(name: str) -> Any:
    for module, names in _HOMES.items():
        if name in names:
            return getattr(import_module(module), name)
    raise AttributeError(f"module 'hil' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
