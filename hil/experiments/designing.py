"""`hil design`: the paper's problem for a user's channels, under a bench file's limits."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from hil.bench.problem import kappa_for, paper_problem
from hil.bench.schema import BenchConfig
from hil.bench.seam import Epsilon, Target, energy_model
from hil.design.problem import Design, DesignProblem
from hil.errors import InputError
from hil.mixer.record import Calibration
from hil.units import amplitude, amplitude_db, power_db

FORMAT, VERSION = "rf-hil design", 1
Shape = tuple[int, int, int]
"""A layer's outputs M, inputs N and vectors P."""


def problem_for(
    config: BenchConfig,
    channels: np.ndarray,
    epsilon: Epsilon,
    shape: Shape,
    calibration: Calibration | None = None,
    kappa: ArrayLike | None = None,
    a_max: ArrayLike | None = None,
) -> DesignProblem:
    """A mixer's figures come from the arguments, or else the calibration, or else the bench file's
    nominal ones."""
    design, rows = config.design, []
    for k in range(channels.shape[1]):
        own, fit = config.settings_of(k), calibration and calibration.of(k)
        if calibration and not fit:
            raise InputError(
                f"The calibration has no client {k + 1}, and the channels have {channels.shape[1]}. "
                "Use one that fits."
            )
        nominal = kappa_for(
            design.nominal_rho_mixer_per_mw, own.noise_figure_db + own.if_pad_db, config.radio.bandwidth_hz
        )
        row = nominal, amplitude(design.nominal_lo_dbm), np.inf
        rows.append((fit.kappa or row[0], fit.a_max or row[1], fit.beta_max or row[2]) if fit else row)
    kappas, a_maxes, beta_max = np.array(rows).T
    if kappa is not None and not (np.isfinite(kappa) & (np.asarray(kappa) > 0)).all():
        raise InputError(f"--kappa is {kappa}. Give a finite number above 0.")
    targets = Target.parse(len(rows), epsilon, None, None).epsilon
    assert targets is not None
    return paper_problem(
        config,
        channels,
        targets,
        kappas if kappa is None else kappa,
        a_maxes if a_max is None else a_max,
        shape,
        beta_max,
    )


def summarise(config: BenchConfig, design: Design, shape: Shape) -> dict[str, Any]:
    """Energies are the paper's count. Clients and antennas are numbered from 1."""
    energy, power = energy_model(config), float(np.vdot(design.beamformer, design.beamformer).real)
    clients = []
    for k, (gain, scaling) in enumerate(zip(design.gains, design.scalings, strict=True)):
        counted = energy.paper(*shape, abs(scaling) ** 2)
        macs = counted.pop("macs")
        clients.append(
            {
                "client": k + 1,
                "gain": abs(gain),
                "lo_dbm": amplitude_db(gain),
                "scaling": abs(scaling),
                "rf_dbm": amplitude_db(scaling),
                "waveform_fj_per_mac": 1e15 * counted["paper_waveform_j"] / macs,
                "fj_per_mac": 1e15 * sum(counted.values()) / macs,
                "energy_j": sum(counted.values()),
            }
        )
    return {
        "antennas": len(design.beamformer),
        "objective": design.objective,
        "lower_bound": design.lower_bound,
        "bs_power_dbm": power_db(power),
        "bs_energy_j": energy.station(power, energy.paper_airtime_s(*shape)),
        "clients": clients,
        "active_limits": {name: [i + 1 for i in where] for name, where in design.active_limits.items()},
        "beamformer": design.beamformer,
        "scalings": design.scalings,
        "trace": design.trace,
    }
