"""MNIST in IDX files: the shipped sample, or a folder of the user's."""

import gzip
import math
import re
import struct
import zlib
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch

from hil.errors import InputError
from hil.files.access import StrPath, check_readable

SHIPPED = Path(__file__).parent / "data"
MAX_IDX_BYTES = 500_000_000
CALIBRATION_IMAGES = 1000


@dataclass(frozen=True)
class Digits:
    """Images as n x 1 x 28 x 28 floats from 0 to 1, and their n labels."""

    images: torch.Tensor
    labels: torch.Tensor

    def __len__(self) -> int:
        return len(self.labels)

    def __getitem__(self, part: slice) -> "Digits":
        return Digits(self.images[part], self.labels[part])


def read_idx(path: Path, dimensions: int) -> np.ndarray:
    """An IDX file of unsigned bytes. Compression is told by content, as browsers unzip without renaming."""
    with check_readable(path, MAX_IDX_BYTES).open("rb") as raw:
        zipped = raw.read(2) == b"\x1f\x8b"
    try:
        with gzip.open(path) if zipped else path.open("rb") as file:
            head = file.read(4 + 4 * dimensions)
            if len(head) < 4 + 4 * dimensions or head[:4] != bytes([0, 0, 8, dimensions]):
                raise InputError(
                    f"{path} is not an IDX file of bytes in {dimensions} dimensions "
                    f"(it starts with {head[:4].hex()}). Use the standard MNIST files."
                )
            shape = struct.unpack(f">{dimensions}I", head[4:])
            size = math.prod(shape)
            if size > MAX_IDX_BYTES:
                raise InputError(f"{path} holds {size:,} bytes; the limit is {MAX_IDX_BYTES:,}. Trim it.")
            body = file.read(size + 1)
    except (EOFError, zlib.error, gzip.BadGzipFile) as error:
        raise InputError(f"{path} is damaged ({error}). Download it again.") from None
    if len(body) != size:
        raise InputError(f"{path} does not hold the {size:,} bytes its header states. Download it again.")
    return np.frombuffer(body, np.uint8).reshape(shape)


def _find(folder: Path, split: str, what: str) -> Path | None:
    if not folder.is_dir():
        raise InputError(f"{folder}: no such folder. --data takes the folder that holds the MNIST IDX files.")
    name = re.compile(rf"{split}[-_.]{what}[-_.]idx\d[-_.]ubyte(\.gz)?", re.IGNORECASE)
    return next((p for p in sorted(folder.iterdir()) if name.fullmatch(p.name) and p.is_file()), None)


def load_split(folder: StrPath, split: str) -> Digits:
    """The `train` or `t10k` files of a folder."""
    folder = Path(folder)
    image_file, label_file = _find(folder, split, "images"), _find(folder, split, "labels")
    if image_file is None or label_file is None:
        missing = "images-idx3" if image_file is None else "labels-idx1"
        raise InputError(f"{folder} has no {split}-{missing}-ubyte, gzipped or not. Put the file there.")
    images, labels = read_idx(image_file, 3), read_idx(label_file, 1)
    if images.shape[1:] != (28, 28):
        raise InputError(f"{image_file}: images are {images.shape[1]} x {images.shape[2]}. Use 28 x 28.")
    if len(images) != len(labels) or len(images) < 2:
        raise InputError(
            f"{image_file} has {len(images)} images and {label_file} has {len(labels)} labels. "
            "Use a matching pair with at least two."
        )
    if labels.max() > 9:
        raise InputError(f"{label_file} has the label {labels.max()}. Use labels from 0 to 9.")
    return Digits(
        torch.from_numpy(images[:, None] / np.float32(255)), torch.from_numpy(labels.astype(np.int64))
    )


def load_digits(folder: StrPath | None = None) -> tuple[Digits, Digits]:
    """Images to score, and other images to calibrate with.

    Calibration images come from the training files where the folder has them, and otherwise off the end
    of the test files.
    """
    folder = SHIPPED if folder is None else Path(folder)
    test = load_split(folder, "t10k")
    if _find(folder, "train", "images"):
        return test, load_split(folder, "train")[:CALIBRATION_IMAGES]
    held = min(CALIBRATION_IMAGES, -(-len(test) // 4))
    return test[:-held], test[-held:]
