"""Opening and saving files, with errors a user can act on."""

import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from hil.errors import InputError

StrPath = str | os.PathLike[str]


def check_readable(path: StrPath, limit_bytes: int) -> Path:
    """Refuse a missing, empty or oversized file before anything is read."""
    path = Path(path)
    try:
        if path.is_dir():
            raise InputError(f"{path} is a folder. Name a file.")
        with path.open("rb"):
            size = path.stat().st_size
    except FileNotFoundError:
        raise InputError(f"{path}: no such file. Check the name and the current folder.") from None
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}. Check its permissions.") from None
    if size == 0:
        raise InputError(f"{path} is empty. Save it again from its source.")
    if size > limit_bytes:
        raise InputError(
            f"{path} is {size / 1e6:,.1f} MB; the limit is {limit_bytes / 1e6:,.0f} MB. Trim it."
        )
    return path


def check_writable(path: StrPath) -> Path:
    """Make the folder of an output file now, so that no measurement is lost to a bad path later."""
    path = Path(path)
    try:
        if path.is_dir():
            raise InputError(f"{path} is a folder. Name a file to write.")
        path.parent.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"{path} cannot be written: {error.strerror}. Choose another place.") from None
    if not os.access(path.parent, os.W_OK):
        raise InputError(f"{path} cannot be written: its folder is read-only. Choose another place.")
    return path


@contextmanager
def atomic_write(path: StrPath) -> Iterator[BinaryIO]:
    """Write a whole file or leave the old one as it was."""
    path = check_writable(path)
    scratch = path.with_name(f".{secrets.token_hex(6)}.part")
    try:
        with scratch.open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        scratch.replace(path)
    except OSError as error:
        raise InputError(f"{path} cannot be written: {error.strerror}. Choose another place.") from None
    finally:
        scratch.unlink(missing_ok=True)
