"""From a path to UTF-8 with Unix line ends."""

import codecs
import gzip
import io
import re
import zipfile
import zlib
from pathlib import Path

from mosaik_digmm.data import _limits
from mosaik_digmm.data._messages import listing, option, warn
from mosaik_digmm.errors import InputError, did_you_mean

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)


def read_bytes(path: Path) -> bytes:
    """Return a file's bytes, unpacked if it is gzip or a zip archive of one file."""
    try:
        if path.is_dir():
            raise InputError(f"{path} is a folder. Name a file in it.")
        _limits.check_bytes(str(path), path.stat().st_size)
        with path.open("rb") as file:
            data = _bounded(file, path)
    except FileNotFoundError:
        hint = did_you_mean(path.name, (p.name for p in path.parent.glob("*"))) or "Check the path."
        raise InputError(f"There is no file {path}. {hint}") from None
    except OSError as error:
        raise InputError(f"Cannot open {path}: {error.strerror}. Check the path.") from None
    try:
        return _unpacked(data, path)
    except (OSError, EOFError, RuntimeError, zipfile.BadZipFile, zlib.error) as error:
        raise InputError(f"{path} is damaged ({error}). Download or save it again.") from None


def _unpacked(data: bytes, path: Path) -> bytes:
    if data.startswith(b"\x1f\x8b"):
        return _bounded(gzip.GzipFile(fileobj=io.BytesIO(data)), path)
    if not data.startswith(b"PK\x03\x04"):
        return data
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        _limits.check_bytes(str(path), sum(member.file_size for member in archive.infolist()))
        names = [n for n in archive.namelist() if not n.endswith("/") and "__MACOSX" not in n]
        if "[Content_Types].xml" in names:
            return data  # a workbook
        if len(names) != 1:
            raise InputError(f"{path} holds {listing(names, 8)}. Unpack it and name one table.")
        return archive.read(names[0])


def _bounded(file: io.BufferedIOBase, path: Path) -> bytes:
    """Read in pieces: pipes and packed files do not tell their size beforehand."""
    buffer = io.BytesIO()
    while piece := file.read(1 << 22):
        buffer.write(piece)
        _limits.check_bytes(str(path), buffer.tell())
    return buffer.getvalue()


def to_utf8(data: bytes, name: str, encoding: str | None) -> bytes:
    marked = next((codec for mark, codec in _MARKS if data.startswith(mark)), None)
    codec = marked or _unmarked_utf16(data)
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
    remedy = f"save it as UTF-8, or name its code page with {option('encoding')}"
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
