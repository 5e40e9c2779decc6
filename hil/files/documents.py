"""Our JSON files. Each names its format and its version."""

from typing import Any, TypeVar

import msgspec
import numpy as np

from hil.errors import InputError
from hil.files.access import StrPath, atomic_write
from hil.files.text import read_text

Document = TypeVar("Document")


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray) and value.dtype.kind == "c":
        return np.stack([value.real, value.imag], axis=-1).tolist()
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else str(value)


def to_json(value: Any) -> bytes:
    """JSON on one line. Complex arrays become [real, imaginary] pairs, and NaN and infinity null."""
    return msgspec.json.encode(value, enc_hook=_plain)


def write_document(path: StrPath, name: str, version: int, content: Any) -> None:
    fields = msgspec.structs.asdict(content) if isinstance(content, msgspec.Struct) else content
    with atomic_write(path) as file:
        file.write(
            msgspec.json.format(to_json({"format": name, "version": version} | fields), indent=1) + b"\n"
        )


def read_document(
    path: StrPath, name: str, version: int, kind: type[Document], limit_bytes: int, remedy: str
) -> Document:
    try:
        content = msgspec.json.decode(read_text(path, limit_bytes))
        if not isinstance(content, dict) or content.get("format") != name:
            raise InputError(f"{path} is not an {name} file. {remedy}")
        if content.get("version") != version:
            raise InputError(
                f"{path} has format version {content.get('version')!r}; this release reads {version}. "
                "Upgrade rf-hil."
            )
        return msgspec.convert(content, kind, str_keys=True)
    except (msgspec.DecodeError, RecursionError) as error:
        raise InputError(f"{path} is damaged, or not an {name} file: {error}. {remedy}") from None
