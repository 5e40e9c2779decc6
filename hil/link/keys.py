"""CURVE keys, and who may use the link."""

import ipaddress
import logging
import os
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import zmq
import zmq.auth
from zmq.auth.thread import ThreadAuthenticator

from hil.errors import InputError
from hil.files.access import StrPath

log = logging.getLogger("hil")
STATION = "station"


def split_address(address: str) -> tuple[str, int]:
    """The host and the port of HOST:PORT, with or without tcp://."""
    match = re.fullmatch(r"(?:tcp://)?([\w.*-]+):(\d{1,5})", address.strip())
    if match is None or not 0 < int(match[2]) < 65535:
        raise InputError(f"{address!r} is not an address. Write HOST:PORT, such as 127.0.0.1:5570.")
    return {"localhost": "127.0.0.1", "*": "0.0.0.0"}.get(match[1].lower(), match[1]), int(match[2])


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return False


def make_keys(folder: StrPath, clients: int) -> list[Path]:
    """Write a key pair for the base station and each client, keeping any that exist.

    Returns the new files.
    """
    folder, made = Path(folder), []
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        for name in [STATION, *(f"client-{k + 1}" for k in range(clients))]:
            paths = folder / f"{name}.key", folder / f"{name}.key_secret"
            if any(path.exists() for path in paths):
                continue
            public, secret = (key.decode() for key in zmq.curve_keypair())
            text = f'#   rf-hil key, version 1\ncurve\n    public-key = "{public}"\n'
            for path, content in zip(paths, (text, f'{text}    secret-key = "{secret}"\n'), strict=True):
                with os.fdopen(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600), "w") as file:
                    file.write(content)
                made.append(path)
    except OSError as error:
        raise InputError(f"{folder} cannot be written: {error.strerror}. Choose another place.") from None
    return made


def _read(path: Path, secret: bool) -> tuple[bytes, bytes]:
    try:
        if secret and os.name == "posix" and path.stat().st_mode & 0o077:
            raise InputError(f"{path} can be read by others. Run chmod 600 on it.")
        public, private = zmq.auth.load_certificate(path)
    except InputError:
        raise
    except (OSError, ValueError):
        raise InputError(
            f"{path} is missing or holds no key. Make keys with hil keys, and copy it here."
        ) from None
    if len(public) != 40 or (secret and len(private or b"") != 40):
        raise InputError(f"{path} is damaged. Copy it again, or make new keys with hil keys.")
    return public, private or b""


class _Allowed:
    def __init__(self, keys: frozenset[bytes]) -> None:
        self.keys = keys

    def callback(self, domain: str, key: bytes) -> bool:
        if key not in self.keys:
            log.warning(
                "Refused a connection: its key %r is not among the allowed client keys.", key.decode()
            )
        return key in self.keys


@dataclass(frozen=True)
class Access:
    """A node's own key pair and its peers' public keys. Without keys, only loopback may be used."""

    pair: tuple[bytes, bytes] | None = None
    peers: frozenset[bytes] = frozenset()

    @classmethod
    def load(cls, folder: StrPath | None, client: int | None = None) -> "Access":
        """The keys of a client, or of the base station, which allows every client-*.key in the folder."""
        if folder is None:
            return cls()
        folder = Path(folder)
        pair = _read(
            folder / (f"{STATION}.key_secret" if client is None else f"client-{client + 1}.key_secret"), True
        )
        peers = sorted(folder.glob("client-*.key")) if client is None else [folder / f"{STATION}.key"]
        if not peers:
            raise InputError(f"{folder} holds no client-*.key, so no client could join. Run hil keys.")
        return cls(pair, frozenset(_read(path, False)[0] for path in peers))

    def check(self, host: str) -> None:
        if self.pair is None and not is_loopback(host):
            raise InputError(
                f"{host} is not a loopback address, so it needs keys. Run hil keys, then add --keys DIR."
            )

    def guard(self, socket: zmq.Socket) -> Any:
        """Make a listening socket admit only the allowed keys.

        Stop what it returns, if anything, when done.
        """
        if self.pair is None:
            return None
        authenticator = ThreadAuthenticator(socket.context, log=logging.getLogger("hil.zap"))
        authenticator.start()
        authenticator.configure_curve_callback("*", _Allowed(self.peers))
        socket.curve_publickey, socket.curve_secretkey = self.pair
        socket.curve_server = True
        return authenticator

    def present(self, socket: zmq.Socket) -> None:
        """Give a connecting socket its keys."""
        if self.pair is not None:
            socket.curve_publickey, socket.curve_secretkey = self.pair
            socket.curve_serverkey = next(iter(self.peers))
