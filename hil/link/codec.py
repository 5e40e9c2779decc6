"""Messages as ZeroMQ frames: the protocol's name and version, a msgpack header, then raw arrays."""

import math
from collections.abc import Sequence
from typing import Any, Union

import msgspec
import numpy as np

from hil.link.messages import Message

VERSION = 1
MAX_MESSAGE_BYTES = 64 << 20
MAX_ARRAYS = 4096
_NAME = b"rf-hil/"
_ARRAY = 1
_DTYPES = ("<f4", "<f8", "<c8", "<c16", "<i8")


class ProtocolError(Exception):
    """A message that must be refused."""


class VersionError(ProtocolError):
    """The peer speaks another version."""


class Codec:
    """Encodes and decodes one family of messages, each with the number of the request it belongs to."""

    def __init__(self, family: type[msgspec.Struct] = Message) -> None:
        self._header = tuple[int, Union[tuple(family.__subclasses__())]]  # type: ignore[misc]  # noqa: UP007

    def encode(self, number: int, message: msgspec.Struct) -> list[Any]:
        arrays: list[np.ndarray] = []

        def plain(value: Any) -> Any:
            if isinstance(value, np.generic):
                return value.item()
            arrays.append(np.ascontiguousarray(value))
            return msgspec.msgpack.Ext(_ARRAY, msgspec.msgpack.encode((value.dtype.str, value.shape)))

        header = msgspec.msgpack.encode((number, message), enc_hook=plain)
        return [_NAME + b"%d" % VERSION, header, *arrays]

    def decode(self, frames: Sequence[bytes]) -> tuple[int, Any]:
        """Raises ProtocolError, and nothing else, on anything that `encode` could not have made."""
        if len(frames) < 2 or not frames[0].startswith(_NAME):
            raise ProtocolError("it is not an rf-hil message")
        if frames[0] != _NAME + b"%d" % VERSION:
            theirs = frames[0][len(_NAME) :][:12].decode("ascii", "replace")
            raise VersionError(f"it speaks link version {theirs!r}, and this node {VERSION}")
        if (size := sum(map(len, frames))) > MAX_MESSAGE_BYTES or len(frames) > MAX_ARRAYS + 2:
            raise ProtocolError(
                f"it is {size:,} bytes in {len(frames)} frames; the limit is {MAX_MESSAGE_BYTES:,}"
            )
        bodies = list(frames[:1:-1])

        def array(code: int, data: memoryview) -> np.ndarray:
            dtype, shape = msgspec.msgpack.decode(data, type=tuple[str, list[int]])
            if code != _ARRAY or dtype not in _DTYPES or not bodies or min(shape, default=0) < 0:
                raise ValueError("an array is missing or of an unknown type")
            if math.prod(shape) * np.dtype(dtype).itemsize != len(bodies[-1]):
                raise ValueError("an array's size does not match its shape")
            return np.frombuffer(bodies.pop(), dtype).reshape(shape)

        def checked(kind: type, value: Any) -> Any:
            if not isinstance(value, np.ndarray):
                raise TypeError("expected an array")
            return value

        try:
            decoded = msgspec.msgpack.decode(frames[1], type=self._header, ext_hook=array, dec_hook=checked)
        except (msgspec.DecodeError, ValueError, TypeError, OverflowError, RecursionError) as error:
            raise ProtocolError(f"it is malformed ({str(error)[:120]!r})") from None
        if bodies:
            raise ProtocolError("it has more frames than its header names")
        return decoded
