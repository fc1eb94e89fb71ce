"""From bytes to UTF-8 with Unix line ends."""

import codecs
import contextlib
import re

from mosaik_digmm.errors import InputError, warn
from mosaik_digmm.reader.options import option

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)


def to_utf8(data: bytes, name: str, encoding: str | None) -> bytes:
    marked = next((codec for mark, codec in _MARKS if data.startswith(mark)), None)
    codec = marked or _unmarked_utf16(data)
    encoding = encoding or _declared(data)
    if codec or not data.isascii():
        data = _decoded(data, name, codec, encoding).replace("\ufeff", "").encode()
    if b"\0" in data:
        line = data.count(b"\n", 0, data.index(b"\0")) + 1
        raise InputError(
            f"{name}, line {line} holds a zero byte: the file is damaged, or is not text. "
            "Save it again as UTF-8 text."
        )
    if b"\r" in data:
        data = re.sub(rb"\r+\n|\r", b"\n", data)
    return data.removesuffix(b"\x1a")


def _declared(data: bytes) -> str | None:
    """Return the code page that an XML document names, if it is a known one."""
    if found := re.match(rb"""\s*<\?xml[^>]*encoding=["']([\w-]+)""", data):
        with contextlib.suppress(LookupError, ValueError):
            "a".encode(found[1].decode())
            return found[1].decode()
    return None


def _unmarked_utf16(data: bytes) -> str | None:
    head = data[:2000]
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 4 > 4 * min(even, odd):
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def _decoded(data: bytes, name: str, marked: str | None, encoding: str | None) -> str:
    try:
        # One option serves several files, and a code page is all but never valid UTF-8.
        return data.decode(marked or "utf-8")
    except UnicodeDecodeError as error:
        at = error.start
    if encoding and not marked:
        try:
            return data.decode(encoding)
        except UnicodeError as error:
            at = getattr(error, "start", at)
    line = data.count(b"\n", 0, at) + 1
    page = "another code page" if encoding else "its code page"
    remedy = f"save it as UTF-8, or name {page} with {option('encoding')}"
    if not marked and not encoding and re.search(rb"[\x00-\x7f][\xc2-\xc5][\x80-\xbf][ -~]", data):
        raise InputError(
            f"{name}, line {line}: a byte is not UTF-8, although other text is. Retype the line, "
            f"or {remedy}."
        )
    # Western words have a few accents among plain letters; other scripts have runs of high bytes.
    if not (marked or encoding or re.search(rb"[\x80-\xff]{4}|[\x00\x81\x8d\x8f\x90\x9d]", data)):
        text = data.decode("cp1252")
        word = re.split(r"[\n\r,;\t]", text[max(0, at - 20) : at])[-1]
        word += re.split(r"[\n\r,;\t]", text[at : at + 20])[0]
        warn(
            f"{name} is not UTF-8 and was read as Windows-1252, which gives '{word}' in line "
            f"{line}. If that is wrong, {remedy}."
        )
        return text
    raise InputError(
        f"{name}, line {line}: the text is not in the encoding {marked or encoding or 'UTF-8'}. "
        f"To read it, {remedy}."
    )
