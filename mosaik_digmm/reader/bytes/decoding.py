"""From bytes to UTF-8 with Unix line ends.

charset_normalizer refused 6 of 1,500 tables in Windows-1252, and took some Cyrillic ones for it.
"""

import contextlib
import re

from mosaik_digmm.errors import InputError, warn
from mosaik_digmm.reader.options import option

_STARTS = {
    rb"\xff\xfe\0\0|\0\0\xfe\xff": "utf-32",
    rb"\xff\xfe|\xfe\xff": "utf-16",
    rb"\0[^\0]\0": "utf-16-be",
    rb"[^\0]\0": "utf-16-le",
}
# Western words have a few accents among plain letters. Other scripts have runs, and UTF-8 pairs.
_NOT_WESTERN = re.compile(rb"[\x80-\xff]{4}|[\xc2-\xc5](?<![\x80-\xff].)[\x80-\xbf][ -~]")
_DECLARED = re.compile(rb"""\s*<\?xml[^>]*encoding=["']([\w-]+)""")


def to_utf8(data: bytes, name: str, encoding: str | None) -> bytes:
    unicode = next((codec for start, codec in _STARTS.items() if re.match(start, data)), "utf-8")
    if unicode != "utf-8" or not data.isascii():
        try:
            # One `encoding` serves several files, and a code page is all but never valid UTF-8.
            text = data.decode(unicode)
        except UnicodeDecodeError as error:
            text = _from_code_page(data, name, encoding, error.start)
        data = text.replace("\ufeff", "").encode()
    if b"\0" in data:
        line = data.count(b"\n", 0, data.index(b"\0")) + 1
        raise InputError(
            f"{name}, line {line} holds a zero byte: the file is damaged, or is not text. "
            "Save it again as UTF-8 text."
        )
    if b"\r" in data:
        data = re.sub(rb"\r+\n|\r", b"\n", data)
    return data.removesuffix(b"\x1a")


def _from_code_page(data: bytes, name: str, encoding: str | None, at: int) -> str:
    """`at` is the first byte that is not Unicode."""
    line = data.count(b"\n", 0, at) + 1
    remedy = f"save it as UTF-8, or name its code page with {option('encoding')}"
    if not encoding and (declared := _DECLARED.match(data)):
        encoding = declared[1].decode()
    with contextlib.suppress(UnicodeError, LookupError):
        if encoding:
            return data.decode(encoding)
        if b"\0" not in data and not _NOT_WESTERN.search(data):
            text = data.decode("cp1252")
            before = re.split(r"[\n\r,;\t]", text[max(0, at - 20) : at])[-1]
            after = re.split(r"[\n\r,;\t]", text[at : at + 20])[0]
            warn(
                f"{name} is not UTF-8 and was read as Windows-1252, which gives '{before}{after}' "
                f"in line {line}. If that is wrong, {remedy}."
            )
            return text
    raise InputError(
        f"{name}, line {line}: a byte is not {encoding or 'UTF-8'}. To read the file, {remedy}."
    )
