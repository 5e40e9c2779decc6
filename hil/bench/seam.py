"""The Bench seam: multiply these inputs by this layer at this error target."""

from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from hil.bench.schema import BenchConfig
from hil.design.energy import EnergyModel
from hil.design.layout import Layout, Operands, Waveform
from hil.devices.radio import Kind
from hil.errors import InputError
from hil.files.arrays import as_matrix
from hil.mixer.record import Calibration

DEFAULT_EPSILON = 0.1
MAX_WEIGHTS = 1 << 25
MAX_VALUES = 1 << 26
"""The most inputs, or outputs over all clients, in one call."""

Epsilon = float | Sequence[float] | np.ndarray


@dataclass(frozen=True, eq=False)
class Target:
    """A root NMSE for each client, or else average levels at the mixer's ports."""

    epsilon: np.ndarray | None
    lo_dbm: float | None = None
    rf_dbm: float | None = None

    @classmethod
    def parse(
        cls, clients: int, epsilon: Epsilon | None, lo_dbm: float | None, rf_dbm: float | None
    ) -> "Target":
        if lo_dbm is not None or rf_dbm is not None:
            if lo_dbm is None or rf_dbm is None or epsilon is not None:
                raise InputError("Give either --epsilon, or both --lo-dbm and --rf-dbm.")
            if not (-120 <= lo_dbm <= 60 and -150 <= rf_dbm <= 60):
                raise InputError(
                    f"The levels are {lo_dbm:g} and {rf_dbm:g} dBm. Give levels from -120 to 60 dBm."
                )
            return cls(None, float(lo_dbm), float(rf_dbm))
        try:
            values = np.array(DEFAULT_EPSILON if epsilon is None else epsilon, float)
        except (TypeError, ValueError):
            values = np.array(np.nan)
        if values.shape not in ((), (1,), (clients,)):
            raise InputError(
                f"epsilon has {values.size} values. Give one, or one for each of {clients} clients."
            )
        if not ((values > 0) & (values <= 1000)).all():
            raise InputError(f"epsilon is {epsilon}. Give a root NMSE above 0 and up to 1000, such as 0.1.")
        return cls(np.full(clients, values))


@dataclass(frozen=True, eq=False)
class OperatingPoint:
    """How a layer is sent. Arrays have one entry for each of `clients`, counted from 0."""

    clients: tuple[int, ...]
    target_root_nmse: np.ndarray | None
    predicted_root_nmse: np.ndarray
    floor_root_nmse: np.ndarray
    lo_dbm: np.ndarray
    rf_dbm: np.ndarray
    beamformer: np.ndarray
    bs_power_dbm: float
    predistorted: bool
    rows: int
    guard_tones: int
    pilot_interval_samples: int


class Layer(ABC):
    """A weight matrix that is ready to be broadcast. `usage` adds up its MACs, joules and airtime."""

    only_adds_noise = False

    def __init__(self, name: str, weights: np.ndarray, operands: Operands, target: Target) -> None:
        self.name, self.weights, self.operands, self.target = name, weights, operands, target
        self.usage: Any = Counter()

    @property
    @abstractmethod
    def point(self) -> OperatingPoint:
        """The design in force."""

    @abstractmethod
    def _multiply(self, inputs: list[np.ndarray]) -> list[np.ndarray]: ...

    def multiply(self, inputs: Sequence[ArrayLike]) -> list[np.ndarray]:
        """Each client's estimate of X @ W.T, from its own P x N inputs. A client may have no rows."""
        outputs, width = self.weights.shape
        if len(inputs) != len(self.point.clients):
            raise InputError(
                f"{self.name} got {len(inputs)} inputs. "
                f"Give one for each of {len(self.point.clients)} clients."
            )
        empty = np.empty((0, width), self.weights.dtype)
        checked = [
            as_matrix(x, f"The input of {self.name}", "P x N", MAX_VALUES) if np.size(x) else empty
            for x in inputs
        ]
        for x in checked:
            check_width(self.weights, x)
            if self.operands.real and np.iscomplexobj(x):
                raise InputError(
                    f"{self.name} was calibrated on real inputs, and got complex ones. "
                    "Load it again with those."
                )
        check_outputs(sum(map(len, checked)) * outputs)
        least = np.float32 if self.operands.real else np.complex64
        pairs = zip(checked, self._multiply(checked), strict=True)
        return [y.astype(np.result_type(x, self.weights, least), copy=False) for x, y in pairs]

    def _count_paper(self, energy: EnergyModel, vectors: Sequence[int]) -> None:
        """Add the paper's count for so many vectors at each client."""
        point, shape = self.point, self.weights.shape
        for count, rf_dbm in zip(vectors, point.rf_dbm, strict=True):
            self.usage.update(energy.paper(shape[0], shape[1], count, 10 ** (rf_dbm / 10)))
        seconds = energy.paper_airtime_s(shape[0], shape[1], max(vectors))
        self.usage.update(
            {
                "paper_airtime_s": seconds,
                "paper_bs_j": energy.station(10 ** (point.bs_power_dbm / 10), seconds),
            }
        )

    def gaussian_noise(self, vectors: Sequence[int]) -> tuple[np.ndarray, int]:
        """With `only_adds_noise`: each client's noise amplitude and a seed for it, with the use of so many
        vectors counted. A network can then run the layer itself, differentiably."""
        raise TypeError(f"{self.name} does more than add noise")


