"""A sealed file of arrays: a zip of JSON, .npy members and their checksum. No pickle."""

import hashlib
import io
import json
import os
import zipfile
import zlib
from collections.abc import Mapping
from typing import Any

import numpy as np

from mosaik_digmm._plumbing.atomic import write_atomic
from mosaik_digmm.errors import InputError

_HEADER, _SEAL = "header.json", "sha256.txt"
_REMEDY = "Restore it from a backup, or start again from the history."


def _seal(members: Mapping[str, bytes]) -> bytes:
    lines = (f"{hashlib.sha256(body).hexdigest()}  {name}\n" for name, body in members.items())
    return "".join(sorted(lines)).encode()


def write_archive(
    path: str | os.PathLike[str],
    header: Mapping[str, Any],
    arrays: Mapping[str, np.ndarray],
    *,
    deflate: bool = False,
) -> None:
    """Write the file whole, or leave the earlier one. `header` has a format and a version."""
    members = {_HEADER: json.dumps(header, indent=1).encode()}
    for name, array in arrays.items():
        np.save(body := io.BytesIO(), array, allow_pickle=False)
        members[f"{name}.npy"] = body.getvalue()
    members[_SEAL] = _seal(members)
    with zipfile.ZipFile(packed := io.BytesIO(), "w") as archive:
        for name, content in members.items():
            method = zipfile.ZIP_DEFLATED if deflate and name != _HEADER else zipfile.ZIP_STORED
            archive.writestr(zipfile.ZipInfo(name), content, method, compresslevel=1)
    write_atomic(path, packed.getvalue())


def read_archive(
    path: str | os.PathLike[str], format_name: str, newest_version: int
) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """Return the header and the arrays, or refuse with the cause."""
    members = _read_members(path, format_name)
    try:
        header = json.loads(members[_HEADER])
        found, version = header["format"], int(header["version"])
    except (KeyError, TypeError, ValueError):
        found, version = None, 0
    if found != format_name:
        raise InputError(f"{path} is no {format_name} file. Give a file that was saved as one.")
    if version > newest_version:
        raise InputError(
            f"{path} has format version {version}, which is newer than this release's "
            f"{newest_version}. Upgrade mosaik-digmm."
        )
    if members.pop(_SEAL, None) != _seal(members):
        raise InputError(f"{path} was altered: its checksums do not match. {_REMEDY}")
    try:
        return header, {
            name.removesuffix(".npy"): np.load(io.BytesIO(body), allow_pickle=False)
            for name, body in members.items()
            if name != _HEADER
        }
    except (ValueError, EOFError) as error:
        raise InputError(f"{path} was altered: {error}. {_REMEDY}") from None


def _read_members(path: str | os.PathLike[str], format_name: str) -> dict[str, bytes]:
    try:
        file = open(path, "rb")  # noqa: PTH123, SIM115
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
    try:
        with file, zipfile.ZipFile(file) as archive:
            return {name: archive.read(name) for name in archive.namelist()}
    except (zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError, ValueError) as error:
        raise InputError(
            f"{path} is truncated, altered or no {format_name} file ({error}). {_REMEDY}"
        ) from None
