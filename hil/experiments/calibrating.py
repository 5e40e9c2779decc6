"""The calibration tools as functions."""

from datetime import UTC, datetime
from typing import Any

from calibration import fitting
from calibration.array import measure_array
from calibration.mixer import measure_mixers
from hil.bench.seam import Bench
from hil.errors import InputError
from hil.files.access import StrPath
from hil.files.sweeps import read_sweep
from hil.mixer.record import Calibration
from hil.nodes.bench import RadioBench


def _with_radios(bench: Bench) -> RadioBench:
    if not isinstance(bench, RadioBench):
        raise InputError(
            'At model fidelity there is nothing to measure. Open the bench with overrides={"sim.fidelity": '
            '"waveform"}.'
        )
    bench._check_open()
    return bench


def calibrate_mixer(bench: Bench) -> Calibration:
    """Measure every client's mixer anew. The bench uses the result from then on."""
    radios = _with_radios(bench)
    measure_mixers(radios, radios.station.clients)
    assert radios.calibration is not None
    return radios.calibration


def calibrate_array(bench: Bench, span_s: float = 5.0) -> dict[str, Any]:
    """Under `clients`: each one's timing and carrier, and its path from each antenna, with drifts
    over `span_s`."""
    if not 0.1 <= span_s <= 3600:
        raise InputError(f"The span is {span_s} s. Give 0.1 to 3600.")
    clients = measure_array(_with_radios(bench), span_s)
    date = datetime.now(UTC).isoformat(timespec="seconds")
    return {
        "source": bench.config.name,
        "kind": bench.kind,
        "date": date,
        "span_s": span_s,
        "clients": clients,
    }


def fit_sweep(path: StrPath, *, noise_figure_db: float = 6.0, bandwidth_hz: float = 25e6) -> Calibration:
    """Fit a two-tone sweep made with other instruments.

    kappa is that of a receiver with this noise figure.
    """
    if not (-10 <= noise_figure_db <= 100 and 0 < bandwidth_hz < 1e12):
        raise InputError(
            f"The noise figure is {noise_figure_db} dB and the bandwidth {bandwidth_hz} Hz. "
            "Give those of your receiver."
        )
    fit = fitting.fit_sweep(read_sweep(path), noise_figure_db=noise_figure_db, bandwidth_hz=bandwidth_hz)
    return Calibration(source=str(path), kind="file", units="dBm", fingerprint=None, mixers={0: fit})
