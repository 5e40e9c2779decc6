"""IDX files, the format of MNIST."""

import gzip
import math
import struct
import zlib
from pathlib import Path

import numpy as np

from hil.errors import InputError
from hil.files.access import check_readable

MAX_BYTES = 500_000_000


def read_idx(path: Path, dimensions: int) -> np.ndarray:
    """An IDX file of unsigned bytes. Compression is told by content, as browsers unzip without renaming."""
    with check_readable(path, MAX_BYTES).open("rb") as raw:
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
            if size > MAX_BYTES:
                raise InputError(f"{path} holds {size:,} bytes; the limit is {MAX_BYTES:,}. Trim it.")
            body = file.read(size + 1)
    except (EOFError, zlib.error, gzip.BadGzipFile) as error:
        raise InputError(f"{path} is damaged ({error}). Download it again.") from None
    if len(body) != size:
        raise InputError(f"{path} does not hold the {size:,} bytes its header states. Download it again.")
    return np.frombuffer(body, np.uint8).reshape(shape)
