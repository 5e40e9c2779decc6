"""Inputs and labels: the shipped sample of MNIST, a folder of IDX files, or a .npz file.

No torch is needed.
"""

import hashlib
import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from hil.errors import InputError
from hil.files.access import StrPath
from hil.files.arrays import read_npz
from hil.files.idx import read_idx

SHIPPED = Path(__file__).parent / "data"
CALIBRATION_IMAGES = 1000
_INPUT_NAMES = ("x_test", "test_images", "images", "inputs", "x", "data", "arr_0")
_LABEL_NAMES = ("y_test", "test_labels", "labels", "targets", "y", "arr_1")


@dataclass(frozen=True, eq=False)
class Dataset:
    """n inputs of any one shape, and their classes where those are known."""

    inputs: np.ndarray
    labels: np.ndarray | None

    def __len__(self) -> int:
        return len(self.inputs)

    def __getitem__(self, part: slice) -> "Dataset":
        return Dataset(self.inputs[part], None if self.labels is None else self.labels[part])

    @property
    def digest(self) -> str:
        return hashlib.sha256(np.ascontiguousarray(self.inputs).data).hexdigest()[:16]


def _dataset(inputs: np.ndarray, labels: np.ndarray | None, name: str) -> Dataset:
    """Bytes count as pixels, and become 0 to 1."""
    if inputs.dtype.kind not in "biufc" or inputs.ndim < 2 or not inputs.size:
        raise InputError(
            f"{name}: the inputs are {inputs.dtype} of shape {inputs.shape}. Give numbers, one input a row."
        )
    if inputs.dtype.kind in "fc" and not np.isfinite(inputs).all():
        raise InputError(
            f"{name}: input {np.argwhere(~np.isfinite(inputs))[0, 0]} holds NaN or infinity. Remove it."
        )
    if labels is not None:
        if labels.size != len(inputs):
            raise InputError(
                f"{name} has {len(inputs)} inputs and labels of shape {labels.shape}. "
                "Give one class for each."
            )
        if (
            labels.dtype.kind not in "biuf"
            or not (np.isfinite(labels) & (labels >= 0) & (labels == np.round(labels * 1.0))).all()
        ):
            raise InputError(f"{name}: the labels are not classes. Give whole numbers from 0.")
        labels = labels.ravel().astype(np.int64)
    if inputs.dtype == np.uint8:
        return Dataset(inputs / np.float32(255), labels)
    return Dataset(inputs.astype(np.complex64 if inputs.dtype.kind == "c" else np.float32), labels)


def _find(folder: Path, split: str, what: str) -> Path | None:
    name = re.compile(rf"{split}[-_.]{what}[-_.]idx\d[-_.]ubyte(\.gz)?", re.IGNORECASE)
    return next((p for p in sorted(folder.iterdir()) if name.fullmatch(p.name) and p.is_file()), None)


def load_split(folder: StrPath, split: str, most: int | None = None) -> Dataset:
    """The `train` or `t10k` IDX files of a folder, as n x 1 x height x width."""
    folder = Path(folder)
    if not folder.is_dir():
        raise InputError(f"{folder}: no such folder. --data takes the folder that holds the MNIST IDX files.")
    image_file, label_file = _find(folder, split, "images"), _find(folder, split, "labels")
    if image_file is None or label_file is None:
        missing = "images-idx3" if image_file is None else "labels-idx1"
        raise InputError(f"{folder} has no {split}-{missing}-ubyte, gzipped or not. Put the file there.")
    images, labels = read_idx(image_file, 3), read_idx(label_file, 1)
    if len(images) != len(labels):
        raise InputError(
            f"{image_file} has {len(images)} images and {label_file} has {len(labels)} labels. "
            "Use a matching pair."
        )
    return _dataset(images[:most, None], labels[:most], str(image_file))


def _from_npz(path: StrPath) -> tuple[Dataset, Dataset | None]:
    arrays = {name.lower(): array for name, array in read_npz(path).items()}
    inputs, labels = (
        next((arrays[n] for n in names if n in arrays), None) for names in (_INPUT_NAMES, _LABEL_NAMES)
    )
    if inputs is None:
        raise InputError(
            f"{path} holds {sorted(arrays)}. "
            "Name the inputs `images` or `x`, and the classes `labels` or `y`."
        )
    if "x_train" not in arrays:
        return _dataset(inputs, labels, str(path)), None
    others = _dataset(arrays["x_train"], arrays.get("y_train"), f"{path}, x_train")
    return _dataset(inputs, labels, str(path)), others[:CALIBRATION_IMAGES]


def load_all(source: StrPath | None) -> tuple[Dataset, Dataset | None]:
    """Every test input, and some of the training inputs if the source has those."""
    source = SHIPPED if source is None else Path(source)
    if source.is_file() or source.suffix.lower() == ".npz":
        return _from_npz(source)
    test = load_split(source, "t10k")
    return test, load_split(source, "train", CALIBRATION_IMAGES) if _find(source, "train", "images") else None


def load_data(source: StrPath | None = None) -> tuple[Dataset, Dataset]:
    """Inputs to score, and others to calibrate with: training inputs, or else the last quarter of the set."""
    test, others = load_all(source)
    if others is not None:
        return test, others
    if len(test) < 2:
        raise InputError(f"{source} holds one input. Give at least two: some are needed to calibrate with.")
    held = min(CALIBRATION_IMAGES, -(-len(test) // 4))
    return test[:-held], test[-held:]