def check_width(weights: np.ndarray, inputs: np.ndarray) -> None:
    if inputs.shape[1] != weights.shape[1]:
        hint = (
            "Transpose X" if inputs.shape[0] == weights.shape[1] else "Give both the same number of columns"
        )
        raise InputError(
            f"W has shape {weights.shape} and X has shape {inputs.shape}; W is M x N and X is P x N. {hint}."
        )


def check_outputs(count: int) -> None:
    if count > MAX_VALUES:
        raise InputError(
            f"The result would have {count:,} entries; the limit is {MAX_VALUES:,}. Split X by rows."
        )


def check_operands(
    weights: ArrayLike, inputs: ArrayLike, names: tuple[str, str] = ("W", "X")
) -> tuple[np.ndarray, np.ndarray]:
    w, x = (
        as_matrix(weights, names[0], "M x N", MAX_WEIGHTS),
        as_matrix(inputs, names[1], "P x N", MAX_VALUES),
    )
    check_width(w, x)
    return w, x


def energy_model(config: BenchConfig) -> EnergyModel:
    radio, waveform, energy = config.radio, config.waveform, config.energy
    return EnergyModel(
        radio.sample_rate_hz,
        radio.bandwidth_hz,
        waveform.row_block,
        waveform.guard,
        waveform.cyclic_prefix,
        energy.client_efficiency,
        energy.bs_efficiency,
        energy.adc_pj * 1e-12,
        energy.operation_pj * 1e-12,
    )


class Bench(ABC):
    """A base station and its clients. Use it in a `with` block, which turns the transmitters off.

    Attributes:
        config: the bench file, resolved.
        kind: "simulated", "emulated" or "physical".
        calibration: the one in use, once there is one.
    """

    def __init__(self, config: BenchConfig, seed: int, kind: Kind, calibration: Calibration | None) -> None:
        self.config, self.seed, self.kind, self.calibration = config, seed, kind, calibration
        self._energy, settings = energy_model(config), config.waveform
        self._waveform = Waveform(
            config.radio.occupancy,
            settings.cyclic_prefix,
            settings.min_prefix_samples,
            settings.max_symbol_samples,
            settings.pack_real_rows,
            settings.scramble,
            config.base_station.antennas,
        )
        self._fixed_layout = Layout(settings.row_block, settings.guard, settings.pilot_interval_samples)
        self._cleanup, self._closed = ExitStack(), False

    @property
    def clients(self) -> int:
        return self.config.clients.count

    @abstractmethod
    def _load(self, name: str, weights: np.ndarray, operands: Operands, target: Target) -> Layer: ...

    @abstractmethod
    def _best(self, operands: Operands) -> float: ...

    @abstractmethod
    def _state(self) -> dict[str, Any]:
        """Plain data from which `_restore` lets a run go on where it stood."""

    @abstractmethod
    def _restore(self, state: dict[str, Any], sounding: dict[str, np.ndarray]) -> None: ...

    @abstractmethod
    def _sounding(self) -> dict[str, np.ndarray]:
        """The channels in force, for the record."""

    def _radios(self) -> dict[str, Any]:
        """What each radio read back."""
        return {}

    def _check_open(self) -> None:
        if self._closed:
            raise InputError(
                "The bench is closed. Use it, and models converted for it, inside its `with` block."
            )

    def load(
        self,
        weights: ArrayLike,
        calibration_inputs: ArrayLike,
        epsilon: Epsilon | None = None,
        *,
        lo_dbm: float | None = None,
        rf_dbm: float | None = None,
        name: str = "the layer",
    ) -> Layer:
        """Design for an M x N matrix once, to multiply many inputs that resemble `calibration_inputs`.

        `epsilon` is the root NMSE to meet, for all clients or for each; 0.1 if nothing is given. Average
        levels at the mixer's ports may be given instead. Raises InfeasibleError if that cannot be done.
        """
        self._check_open()
        target = Target.parse(self.clients, epsilon, lo_dbm, rf_dbm)
        w, x = check_operands(weights, calibration_inputs)
        return self._load(name, w, Operands(w, x), target)

    def channels(self) -> np.ndarray:
        """The designer's H (antennas, clients), averaged over the band."""
        return self._sounding()["response"].mean(axis=2).conj().T

    def best_root_nmse(self, weights: ArrayLike, calibration_inputs: ArrayLike) -> float:
        """The least error that every client can reach on this matrix."""
        self._check_open()
        return self._best(Operands(*check_operands(weights, calibration_inputs)))

    def mvm(
        self,
        weights: ArrayLike,
        inputs: ArrayLike,
        epsilon: Epsilon | None = None,
        *,
        lo_dbm: float | None = None,
        rf_dbm: float | None = None,
    ) -> np.ndarray:
        """Every client's estimate of inputs @ weights.T, as clients x P x M.

        Arguments are those of `load`.
        """
        w, x = check_operands(weights, inputs)
        check_outputs(self.clients * len(x) * len(w))
        layer = self.load(w, x, epsilon, lo_dbm=lo_dbm, rf_dbm=rf_dbm)
        return np.stack(layer.multiply([x] * self.clients))

    def close(self) -> None:
        """Turn every transmitter off and let go of the radios."""
        self.__exit__(None, None, None)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *failure: Any) -> None:
        self._closed = True
        self._cleanup.__exit__(*failure)
