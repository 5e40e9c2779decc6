"""A layer as it goes on air: its statistics, its tiles, and the layout that costs it least."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import product

import numpy as np

from hil.design.energy import EnergyModel
from hil.phy.frames import PILOT_BANDS, Frame, pilot_tones
from hil.phy.tones import Tiling, ToneMap, even_split, stride_for

MAX_BURST_SAMPLES = 1 << 19
_MAX_PERIOD_SAMPLES = 1 << 23
"""Over all antennas."""
_PILOT_SNR = 20.0
"""Of one pilot band, over that of the data. The pilots then add under 1% to the error."""
_STATISTICS_MACS = 1 << 31
_SAMPLE_MACS = 1 << 26


def _unit(values: np.ndarray) -> tuple[np.ndarray, float]:
    """Values in single precision with a peak of 1, and that peak: any scale then survives squaring."""
    peak = float(abs(values).max()) or 1.0
    return (values / peak).astype(np.complex64 if np.iscomplexobj(values) else np.float32), peak


def _some(rows: np.ndarray, most: int) -> np.ndarray:
    if len(rows) <= most:
        return rows
    return rows[np.sort(np.random.default_rng(0).choice(len(rows), most, replace=False))]


class Operands:
    """A weight matrix and what calibration inputs say of it, each divided by its `*_peak`.

    Attributes:
        reference: S_ref, the mean power of an output, which error targets are relative to.
        input_energy: the mean energy of an input vector.
        sample: a few of the inputs, on which distortion is predicted.
    """

    def __init__(self, weights: np.ndarray, inputs: np.ndarray) -> None:
        self.real = not (np.iscomplexobj(weights) or np.iscomplexobj(inputs))
        self.weights, self.weight_peak = _unit(weights)
        inputs, self.input_peak = _unit(inputs)
        if not inputs.any():
            inputs = np.random.default_rng(0).standard_normal((16, inputs.shape[1]), np.float32)
        energies = np.sum(abs(inputs) ** 2, axis=1, dtype=float)
        self.input_energy, self.largest_input = float(energies.mean()), float(np.sqrt(energies.max()))
        self.weight_energy = float(np.sum(abs(self.weights) ** 2, dtype=float))
        outputs = _some(inputs, max(256, _STATISTICS_MACS // weights.size)) @ self.weights.T
        # Where the outputs vanish, take the power that unrelated weights and inputs would give.
        unrelated = self.weight_energy * self.input_energy / weights.size
        measured = float(np.mean(abs(outputs) ** 2, dtype=float))
        self.reference = measured if measured > 1e-12 * unrelated else unrelated or 1.0
        self.sample = _some(inputs, min(4096, max(16, _SAMPLE_MACS // weights.size)))

    @property
    def reference_amplitude(self) -> float:
        """The square root of S_ref, in the user's units."""
        return math.sqrt(self.reference) * self.weight_peak * self.input_peak


@dataclass(frozen=True)
class Layout:
    """The choices that may differ from layer to layer."""

    row_block: int
    guard: float
    pilot_interval: int


@dataclass(frozen=True)
class Waveform:
    """The choices that all layers share."""

    occupancy: float
    cyclic_prefix: float
    min_prefix: int
    max_symbol: int
    pack_real_rows: bool
    scramble: bool
    antennas: int

    @property
    def pilot(self) -> ToneMap:
        return pilot_tones(self.occupancy, self.min_prefix)


