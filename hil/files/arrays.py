"""Numeric arrays from users: .npy and .npz files, and checks on what they hold."""

import zipfile
from typing import Any

import numpy as np

from hil.errors import InputError
from hil.files.access import StrPath, atomic_write, check_readable

MAX_BYTES = 600_000_000


def read_npy(path: StrPath) -> np.ndarray:
    """A .npy file, mapped so that a header cannot ask for more memory than the file holds."""
    path = check_readable(path, MAX_BYTES)
    with path.open("rb") as file:
        if file.read(6) != b"\x93NUMPY":
            raise InputError(f"{path} is not a .npy file. Save one array with numpy.save.")
    try:
        return np.load(path, mmap_mode="r", allow_pickle=False)
    except Exception as error:  # numpy's header parser lets many kinds through
        raise InputError(
            f"{path} cannot be read: it is cut short, damaged or holds Python objects, which are never "
            f"unpickled ({error}). Save a numeric array with numpy.save."
        ) from None


def read_npz(path: StrPath) -> dict[str, np.ndarray]:
    """Every array of a .npz file."""
    path = check_readable(path, MAX_BYTES)
    try:
        with zipfile.ZipFile(path) as archive:
            size = sum(member.file_size for member in archive.infolist())
        if size <= MAX_BYTES:
            with np.load(path, allow_pickle=False) as arrays:
                return {name: np.asarray(arrays[name]) for name in arrays.files}
    except Exception as error:  # zipfile, zlib and numpy each have their own kinds
        raise InputError(
            f"{path} cannot be read: it is cut short, not a .npz file or holds Python objects, which are "
            f"never unpickled ({error}). Save numeric arrays with numpy.savez."
        ) from None
    raise InputError(
        f"{path} unpacks to {size / 1e6:,.0f} MB; the limit is {MAX_BYTES / 1e6:,.0f} MB. Trim it."
    )


def write_npy(path: StrPath, array: np.ndarray) -> None:
    with atomic_write(path) as file:
        np.save(file, array, allow_pickle=False)


def as_matrix(values: Any, name: str, layout: str, max_entries: int) -> np.ndarray:
    """A finite, non-empty matrix of floats or complex numbers. A vector counts as one row."""
    try:
        array = np.asarray(values.detach() if hasattr(values, "detach") else values)
    except (TypeError, ValueError):
        raise InputError(f"{name} is not a rectangular array. Give a matrix of {layout}.") from None
    if array.dtype.kind not in "biufc":
        raise InputError(f"{name} holds {array.dtype} values. Give real or complex numbers.")
    if array.ndim not in (1, 2) or not array.size:
        raise InputError(f"{name} has shape {array.shape}. Give a matrix of {layout}.")
    if array.size > max_entries:
        raise InputError(f"{name} has {array.size:,} entries; the limit is {max_entries:,}. Split it.")
    single = array.dtype.kind in "fc" and array.real.dtype.itemsize <= 4
    real, cplx = (np.float32, np.complex64) if single else (np.float64, np.complex128)
    array = np.atleast_2d(array).astype(cplx if array.dtype.kind == "c" else real, copy=False)
    if not np.isfinite(array).all():
        row, column = np.argwhere(~np.isfinite(array))[0]
        value = str(array[row, column]).replace("nan", "NaN")
        raise InputError(
            f"{name} holds {value} at row {row}, column {column}. Replace it with a finite number."
        )
    return array
