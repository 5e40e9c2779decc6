"""An append-only file of JSON lines that survives a kill, and the folders that hold one."""

import contextlib
import fcntl
import itertools
import logging
import os
import re
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import msgspec

from hil.errors import InputError
from hil.files.access import StrPath
from hil.files.documents import to_json

log = logging.getLogger("hil")


def new_folder(chosen: StrPath | None, name: str) -> Path:
    """An empty folder: the one chosen, or a new one under runs/. Nothing is ever overwritten."""
    stem = f"{time.strftime('%Y%m%d-%H%M%S')}-{re.sub(r'[^A-Za-z0-9_-]+', '_', name)[:40]}"
    try:
        for count in itertools.count(1):
            folder = (
                Path("runs", stem if count == 1 else f"{stem}-{count}") if chosen is None else Path(chosen)
            )
            with contextlib.suppress(FileExistsError):
                folder.mkdir(parents=True)
                break
            if chosen is not None:
                if folder.is_dir() and all(path.suffix == ".part" for path in folder.iterdir()):
                    break
                raise InputError(
                    f"{folder} exists and is not an empty folder. "
                    "Choose another --out, or go on with --resume."
                )
    except OSError as error:
        raise InputError(f"{folder} cannot be made: {error.strerror}. Choose another --out.") from None
    return folder


def read_journal(path: Path, kind: Any) -> Iterator[Any]:
    """Each whole entry. A last line without its newline was cut short by a kill, and never counted."""
    if not path.exists():
        return
    decoder = msgspec.json.Decoder(kind)
    with path.open("rb") as file:
        for number, line in enumerate(file, 1):
            if not line.endswith(b"\n"):
                log.warning("%s, line %d was cut short, and is left out.", path, number)
                return
            try:
                yield decoder.decode(line)
            except (msgspec.DecodeError, UnicodeError) as error:
                raise InputError(
                    f"{path}, line {number} is damaged ({error}). The lines before it are whole: "
                    "restore the file, or delete that line and all after it, then resume."
                ) from None


class Journal:
    """The one writer of a journal. Its lock dies with its process."""

    def __init__(self, path: Path) -> None:
        self.path = path
        try:
            self._file = path.open("a+b", buffering=0)
        except OSError as error:
            raise InputError(
                f"{path} cannot be written: {error.strerror}. Free some space, or check its permissions."
            ) from None
        try:
            fcntl.flock(self._file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            self._file.close()
            raise InputError(
                f"{path.parent} is in use by another process. Wait for it, or stop it."
            ) from None
        with path.open("rb") as file:
            self._size = sum(len(line) for line in file if line.endswith(b"\n"))
        self._file.truncate(self._size)

    def append(self, entry: Any) -> None:
        """On return the entry is on the disk. On an error the file is as it was."""
        line = rest = to_json(entry) + b"\n"
        try:
            while rest:
                rest = rest[self._file.write(rest) :]
            os.fsync(self._file.fileno())
        except OSError as error:
            with contextlib.suppress(OSError):
                self._file.truncate(self._size)
            raise InputError(
                f"{self.path} cannot be written: {error.strerror}. Free some space; "
                "earlier results are intact."
            ) from None
        self._size += len(line)

    def close(self) -> None:
        self._file.close()
