"""A command's folder, in which the results arrive whole and replace nothing of the user's."""

import contextlib
import os
from collections.abc import Collection, Iterator
from pathlib import Path

from mosaik_digmm._plumbing.atomic import meant_name
from mosaik_digmm._plumbing.ownership import entry, is_input, is_listed, read_list, write_list
from mosaik_digmm.errors import InputError, RunError

_STAGE_NAME = ".incomplete"


def refuse_overwriting(
    folder: Path, names: Collection[str], overwrite: bool, inputs: Collection[str] = ()
) -> None:
    """Refuse to write the files `names` over a user's, or unasked over an earlier run's."""
    refuse_users_files(folder, names, inputs)
    if not overwrite:
        refuse_earlier_results(folder, names)


def refuse_users_files(folder: Path, names: Collection[str], inputs: Collection[str]) -> None:
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file. Give a folder for the results.")
    entries = read_list(folder)
    for path in (folder / name for name in names):
        _refuse_input(path, inputs)
        if os.path.lexists(path) and not is_listed(path, entries):
            raise InputError(
                f"{path} was not written by digmm, or has been changed since, and the results "
                "would replace it. Move it away, or choose another folder with --out."
            )


def refuse_earlier_results(folder: Path, names: Collection[str]) -> None:
    entries = read_list(folder)
    for name in names:
        if is_listed(folder / name, entries):
            raise InputError(
                f"{folder} holds an earlier run's {name}. Choose another folder with --out, or "
                "replace it with --overwrite."
            )


def _refuse_input(path: Path, inputs: Collection[str]) -> None:
    if is_input(path, inputs):
        raise InputError(
            f"{path} is an input, and the results would replace it. Choose another folder with "
            "--out."
        )


@contextlib.contextmanager
def staged(folder: Path, names: Collection[str], inputs: Collection[str] = ()) -> Iterator[Path]:
    """Yield a place to write some of the files `names` to, which then take their places in turn.

    An earlier run's files with the other names are removed, unless they are among the `inputs`.
    """
    stage = folder / _STAGE_NAME
    if stage.is_symlink() or stage.is_file():
        raise InputError(f"{stage} is where results are put together. Move it away.")
    for name in names:
        _refuse_input(stage / name, inputs)
    try:
        _clear(stage, names)  # of what a killed run left
        yield stage
        _publish(stage, folder, names, inputs)
    except OSError as error:
        raise RunError(
            f"Could not replace {error.filename}: {error.strerror}. Close it in other programs."
        ) from None
    finally:
        with contextlib.suppress(OSError):
            _clear(stage, names)
            stage.rmdir()


def _clear(stage: Path, names: Collection[str]) -> None:
    for path in list(stage.glob("*")):
        if meant_name(path) in names:
            path.unlink()


def _publish(stage: Path, folder: Path, names: Collection[str], inputs: Collection[str]) -> None:
    new = {name: entry(stage / name) for name in names if (stage / name).exists()}
    refuse_users_files(folder, new, inputs)  # one may have come during the run
    earlier, gone = read_list(folder), set(new)
    write_list(folder, earlier | set(new.values()))  # after a kill, both runs' files are known
    for name in names:
        if name in new:
            (stage / name).replace(folder / name)
        elif is_listed(folder / name, earlier) and not is_input(folder / name, inputs):
            (folder / name).unlink()
            gone.add(name)
    kept = {line for line in earlier if line.partition("  ")[2] not in gone}
    write_list(folder, kept | set(new.values()))
