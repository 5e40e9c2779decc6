"""`model` fidelity: the paper's baseband equation behind the Bench seam.

The output is the exact product plus Gaussian noise of power S_ref / (kappa |a beta|^2). There are no samples,
so the channel is flat and known, and every mixer is a clipped multiplier with its own slope and threshold.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from hil.bench.problem import kappa_for, paper_problem
from hil.bench.schema import BenchConfig
from hil.bench.seam import Bench, Layer, OperatingPoint, Target
from hil.design.layout import Loaded, Operands, cheapest_layout
from hil.design.solving import solve
from hil.errors import InfeasibleError
from hil.mixer.record import Calibration
from hil.units import amplitude, amplitude_db, power_db
from sim_backend.channel import draw_paths
from sim_backend.mixer import load_mixer
from sim_backend.settings import SimSettings, of_client


class ModelBench(Bench):
    def __init__(
        self, config: BenchConfig, sim: SimSettings, seed: int, calibration: Calibration | None
    ) -> None:
        super().__init__(config, seed, "simulated", calibration)
        self.noisy, self._draws, rows = sim.noise, 0, []
        self._channels = (
            np.array([draw_paths(config, sim, seed, k).gains.sum(axis=1) for k in range(self.clients)])
            .conj()
            .T
        )
        for k in range(self.clients):
            mixer, fit = load_mixer(sim, k), calibration and calibration.of(k)
            figure_db = (
                of_client(sim.noise_figure_db, k)
                + config.settings_of(k).if_pad_db
                + of_client(sim.if_loss_db, k)
            )
            kappa = kappa_for(mixer.rho_per_mw, figure_db, config.radio.bandwidth_hz, sim.temperature_k)
            a_max = amplitude(
                config.design.nominal_lo_dbm if mixer.threshold_dbm is None else mixer.threshold_dbm
            )
            rows.append(
                (fit.kappa or kappa, fit.a_max or a_max, fit.beta_max or np.inf)
                if fit
                else (kappa, a_max, np.inf)
            )
        self._first_seed = int(np.random.default_rng([seed, 4]).integers(1 << 62))
        self.kappa, self.a_max, self._beta_max = np.array(rows).T

    def next_seed(self) -> int:
        """Successive seeds lie far enough apart that each may be counted on from."""
        self._draws += 1
        return (self._first_seed + (self._draws << 28)) % (1 << 62)

    def _design(self, name: str, shape: tuple[int, ...], target: Target) -> tuple[np.ndarray, np.ndarray]:
        """The beamformer, and each client's scaling."""
        epsilon = 1.0 if target.epsilon is None else target.epsilon
        sizes = shape[0], shape[1], 1  # both terms of P1 grow with the vectors, so their number is moot
        problem = paper_problem(
            self.config, self._channels, epsilon, self.kappa, self.a_max, sizes, self._beta_max
        )
        if target.epsilon is None:
            level = amplitude(target.lo_dbm)
            problem = problem.replace(min_gain=0, bs_cost=1, a_min=level * 0.999, a_max=level)
            return solve(problem).beamformer, np.full(self.clients, amplitude(target.rf_dbm))
        try:
            design = solve(problem, self.config.design.method)
        except InfeasibleError as error:
            best = float(np.max(epsilon)) / error.gain_fraction if error.gain_fraction else None
            reach = (
                f": the best this bench can reach is {best:.3g}. Ask for --epsilon {1.05 * best:.2g} or more"
                if best
                else ""
            )
            error.args = (f"A root NMSE of {np.min(epsilon):g} is out of reach for {name}{reach}. {error}",)
            error.best_root_nmse = best
            raise
        return design.beamformer, abs(design.scalings)

    def _load(self, name: str, weights: np.ndarray, operands: Operands, target: Target) -> Layer:
        beamformer, scalings = self._design(name, weights.shape, target)
        levels = abs(beamformer @ self._channels.conj())
        snr = self.kappa * np.minimum(levels, self.a_max) ** 2
        errors, layout = 1 / (np.sqrt(snr) * scalings), self._fixed_layout
        noise_over_gain = 1 / (snr * self.config.radio.occupancy)
        if self.config.waveform.layout == "auto":
            wander = {layout.pilot_interval: 0.0}
            layout = cheapest_layout(
                operands, self._waveform, self._energy, noise_over_gain.mean(), errors.min(), wander
            )
        loaded = Loaded(operands, self._waveform, layout)
        tones, power = loaded.tiling.tones, np.vdot(beamformer, beamformer).real
        point = OperatingPoint(
            tuple(range(self.clients)),
            target.epsilon,
            errors * self.noisy,
            np.zeros(self.clients),
            amplitude_db(levels),
            amplitude_db(scalings),
            beamformer,
            float(power_db(power)),
            False,
            tones.rows,
            tones.stride - tones.rows,
            layout.pilot_interval,
        )
        return ModelLayer(self, name, weights, loaded, target, point, errors, noise_over_gain)

    def _best(self, operands: Operands) -> float:
        try:
            self._design("", operands.weights.shape, Target(np.full(self.clients, 1e-9)))
        except InfeasibleError as error:
            return error.best_root_nmse or np.inf
        return 1e-9

    def _state(self) -> dict[str, Any]:
        return {"draws": self._draws, "soundings": 1}

    def _restore(self, state: dict[str, Any], sounding: dict[str, np.ndarray]) -> None:
        self._draws = state["draws"]

    def _sounding(self) -> dict[str, np.ndarray]:
        return {
            "clients": np.arange(self.clients),
            "grid": np.zeros(1),
            "response": self._channels.conj().T[..., None],
        }


