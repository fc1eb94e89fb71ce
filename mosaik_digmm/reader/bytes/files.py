"""From paths, folders, patterns and archives to the bytes of each file in them.

fsspec would bound no size, and of an archive within an archive it reads only the first file.
"""

import bz2
import glob
import gzip
import io
import lzma
import os
import re
import tarfile
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path, PurePosixPath
from typing import Any

from mosaik_digmm._plumbing.ownership import note_input
from mosaik_digmm.errors import InputError, did_you_mean, listing, warn
from mosaik_digmm.reader import limits

_DOCUMENTS = re.compile(
    r"(?i)(read.?me|licen[cs]e|copyright|disclaimer)(\.\w+)?"
    r"|.*\.(pdf|docx?|odt|rtf|pptx?|md|rst|html?|png|jpe?g|gif|svg|xsd|xsl|toml|ya?ml|ini|log|py"
    r"|ipynb|sh|bat|md5|sha256|bak|tmp|part|crdownload)"
)
# What systems and editors leave behind, and the station's history in each of the DWD's archives.
_SYSTEM_FILES = re.compile(
    r"(?i)(\.[^.]|~\$).*|__MACOSX|thumbs\.db|desktop\.ini|Metadaten_.*\.(txt|html)"
)
_COMPRESSIONS: dict[bytes, Any] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh\d1AY&SY": bz2.open,
    rb"\xfd7zXZ\0": lzma.open,
}
_OTHER_FORMATS = {
    rb"7z\xbc\xaf|Rar!\x1a|\x28\xb5\x2f\xfd": "packed as 7z, RAR or Zstandard. Unpack it",
    rb"(?s)PK.{28}mimetype": "an OpenDocument file. Save it as xlsx or CSV",
    rb"%PDF|\x89HDF|CDF[\x01\x02]|GRIB": "PDF, HDF, NetCDF or GRIB. Export the table as CSV",
}
_DAMAGE = (OSError, EOFError, zipfile.BadZipFile, tarfile.TarError, zlib.error, lzma.LZMAError)

File = tuple[str, bytes]  # its name, and its content


def files_in(path: Path) -> Iterator[File]:
    """Yield a stored file, or the files that are packed in it, in the order of their names."""
    note_input(path)
    unpacker = _Unpacker(str(path))
    try:
        limits.check_bytes(str(path), path.stat().st_size)
        with path.open("rb") as file:
            data = unpacker.read(file)
    except FileNotFoundError:
        hint = did_you_mean(path.name, (p.name for p in path.parent.glob("*"))) or "Check the path."
        raise InputError(f"There is no file {path}. {hint}") from None
    except OSError as error:
        raise InputError(f"Cannot open {path}: {error.strerror}. Check the path.") from None
    return unpacker.files(str(path), data)


def paths_in(source: str | os.PathLike[str]) -> tuple[list[Path], str | None]:
    """Return the paths, and the sheet in "book.xlsx#Sheet" unless the # is part of a name."""
    path = Path(source).expanduser()
    if not os.fspath(source):
        raise InputError("A path is empty. Name a file, a folder or a pattern.")
    if paths := _matches(path):
        return paths, None
    file, _, sheet = path.name.rpartition("#")
    if file and (paths := _matches(path.parent / file)):
        return paths, sheet
    if re.search(r"[*?]", str(path)):
        raise InputError(f"No file fits the pattern {path}. Check the folder and the spelling.")
    return [path], None


def _matches(path: Path) -> list[Path]:
    found = [path] if os.path.exists(path) else _fitting(path)  # noqa: PTH110 (never raises)
    paths = []
    for match in found:
        if match.is_dir():
            inside = [p.relative_to(match).as_posix() for p in match.rglob("*") if p.is_file()]
            paths += [match / name for name in _tables_among(inside, str(match))]
        else:
            paths.append(match)
    return list(dict.fromkeys(paths))


