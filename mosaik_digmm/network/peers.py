"""Where each MP listens, and the CURVE keys that prove who it is."""

import ipaddress
import os
import re
from pathlib import Path

from pydantic import Field, field_validator

from mosaik_digmm._plumbing.settings import Settings
from mosaik_digmm.errors import InputError, RunError, import_extra

_HOST = re.compile(r"|\*|[\w.-]+|\[[\w:.%-]+\]", re.ASCII)


class Peer(Settings):
    site: str
    address: str
    public_key: str | None = Field(
        default=None, pattern=r"^[0-9a-zA-Z.\-:+=^!/*?&<>()\[\]{}@%$#]{40}$"
    )

    @field_validator("address")
    @classmethod
    def _complete(cls, address: str) -> str:
        return complete_address(address)


def complete_address(address: str) -> str:
    """Return HOST:PORT; a bare port is on loopback."""
    host, _, port = address.rpartition(":")
    if not (_HOST.fullmatch(host) and port.isdecimal() and 0 < int(port) < 2**16):
        raise ValueError(f"'{address}' is no address. Write PORT, HOST:PORT or [IPV6]:PORT.")
    return f"{'127.0.0.1' if host in ('', 'localhost') else host}:{int(port)}"


def is_loopback(address: str) -> bool:
    try:
        return ipaddress.ip_address(address.rpartition(":")[0].strip("[]")).is_loopback
    except ValueError:
        return False


def write_secret_key(path: Path) -> str:
    """Write a new secret key that only its owner can read; return the public key."""
    public, secret = import_extra("zmq", "participant", "Making keys").curve_keypair()
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with os.fdopen(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600), "wb") as file:
            file.write(secret + b"\n")
    except FileExistsError:
        raise InputError(f"{path} exists, and a key is never replaced. Name a new file.") from None
    except OSError as error:
        raise RunError(f"Could not write {path}: {error.strerror}. Choose another.") from None
    return public.decode()