class ModelLayer(Layer):
    only_adds_noise = True

    def __init__(
        self,
        bench: ModelBench,
        name: str,
        weights: np.ndarray,
        loaded: Loaded,
        target: Target,
        point: OperatingPoint,
        errors: np.ndarray,
        noise_over_gain: np.ndarray,
    ) -> None:
        super().__init__(name, weights, loaded.operands, target)
        self._bench, self._loaded, self._point = bench, loaded, point
        self._clients = list(zip(errors.tolist(), noise_over_gain.tolist(), strict=True))
        self._sizes = point.predicted_root_nmse * self.operands.reference_amplitude
        self._counted: dict[tuple[int, ...], dict[str, float]] = {}

    @property
    def point(self) -> OperatingPoint:
        return self._point

    def _count(self, vectors: tuple[int, ...]) -> None:
        """The `transmitted` count is that of the frames, and the RF power, that a waveform would
        have needed."""
        energy, loaded = self._bench._energy, self._loaded
        self._count_paper(energy, vectors)
        noise_gain = float(loaded.noise_gains.sum())
        for _, first, frame in loaded.frames(max(vectors)):
            seconds = frame.length / energy.sample_rate_hz
            station_j = energy.station(10 ** (self.point.bs_power_dbm / 10), seconds)
            self.usage.update({"airtime_s": seconds, "transmitted_bs_j": station_j})
            for count, (error, noise) in zip(vectors, self._clients, strict=True):
                if count > first:
                    sent = loaded.sent(frame, noise_gain * noise / error**2, noise, error)
                    self.usage.update(energy.transmitted(loaded.tiling, frame, sent))

    def gaussian_noise(self, vectors: Sequence[int]) -> tuple[np.ndarray, int]:
        self._bench._check_open()
        if (key := tuple(vectors)) not in self._counted and any(key):
            total, self.usage = self.usage, type(self.usage)()
            self._count(key)
            self._counted, self.usage = dict([*self._counted.items()][-8:]) | {key: self.usage}, total
        self.usage.update(self._counted.get(key, {}))
        return self._sizes, self._bench.next_seed()

    def _multiply(self, inputs: list[np.ndarray]) -> list[np.ndarray]:
        sizes, seed = self.gaussian_noise([len(x) for x in inputs])
        rng, outputs, real = np.random.default_rng(seed), [], self.operands.real
        for x, size in zip(inputs, sizes, strict=True):
            noise = rng.standard_normal((len(x), len(self.weights) * (1 if real else 2)))
            outputs.append(x @ self.weights.T + size * (noise if real else noise.view(complex) / np.sqrt(2)))
        return outputs
