"""From bytes to UTF-8 with Unix line ends."""

import re

from charset_normalizer import from_bytes

from mosaik_digmm.errors import InputError, warn
from mosaik_digmm.reader.options import option

# Left to choose among all code pages, the library garbles Western names.
_UNICODE, _WESTERN = ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32"], "cp1252"


def to_utf8(data: bytes, name: str, encoding: str | None) -> bytes:
    """One `encoding` serves several files, so Unicode is read beside it."""
    # The library may prefer another reading of text that is valid UTF-8.
    if b"\0" in data or "\ufffd" in data.decode(errors="replace"):
        data = _decoded(data, name, encoding).encode()
    data = data.replace("\ufeff".encode(), b"")
    if b"\0" in data:
        line = data.count(b"\n", 0, data.index(b"\0")) + 1
        raise InputError(
            f"{name}, line {line} holds a zero byte: the file is damaged, or is not text. "
            "Save it again as UTF-8 text."
        )
    if b"\r" in data:
        data = re.sub(rb"\r+\n|\r", b"\n", data)
    return data.removesuffix(b"\x1a")


def _decoded(data: bytes, name: str, encoding: str | None) -> str:
    found = from_bytes(data, cp_isolation=[*_UNICODE, encoding or _WESTERN], threshold=1.0).best()
    remedy = f"save it as UTF-8, or name its code page with {option('encoding')}"
    if found is None:
        raise InputError(
            f"{name} is neither Unicode nor {encoding or _WESTERN}. To read it, {remedy}."
        )
    if found.encoding == _WESTERN and not encoding:
        warn(f"{name} is not UTF-8 and was read as Windows-1252. If a name looks wrong, {remedy}.")
    return str(found)
