"""Write a file whole or not at all."""

import contextlib
import os
import re
import uuid
from collections.abc import Iterable
from pathlib import Path

from mosaik_digmm.errors import RunError


def write_atomic(path: str | os.PathLike[str], content: bytes | str | Iterable[bytes]) -> None:
    """Replace `path` by `content` (text as UTF-8), or leave it as it was and raise RunError."""
    path = Path(path)
    temporary = path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}.tmp")
    if isinstance(content, str):
        content = content.encode()
    blocks = [content] if isinstance(content, bytes) else content
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with temporary.open("wb") as file:
            file.writelines(blocks)
            file.flush()
            os.fsync(file.fileno())
        temporary.replace(path)
    except OSError as error:
        raise RunError(
            f"Could not write {path}: {error.strerror or error}. Any earlier file is unchanged. "
            "Free some space, close the file in other programs, or choose another folder."
        ) from error
    finally:
        with contextlib.suppress(OSError):
            temporary.unlink()


def meant_name(path: Path) -> str:
    """The file's name, or the one that it was to get if a kill cut `write_atomic` short."""
    return re.sub(r"^\.(.+)\.[0-9a-f]{8}\.tmp$", r"\1", path.name)
