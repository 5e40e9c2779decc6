"""A linear or convolutional layer as matrix-vector products, in numpy alone so that clients can use it."""

from dataclasses import astuple, dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

PADDING_MODES = ("zeros", "reflect", "replicate", "circular")


@dataclass(frozen=True)
class Geometry:
    """`dimensions` is 0 for a linear layer. A one-dimensional convolution is one of height 1."""

    dimensions: int = 0
    groups: int = 1
    padding_mode: int = 0
    kernel_height: int = 1
    kernel_width: int = 1
    stride_down: int = 1
    stride_across: int = 1
    dilation_down: int = 1
    dilation_across: int = 1
    top: int = 0
    bottom: int = 0
    left: int = 0
    right: int = 0

    @property
    def sizes(self) -> list[int]:
        return list(astuple(self))

    def windows(self, batch: np.ndarray, fill: float = 0.0) -> np.ndarray:
        """A view (n, channels, down, across, kernel height, kernel width) of the padded batch."""
        images = batch[:, :, None] if self.dimensions == 1 else batch
        edges = (0, 0), (0, 0), (self.top, self.bottom), (self.left, self.right)
        if self.padding_mode:
            images = np.pad(images, edges, ("reflect", "edge", "wrap")[self.padding_mode - 1])
        elif any(map(any, edges)):
            images = np.pad(images, edges, constant_values=fill)
        reach = (
            (self.kernel_height - 1) * self.dilation_down + 1,
            (self.kernel_width - 1) * self.dilation_across + 1,
        )
        view = sliding_window_view(images, reach, axis=(2, 3))
        return view[
            :, :, :: self.stride_down, :: self.stride_across, :: self.dilation_down, :: self.dilation_across
        ]

    def vectors(self, batch: np.ndarray) -> np.ndarray:
        """The input vectors of a batch, as (groups, n, ..., N) with the output's positions in the middle."""
        if not self.dimensions:
            return batch[None]
        view = self.windows(batch)
        count, channels, down, across = view.shape[:4]
        grouped = view.reshape(count, self.groups, channels // self.groups, *view.shape[2:])
        width = channels // self.groups * self.kernel_height * self.kernel_width
        return grouped.transpose(1, 0, 3, 4, 2, 5, 6).reshape(self.groups, count, down, across, width)

    def arrange(self, products: np.ndarray) -> np.ndarray:
        """The layer's output from products (groups, n, ..., M)."""
        if not self.dimensions:
            return products[0]
        groups, count, down, across, rows = products.shape
        images = products.transpose(1, 0, 4, 2, 3).reshape(count, groups * rows, down, across)
        return images[:, :, 0] if self.dimensions == 1 else images