class Loaded:
    """Operands cut into tiles of unit power, so that the LO level is the same in every symbol."""

    def __init__(self, operands: Operands, waveform: Waveform, layout: Layout) -> None:
        self.operands, self.waveform, self.layout = operands, waveform, layout
        outputs, inputs = operands.weights.shape
        packed = operands.real and waveform.pack_real_rows and outputs > 1
        rows = even_split(-(-outputs // 2) if packed else outputs, layout.row_block)[1]
        widest = int(waveform.max_symbol * waveform.occupancy / stride_for(rows, layout.guard))
        tones = ToneMap.fit(
            even_split(inputs, max(1, widest))[1],
            rows,
            layout.guard,
            waveform.occupancy,
            waveform.cyclic_prefix,
            waveform.min_prefix,
            waveform.scramble,
        )
        self.tiling = Tiling(outputs, inputs, packed, tones)
        self.input_scale = math.sqrt(operands.input_energy / self.tiling.column_blocks)

    @cached_property
    def _cut(self) -> tuple[np.ndarray, np.ndarray]:
        tiles = self.tiling.cut_weights(self.operands.weights)
        scales = np.linalg.norm(tiles, axis=(1, 2))
        empty = scales < 1e-15
        tiles /= np.where(empty, 1, scales)[:, None, None]
        # An empty tile still has to drive the LO; its scale of 0 discards the product.
        tiles[empty] = 1 / math.sqrt(tiles[0].size)
        return tiles, np.where(empty, 0.0, scales)

    @property
    def tiles(self) -> np.ndarray:
        return self._cut[0]

    @property
    def scales(self) -> np.ndarray:
        return self._cut[1]

    @cached_property
    def noise_gains(self) -> np.ndarray:
        """Each tile's share of the NMSE, when the IF's noise per sample equals its signal power."""
        tiling = self.tiling
        per_block = tiling.tones.rows * (2 if tiling.packed else 1)
        used = np.minimum(per_block, tiling.outputs - per_block * np.arange(tiling.row_blocks))
        return np.repeat(used, tiling.column_blocks) * self.scales**2 * self._noise_unit

    @property
    def _noise_unit(self) -> float:
        half = 0.5 if self.operands.real else 1.0  # a real output takes one quadrature of the noise
        return (
            half
            * self.input_scale**2
            / (self.tiling.tones.size * self.tiling.outputs * self.operands.reference)
        )

    def pilot_power(self, rf_mw: float, noise_over_gain: float, error: float) -> float:
        """The pilot's power at the RF port, given the IF's noise per sample over the conversion gain."""
        band = 1 / PILOT_BANDS**2 * self.waveform.pilot.size
        return max(rf_mw, _PILOT_SNR * noise_over_gain / band / min(max(error, 1e-3), 0.2) ** 2)

    def frames(self, vectors: int) -> Iterator[tuple[int, int, Frame]]:
        """The bursts that multiply so many vectors: the first tile, the first vector and the frame
        of each."""
        tones, count = self.tiling.tones, self.tiling.count
        longest = min(MAX_BURST_SAMPLES, _MAX_PERIOD_SAMPLES // self.waveform.antennas)
        tiles = even_split(count, max(1, longest // tones.length))[1]
        group = even_split(vectors, max(1, MAX_BURST_SAMPLES // (tiles * tones.length)))[1]
        interval = min(self.layout.pilot_interval, longest)
        for first_tile, first in product(range(0, count, tiles), range(0, vectors, group)):
            shape = min(tiles, count - first_tile), min(group, vectors - first)
            yield first_tile, first, Frame.fit(tones, self.waveform.pilot, *shape, interval)

    def estimated_energy(self, energy: EnergyModel, noise_over_gain: float, error: float) -> float:
        """A client's energy for one vector of a long run, if all of `error` is left for noise."""
        tiling = self.tiling
        per_block = tiling.tones.rows * (2 if tiling.packed else 1)
        rf_mw = per_block * self.operands.weight_energy * self._noise_unit * noise_over_gain / error**2
        vectors = max(1, MAX_BURST_SAMPLES // (tiling.count * tiling.tones.length))
        frame = Frame.fit(
            tiling.tones, self.waveform.pilot, tiling.count, vectors, self.layout.pilot_interval
        )
        parts = energy.transmitted(tiling, frame, self.sent(frame, rf_mw, noise_over_gain, error))
        return (sum(parts.values()) - parts["full_rate_adc_j"]) / vectors

    def sent(self, frame: Frame, rf_mw: float, noise_over_gain: float, error: float) -> float:
        """The mW samples that a client is expected to send in a frame."""
        pilots = (frame.segments + 1) * frame.pilot.length * self.pilot_power(rf_mw, noise_over_gain, error)
        return pilots + frame.vectors * frame.tiles * frame.tones.length * rf_mw


def cheapest_layout(
    operands: Operands,
    waveform: Waveform,
    energy: EnergyModel,
    noise_over_gain: float,
    error: float,
    wander: dict[int, float],
) -> Layout:
    """The layout of least estimated energy.

    `wander` gives the root NMSE that phase drift adds at each pilot interval. Every layout keeps at least
    one guard tone: the read-out filter needs it, and the carrier leaks there.
    """

    def cost(layout: Layout) -> float:
        left = error**2 - wander[layout.pilot_interval] ** 2
        if left < 0.5 * error**2 and layout.pilot_interval > min(wander):
            return math.inf
        left = max(left, 0.5 * error**2)
        return Loaded(operands, waveform, layout).estimated_energy(energy, noise_over_gain, math.sqrt(left))

    choices = product((1, 2, 3, 4, 5, 6, 7, 8, 12), (1, 2), wander)
    return min((Layout(rows, guard / rows, interval) for rows, guard, interval in choices), key=cost)
