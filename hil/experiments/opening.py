"""Putting a bench together: its backend, its nodes and its calibration."""

import numbers
from contextlib import ExitStack

from calibration.mixer import measure_mixers
from hil.bench.backends import Backend, connect
from hil.bench.loading import Overrides, load_bench
from hil.bench.schema import BenchConfig
from hil.bench.seam import Bench
from hil.blas import single_threaded
from hil.errors import InputError
from hil.files.access import StrPath
from hil.mixer.record import Calibration
from hil.nodes.bench import RadioBench
from hil.nodes.threads import start_nodes
from hil.progress import Progress, silent


def backend_for(config: BenchConfig, seed: int) -> Backend:
    if isinstance(seed, bool) or not isinstance(seed, numbers.Integral) or not 0 <= int(seed) < 1 << 63:
        raise InputError(f"The seed is {seed!r}. Give a whole number from 0 up.")
    return connect(config, int(seed))


def checked_calibration(backend: Backend, calibration: Calibration | StrPath | None) -> Calibration | None:
    if calibration is None:
        return None
    name = "The calibration" if isinstance(calibration, Calibration) else str(calibration)
    loaded = calibration if isinstance(calibration, Calibration) else Calibration.load(calibration)
    loaded.check(backend.config.fingerprint(backend.identity()), name)
    return loaded


def open_config(
    config: BenchConfig,
    seed: int,
    calibration: Calibration | StrPath | None = None,
    progress: Progress = silent,
    radios: bool = False,
) -> Bench:
    """As `open_bench`, for a bench file that is already read. `radios` rules out `model` fidelity."""
    with ExitStack() as cleanup:
        backend = backend_for(config, seed)
        cleanup.callback(backend.close)
        checked = checked_calibration(backend, calibration)
        bench = None if radios else backend.shortcut(checked)
        if bench is None:
            cleanup.enter_context(single_threaded())
            station, nodes = start_nodes(backend, cleanup)
            bench = RadioBench(backend, station, checked, measure_mixers, progress)
            bench.nodes = nodes
        bench._cleanup.push(cleanup.pop_all())
    return bench


def open_bench(
    bench: StrPath = "lab",
    *,
    seed: int = 0,
    overrides: Overrides = (),
    calibration: Calibration | StrPath | None = None,
    progress: Progress = silent,
) -> Bench:
    """Open a shipped bench by name, or a bench file. Use the result in a `with` block.

    Args:
        seed: fixes everything random on a simulated bench.
        overrides: bench keys to change, as {"sim.noise": False} or ["sim.noise=false"].
        calibration: a calibration or its file. Without one, the first product measures one.
        progress: called with a task's name, the steps done and the steps in all.
    """
    return open_config(load_bench(bench, overrides), seed, calibration, progress)
