"""The tone map of one OFDM symbol, and the cutting of a matrix into symbols."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.fft import next_fast_len

MIN_SYMBOL_SAMPLES = 128


@dataclass(frozen=True)
class ToneMap:
    """One symbol multiplies a `rows` x `inputs` tile.

    Input n sits on every `stride`-th bin of a `size`-point transform, and weight (m, n) sits m + 1 bins
    below it. Their product lands on bin m + 1 of the IF.
    """

    inputs: int
    rows: int
    stride: int
    size: int
    prefix: int
    scramble: bool = True

    @classmethod
    def fit(
        cls,
        inputs: int,
        rows: int,
        guard: float,
        occupancy: float,
        prefix: float,
        min_prefix: int,
        scramble: bool,
    ) -> "ToneMap":
        """The shortest quick transform whose tones take at most `occupancy` of the sample rate."""
        stride = stride_for(rows, guard)
        size = stride * next_fast_len(math.ceil(max(inputs / occupancy, MIN_SYMBOL_SAMPLES / stride) - 1e-9))
        return cls(inputs, rows, stride, size, max(min_prefix, math.ceil(prefix * size)), scramble)

    @property
    def length(self) -> int:
        """Samples on air, with the cyclic prefix."""
        return self.size + self.prefix

    @property
    def input_bins(self) -> np.ndarray:
        return self.stride * (np.arange(self.inputs) - (self.inputs - 1) // 2)

    @property
    def output_bins(self) -> np.ndarray:
        return np.arange(1, self.rows + 1)

    @property
    def weight_bins(self) -> np.ndarray:
        """rows x inputs."""
        return self.input_bins - self.output_bins[:, None]

    @property
    def band(self) -> np.ndarray:
        """Every bin the weight waveform may use, guards included, in rising order."""
        first = self.input_bins[0] - (self.stride + self.rows) // 2
        return first + np.arange(self.inputs * self.stride)

    @property
    def phases(self) -> np.ndarray:
        """A Zadoff-Chu phase for each input.

        It tames the peaks of both waveforms and cancels in the product.
        """
        n = np.arange(self.inputs)
        return np.exp(-1j * np.pi * self.scramble * n * (n + self.inputs % 2) / self.inputs).astype(
            np.complex64
        )

    def load(self, tiles: np.ndarray) -> np.ndarray:
        """Tiles (..., rows, inputs) as spectra on `band`. The mixer conjugates the LO, so we do too."""
        spectra = np.zeros((*tiles.shape[:-2], self.inputs * self.stride), np.complex64)
        spectra[..., self.weight_bins - self.band[0]] = tiles.conj() * self.phases
        return spectra

    def unload(self, spectra: np.ndarray) -> np.ndarray:
        """The tiles that spectra on `band` multiply by."""
        return spectra[..., self.weight_bins - self.band[0]].conj() * self.phases


def stride_for(rows: int, guard: float) -> int:
    return math.ceil((1 + guard) * rows - 1e-9)


def even_split(total: int, most: int) -> tuple[int, int]:
    """The fewest equal parts of at most `most`, and their size: this wastes the least on padding."""
    parts = -(-total // most)
    return parts, -(-total // parts)


@dataclass(frozen=True)
class Tiling:
    """An `outputs` x `inputs` matrix as tiles of `tones`, row block by row block.

    With `packed`, rows 2i and 2i + 1 of a real matrix ride as the real and imaginary parts of one row.
    """

    outputs: int
    inputs: int
    packed: bool
    tones: ToneMap

    @property
    def complex_rows(self) -> int:
        return -(-self.outputs // 2) if self.packed else self.outputs

    @property
    def row_blocks(self) -> int:
        return -(-self.complex_rows // self.tones.rows)

    @property
    def column_blocks(self) -> int:
        return -(-self.inputs // self.tones.inputs)

    @property
    def count(self) -> int:
        return self.row_blocks * self.column_blocks

    def cut_weights(self, weights: np.ndarray) -> np.ndarray:
        """count x rows x inputs."""
        rows, width = self.tones.rows, self.tones.inputs
        padded = np.zeros((self.row_blocks * rows, self.column_blocks * width), np.complex64)
        if self.packed:
            padded.real[: self.complex_rows, : self.inputs] = weights[::2]
            padded.imag[: self.outputs // 2, : self.inputs] = weights[1::2]
        else:
            padded[: self.outputs, : self.inputs] = weights
        blocks = padded.reshape(self.row_blocks, rows, self.column_blocks, width)
        return blocks.swapaxes(1, 2).reshape(self.count, rows, width)

    def cut_inputs(self, inputs: np.ndarray) -> np.ndarray:
        """P x N inputs as P x column blocks x tile width."""
        padded = np.zeros((len(inputs), self.column_blocks * self.tones.inputs), np.complex64)
        padded[:, : self.inputs] = inputs
        return padded.reshape(len(inputs), self.column_blocks, self.tones.inputs)

    def join(self, products: np.ndarray, real: bool) -> np.ndarray:
        """The P x M outputs from each tile's product, P x count x rows."""
        shape = len(products), self.row_blocks, self.column_blocks, self.tones.rows
        rows = products.reshape(shape).sum(axis=2).reshape(len(products), self.row_blocks * self.tones.rows)
        if self.packed:
            return rows.view(rows.real.dtype)[:, : self.outputs]
        return rows[:, : self.outputs].real if real else rows[:, : self.outputs]
