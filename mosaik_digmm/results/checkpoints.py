"""The parts of a run's record, kept as it goes so that it can be resumed."""

import contextlib
import json
import os
import re
from collections.abc import Sequence
from pathlib import Path

from mosaik_digmm._plumbing.archive import read_archive, write_archive
from mosaik_digmm._plumbing.atomic import meant_name
from mosaik_digmm._plumbing.folder import refuse_earlier_results
from mosaik_digmm.errors import InputError, warn
from mosaik_digmm.results.record import Record
from mosaik_digmm.results.tables import RESULT_FILES

# Version 1 has the same layout, but knew only hourly steps.
_FORMAT, _VERSION = "mosaik-digmm checkpoint", 2


class Checkpoints:
    """Parts of the record, each written after the MPs' states for its end.

    A part is one sealed file, so the newest whole part always has its states beside it.
    With no folder, the parts are only kept in memory. Each part holds the `warnings` so far.
    An earlier release gave the same run one of the `earlier_fingerprints`.
    """

    def __init__(
        self,
        out: Path | None,
        fingerprint: str,
        earlier_fingerprints: Sequence[str] = (),
        *,
        resume: bool = False,
        overwrite: bool = False,
    ) -> None:
        self.parts: list[Record] = []
        self.warnings: list[str] = []
        self.folder = None if out is None else out.resolve() / "checkpoint"
        self._fingerprint, self._earlier_fingerprints = fingerprint, earlier_fingerprints
        if out is None or self.folder is None:
            if resume:
                raise InputError("Resuming needs the folder of the run. Give out.")
            return
        saved = sorted(filter(_is_checkpoint, self.folder.glob("part-*")))
        if saved and not (resume or overwrite):
            raise InputError(
                f"{out} holds an unfinished run. Go on with --resume, start again with "
                "--overwrite, or choose another folder with --out."
            )
        if resume and saved:
            for path in saved:
                self._load(path)
            for message in self.warnings:
                warn(message)
        else:
            finished = resume and _fingerprint_of_results(out) == fingerprint
            if not (overwrite or finished):
                refuse_earlier_results(out, RESULT_FILES)
            self.discard()

    def _load(self, path: Path) -> None:
        header, part = read_archive(path, _FORMAT, _VERSION)
        if header["fingerprint"] not in (self._fingerprint, *self._earlier_fingerprints):
            raise InputError(
                f"{path} is from another command, or other data, sites or settings. Resume with "
                "the same ones, or start again with --overwrite."
            )
        if header["first_row"] != self.steps_done:
            raise InputError(f"A part before {path} is missing. Start again with --overwrite.")
        self.parts.append(part)
        self.warnings = header.get("warnings", [])

    @property
    def steps_done(self) -> int:
        return sum(len(part["degraded"]) for part in self.parts)

    def state_prefix(self, process: int = 0) -> str | None:
        return None if self.folder is None else str(self.folder / f"state{process}")

    def state_path(self, step: int, process: int = 0) -> str:
        return f"{self.state_prefix(process)}-{step}.digmm"

    def commit(self, part: Record, step: int) -> None:
        """Add a part whose states have been saved at the scheme's `step`."""
        if self.folder:
            header = {"format": _FORMAT, "version": _VERSION, "fingerprint": self._fingerprint}
            header |= {"first_row": self.steps_done, "warnings": self.warnings}
            write_archive(self.folder / f"part-{self.steps_done:08d}.digmm", header, part)
            for path in filter(_is_checkpoint, self.folder.glob("state*")):
                if int(path.stem.rpartition("-")[2]) < step:
                    path.unlink()
        self.parts.append(part)

    def discard(self) -> None:
        """Remove the checkpoints in one rename, unless a user has put other files among them."""
        if self.folder and self.folder.is_dir():
            doomed = self.folder.with_name(".discarded")
            _remove_checkpoints(doomed)
            all_ours = all(map(_is_checkpoint, self.folder.iterdir()))
            if all_ours and not self.folder.is_symlink() and not os.path.lexists(doomed):
                _remove_checkpoints(self.folder.rename(doomed))
            else:
                _remove_checkpoints(self.folder)


def _is_checkpoint(path: Path) -> bool:
    return bool(re.fullmatch(r"(part-\d{8}|state\d+-\d+)\.digmm", meant_name(path)))


def _remove_checkpoints(folder: Path) -> None:
    for path in sorted(filter(_is_checkpoint, folder.glob("*"))):
        path.unlink()
    with contextlib.suppress(OSError):  # it holds other files
        folder.rmdir()


def _fingerprint_of_results(out: Path) -> str | None:
    try:
        return json.loads((out / "summary.json").read_text(encoding="utf-8"))["fingerprint"]
    except (OSError, ValueError, KeyError, TypeError):
        return None
