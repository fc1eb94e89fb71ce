"""From paths, folders, patterns and archives to the bytes of each file in them."""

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
from dataclasses import dataclass
from pathlib import Path, PurePosixPath

from mosaik_digmm._plumbing.ownership import note_input
from mosaik_digmm.errors import InputError, did_you_mean, listing, warn
from mosaik_digmm.reader import limits
from mosaik_digmm.reader.names import vocabulary

_OTHER_SUFFIXES = vocabulary(
    "pdf doc docx odt rtf ppt pptx md rst htm html png jpg jpeg gif svg xsd xsl toml yaml yml ini "
    "log py ipynb sh bat md5 sha256 bak tmp part crdownload"
)
_NOTES = re.compile(r"(?i)(read.?me|licen[cs]e|copyright|disclaimer)(\.\w+)?")
# What systems and editors leave behind, and the station's history in each of the DWD's archives.
_SYSTEM_FILES = re.compile(
    r"(?i)(\.[^.]|~\$).*|__MACOSX|thumbs\.db|desktop\.ini|Metadaten_.*\.(txt|html)"
)
_DAMAGE = (OSError, EOFError, RuntimeError, zipfile.BadZipFile, tarfile.TarError, zlib.error)


@dataclass(frozen=True)
class File:
    name: str
    data: bytes
    sheet: str | None = None


def files_in(source: str | os.PathLike[str]) -> Iterator[File]:
    """Yield the files that `source` stands for, unpacked, in the order of their names."""
    paths, sheet = paths_in(source)
    for path in paths:
        for name, data in _Unpacker(str(path)).files(str(path), _stored_bytes(path)):
            yield File(name, data, sheet)


def read_bytes(path: Path) -> bytes:
    """Return the bytes of one file, which may be packed."""
    if path.is_dir():
        raise InputError(f"{path} is a folder. Name a file in it.")
    files = list(_Unpacker(str(path)).files(str(path), _stored_bytes(path)))
    if len(files) > 1:
        raise InputError(f"{path} holds {len(files)} files. Unpack it and name one.")
    return files[0][1]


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
    root = next((p for p in pattern.parents if os.path.isdir(p)), None)  # noqa: PTH112
    if root is None:
        return []
    names = glob.glob(str(pattern.relative_to(root)), root_dir=root, recursive=True)  # noqa: PTH207
    return [root / name for name in sorted(names) if not _is_system_file(name)]


def _is_system_file(name: str) -> bool:
    return any(map(_SYSTEM_FILES.fullmatch, PurePosixPath(name).parts))


def _tables_among(names: list[str], holder: str) -> list[str]:
    """Leave out of a folder or an archive what is plainly no table."""
    names = sorted(name for name in names if not _is_system_file(name))
    others = [
        name
        for name, path in zip(names, map(PurePosixPath, names), strict=True)
        if path.suffix[1:].lower() in _OTHER_SUFFIXES or _NOTES.fullmatch(path.name)
    ]
    if len(names) == 1:
        return names
    if len(others) == len(names):
        held = f"only {listing(names, 8)}" if names else "no files"
        raise InputError(f"{holder} holds {held}. Name a table, or a folder or archive of tables.")
    if others:
        warn(f"{holder}: left out, as no tables: {listing(others, 8)}.")
    return [name for name in names if name not in others]


def _stored_bytes(path: Path) -> bytes:
    note_input(path)
    try:
        limits.check_bytes(str(path), path.stat().st_size)
        with path.open("rb") as file:
            return _Unpacker(str(path)).read(file)
    except FileNotFoundError:
        hint = did_you_mean(path.name, (p.name for p in path.parent.glob("*"))) or "Check the path."
        raise InputError(f"There is no file {path}. {hint}") from None
    except OSError as error:
        raise InputError(f"Cannot open {path}: {error.strerror}. Check the path.") from None


@dataclass
class _Unpacker:
    """Unpacks one stored file in memory, and counts the bytes of all levels against one limit."""

    stored: str
    size: int = 0

    def read(self, file: io.BufferedIOBase) -> bytes:
        """Read in pieces: pipes and packed files do not tell their size beforehand."""
        buffer = io.BytesIO()
        while piece := file.read(1 << 22):
            buffer.write(piece)
            self._count(len(piece))
        return buffer.getvalue()

    def _count(self, size: int) -> None:
        self.size += size
        limits.check_bytes(self.stored, self.size)

    def files(self, name: str, data: bytes, depth: int = 0) -> Iterator[tuple[str, bytes]]:
        try:
            members = self._members(name, data)
        except (*_DAMAGE, lzma.LZMAError) as error:
            raise InputError(f"{name} is damaged ({error}). Download or save it again.") from None
        if members is None:
            yield name, data
            return
        if depth == limits.MAX_PACKINGS:
            raise InputError(f"{name} is packed more than {depth} times over. Unpack it first.")
        for member, content in members:
            inner = f"{name}/{member}" if len(members) > 1 else name
            yield from self.files(inner, content, depth + 1)

    def _members(self, name: str, data: bytes) -> list[tuple[str, bytes]] | None:
        """Return what is packed in `data`, or None if it is not packed."""
        stream = io.BytesIO(data)
        if data.startswith(b"\x1f\x8b"):
            return [("", self.read(gzip.GzipFile(fileobj=stream)))]
        if re.match(rb"BZh\d1AY&SY", data):
            return [("", self.read(bz2.BZ2File(stream)))]
        if data.startswith(b"\xfd7zXZ\0"):
            return [("", self.read(lzma.LZMAFile(stream)))]
        if data.startswith((b"PK\x03\x04", b"PK\x05\x06")):
            return self._zipped(name, stream)
        if data[257:263] in (b"ustar\0", b"ustar "):
            return self._tarred(name, stream)
        if data.startswith((b"7z\xbc\xaf", b"Rar!\x1a", b"\x28\xb5\x2f\xfd")):
            raise InputError(f"{name} is packed as 7z, RAR or Zstandard. Unpack it, or use zip.")
        return None

    def _zipped(self, name: str, stream: io.BytesIO) -> list[tuple[str, bytes]] | None:
        with zipfile.ZipFile(stream) as archive:
            entries = [entry for entry in archive.infolist() if not entry.is_dir()]
            self._count(sum(entry.file_size for entry in entries))
            names = [entry.filename for entry in entries]
            if "[Content_Types].xml" in names:
                return None  # a workbook
            if {"mimetype", "content.xml"} <= set(names):
                raise InputError(f"{name} is an OpenDocument file. Save it as xlsx or CSV.")
            if any(entry.flag_bits & 1 for entry in entries):
                raise InputError(f"{name} needs a password. Unpack it first.")
            kept = set(_tables_among(names, name))
            entries.sort(key=lambda entry: entry.filename)
            return [(e.filename, archive.read(e)) for e in entries if e.filename in kept]

    def _tarred(self, name: str, stream: io.BytesIO) -> list[tuple[str, bytes]]:
        with tarfile.open(fileobj=stream, mode="r:") as archive:
            entries = sorted(filter(tarfile.TarInfo.isfile, archive), key=lambda entry: entry.name)
            self._count(sum(entry.size for entry in entries if entry.issparse()))
            kept = set(_tables_among([entry.name for entry in entries], name))
            return [
                (entry.name.removeprefix("./"), file.read())
                for entry in entries
                if entry.name in kept and (file := archive.extractfile(entry))
            ]
