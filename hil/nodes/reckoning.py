"""A client's arithmetic around one burst of products. Replaying a capture uses the same code."""

import numpy as np

from hil.link.messages import Product
from hil.phy.equaliser import Pilots, equalise
from hil.phy.frames import Timeline
from hil.units import power_db


def probe_inputs(seed: int, vectors: int, width: int) -> np.ndarray:
    """Inputs of unit power that both ends can make, so that none need be sent."""
    return np.exp(2j * np.pi * np.random.default_rng(seed).random((vectors, width))).astype(np.complex64)


def encode(request: Product, inputs: np.ndarray) -> tuple[int, np.ndarray]:
    """When to send what, for the P x N inputs in hand."""
    frame, tiling = request.frame, request.tiling
    rows = inputs[request.first_vector : request.first_vector + frame.vectors]
    values = np.zeros((frame.vectors, tiling.column_blocks, frame.tones.inputs), np.complex64)
    values[: len(rows)] = tiling.cut_inputs(rows / request.input_scale)
    values *= request.input_gains
    columns = (request.first_tile + np.arange(frame.tiles)) % tiling.column_blocks
    return Timeline(frame, request.clock, request.at).modulate(request.pilot, values[:, columns])


def decode(request: Product, capture: np.ndarray) -> tuple[np.ndarray, Pilots]:
    """Each tile's product (vectors, tiles, rows), over `output_scale`, from a capture in sqrt(mW)."""
    timeline = Timeline(request.frame, request.clock, request.at)
    products, pilots = equalise(timeline, capture, request.expected, request.noise)
    return products * request.tile_factors[:, None], pilots


def spectrum_db(capture: np.ndarray) -> np.ndarray:
    """The power in each of 256 bins in dBm, from minus half the sample rate up."""
    window = np.hanning(256)
    blocks = np.fft.fft(capture[: len(capture) // 256 * 256].reshape(-1, 256) * window / window.sum())
    spectrum = np.mean(abs(blocks) ** 2, axis=0)
    return np.maximum(power_db(np.fft.fftshift(spectrum)), -200.0)


class Work:
    """One layer's inputs at a client, and the products as they come in."""

    def __init__(self, inputs: np.ndarray) -> None:
        self.inputs = inputs
        self._products: np.ndarray | None = None

    def store(self, request: Product, products: np.ndarray) -> None:
        if self._products is None:
            self._products = np.zeros(
                (len(self.inputs), request.tiling.count, products.shape[2]), np.complex64
            )
        self._last = request
        rows = self._products[request.first_vector : request.first_vector + len(products)]
        rows[:, request.first_tile : request.first_tile + products.shape[1]] = products[: len(rows)]

    def outputs(self) -> np.ndarray:
        """P x M, in double precision."""
        if self._products is None:
            raise ValueError("no product has been made")
        return self._last.tiling.join(self._products, self._last.real) * np.float64(self._last.output_scale)
