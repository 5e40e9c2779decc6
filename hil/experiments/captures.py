"""IQ captures as SigMF recordings, and decoding them again without radios."""

import re
import zlib
from collections import defaultdict
from pathlib import Path
from typing import Any

import msgspec
import numpy as np
import sigmf

from hil.errors import InputError
from hil.experiments.record import Record, Round, Setup
from hil.files.access import StrPath, atomic_write
from hil.link.codec import Codec
from hil.link.messages import Product
from hil.nodes import reckoning
from hil.nodes.client import Client
from hil.progress import Progress, silent

_EXTENSION = {"name": "rf_hil", "version": "1.0.0", "optional": True}
_KEY = "rf_hil:burst"
_TOLERANCE = 1e-4
"""Another machine's arithmetic may round differently."""


class _Burst(msgspec.Struct):
    """`request` is the link's own frames, and `products` what the client made of the capture, as
    complex64."""

    client: int
    vectors: int
    request: list[bytes]
    products: bytes


class CaptureWriter:
    """A client's recorder. A burst that is sent again replaces its recording, as it replaces its products."""

    def __init__(self, folder: Path, node: Client) -> None:
        self._folder, self._node, self._client, self._codec = folder, node, node.index, Codec()

    def __call__(self, request: Product, capture: np.ndarray, products: np.ndarray, vectors: int) -> None:
        label = (
            f"{re.sub(r'[^A-Za-z0-9_]+', '-', request.label)[:60]}-{zlib.crc32(request.label.encode()):08x}"
        )
        stem = (
            self._folder
            / f"{label}-client{self._client + 1}-tile{request.first_tile}-vector{request.first_vector}"
        )
        data, meta = stem.with_suffix(".sigmf-data"), stem.with_suffix(".sigmf-meta")
        meta.unlink(missing_ok=True)
        with atomic_write(data) as file:
            file.write(capture.astype("<c8").tobytes())
        frames = [bytes(frame) for frame in self._codec.encode(0, request)]
        burst = _Burst(self._client + 1, vectors, frames, products.astype("<c8").tobytes())
        recording = sigmf.SigMFFile(
            data_file=data,
            global_info={
                "core:datatype": "cf32_le",
                "core:sample_rate": self._node.tuning.sample_rate_hz,
                "core:description": (
                    f"The IF of client {self._client + 1} in sqrt(mW), on a {self._node.radio.kind} bench"
                ),
                "core:recorder": "rf-hil",
                "core:extensions": [_EXTENSION],
                _KEY: msgspec.to_builtins(burst),
            },
        )
        recording.add_capture(0, {"core:frequency": self._node.tuning.rx_hz})
        with atomic_write(meta) as file:
            file.write(recording.dumps().encode())


def _decoded(path: Path) -> tuple[_Burst, Product, np.ndarray, float]:
    """A recording's products, worked out anew, and how far they are from those of the run."""
    try:
        recording = sigmf.fromfile(str(path))
        if _EXTENSION not in recording.get_global_field("core:extensions", []):
            raise ValueError(f"it lacks the extension rf_hil {_EXTENSION['version']}")
        burst = msgspec.convert(recording.get_global_field(_KEY), _Burst)
        request = Codec().decode(burst.request)[1]
        products = reckoning.decode(request, np.array(recording.read_samples(), np.complex64))[0]
        stored = np.frombuffer(burst.products, "<c8").reshape(products.shape)
    except Exception as error:  # sigmf, JSON and numpy each have their own kinds
        raise InputError(
            f"{path} cannot be replayed: {error}. Restore it, or move it and its data file away."
        ) from None
    return burst, request, products, float(np.linalg.norm(products - stored) / (np.linalg.norm(stored) or 1))


def replay(folder: StrPath, progress: Progress = silent) -> dict[str, Any]:
    """Decode a run's captures, or a folder of them. With a run's journal, also classify its images again."""
    folder = Path(folder)
    record = Record(folder) if (folder / "run.json").exists() else None
    paths = sorted((record.captures if record else folder).glob("*.sigmf-meta"))
    if not paths:
        raise InputError(f"{folder} holds no captures. Make some with hil run --captures.")
    entries = list(record.entries()) if record else []
    setup = next((entry for entry in entries if isinstance(entry, Setup)), None)
    last, worst = list(setup.shapes)[-1] if setup and setup.head else None, 0.0
    heads: dict[str, dict[int, reckoning.Work]] = defaultdict(dict)
    for done, path in enumerate(paths, 1):
        burst, request, products, difference = _decoded(path)
        worst, (number, _, layer) = max(worst, difference), request.label.partition(" ")
        if layer == last:
            heads[number].setdefault(burst.client, reckoning.Work(np.empty((burst.vectors, 0)))).store(
                request, products
            )
        progress("Replaying", done, len(paths))
    again, before = dict[int, int](), dict[int, int]()
    for entry in entries:
        if isinstance(entry, Round) and setup and setup.head:
            for client, work in heads[f"{entry.number:05d}"].items():
                images = [image for image, k in zip(entry.images, entry.clients, strict=True) if k == client]
                scores = work.outputs().astype(np.float32) + np.array(setup.head, np.float32)
                again.update(zip(images, scores.argmax(axis=1).tolist(), strict=False))
            before.update(zip(entry.images, entry.predictions, strict=True))
    return {
        "captures": len(paths),
        "largest_difference": worst,
        "images": len(again),
        "predictions": [again[image] for image in sorted(again)],
        "matches": worst <= _TOLERANCE and all(before[image] == found for image, found in again.items()),
    }