def _fitting(pattern: Path) -> list[Path]:
    # Brackets in the name of a folder that exists are no part of the pattern.
    root = next(filter(os.path.isdir, pattern.parents), Path(pattern.anchor))
    names = glob.glob(str(pattern.relative_to(root)), root_dir=root, recursive=True)  # noqa: PTH207
    return [root / name for name in sorted(names) if not _is_system_file(name)]


def _is_system_file(name: str) -> bool:
    return any(map(_SYSTEM_FILES.fullmatch, PurePosixPath(name).parts))


def _tables_among(names: list[str], holder: str) -> list[str]:
    """Leave out of a folder or an archive what is plainly no table, and sort the rest."""
    names = sorted(name for name in names if not _is_system_file(name))
    if len(names) == 1:
        return names
    others = [name for name in names if _DOCUMENTS.fullmatch(PurePosixPath(name).name)]
    if len(others) == len(names):
        held = f"only {listing(names, 8)}" if names else "no files"
        raise InputError(f"{holder} holds {held}. Name a table, or a folder or archive of tables.")
    if others:
        warn(f"{holder}: left out, as no tables: {listing(others, 8)}.")
    return [name for name in names if name not in others]


class _Unpacker:
    """Unpacks one stored file in memory, and counts the bytes of all levels against one limit."""

    def __init__(self, stored: str) -> None:
        self.stored = stored
        self.size = 0

    def read(self, file: Any) -> bytes:
        """Read in pieces: pipes and packed files do not tell their size beforehand."""
        buffer = io.BytesIO()
        while piece := file.read(1 << 22):
            buffer.write(piece)
            self._count(len(piece))
        return buffer.getvalue()

    def _count(self, size: int) -> None:
        self.size += size
        limits.check_bytes(self.stored, self.size)

    def files(self, name: str, data: bytes, depth: int = 0) -> Iterator[File]:
        for start, what in _OTHER_FORMATS.items():
            if re.match(start, data):
                raise InputError(f"{name} is {what}.")
        try:
            members = self._members(name, data)
        except _DAMAGE as error:
            raise InputError(f"{name} is damaged ({error}). Download or save it again.") from None
        except RuntimeError:
            raise InputError(f"{name} needs a password or another program. Unpack it.") from None
        if not members:
            yield name, data
        elif depth == limits.MAX_PACKINGS:
            raise InputError(f"{name} is packed more than {depth} times over. Unpack it first.")
        for member, content in members:
            inner = f"{name}/{member.removeprefix('./')}" if len(members) > 1 else name
            yield from self.files(inner, content, depth + 1)

    def _members(self, name: str, data: bytes) -> list[File]:
        """Return what is packed in `data`, if anything."""
        stream = io.BytesIO(data)
        for start, opened in _COMPRESSIONS.items():
            if re.match(start, data):
                return [("", self.read(opened(stream)))]
        if data.startswith((b"PK\x03\x04", b"PK\x05\x06")):
            with zipfile.ZipFile(stream) as zipped:
                entries = [entry for entry in zipped.infolist() if not entry.is_dir()]
                self._count(sum(entry.file_size for entry in entries))
                if "[Content_Types].xml" in zipped.namelist():
                    return []  # a workbook
                kept = set(_tables_among([entry.filename for entry in entries], name))
                return sorted((e.filename, zipped.read(e)) for e in entries if e.filename in kept)
        if data[257:263] in (b"ustar\0", b"ustar "):
            with tarfile.open(fileobj=stream, mode="r:") as tarred:
                files = [entry for entry in tarred if entry.isfile()]
                self._count(sum(entry.size for entry in files if entry.issparse()))
                kept = set(_tables_among([entry.name for entry in files], name))
                opened_files = [(e.name, tarred.extractfile(e)) for e in files if e.name in kept]
                return sorted((member, file.read()) for member, file in opened_files if file)
        return []
