"""Opening a user's file, and replacing one without ever leaving half of it."""

import os
import secrets
import stat
from collections.abc import Iterator
from contextlib import contextmanager
from io import BufferedReader
from pathlib import Path
from typing import BinaryIO

from ...dsp.errors import InputError

PathLike = str | os.PathLike[str]
FORMAT_VERSION = 1  # of the waveform, capture and constellation files that we write


def file_size(path: Path) -> int:
    """Return the size of an ordinary file that is not empty; refuse anything else."""
    try:
        status = path.stat()
    except (FileNotFoundError, NotADirectoryError):
        raise InputError(f"{path}: there is no such file. Check the name and folder.") from None
    except (OSError, ValueError) as error:
        raise _unreadable(path, error) from error
    if stat.S_ISDIR(status.st_mode):
        raise InputError(f"{path} is a folder. Name a file in it.")
    if not stat.S_ISREG(status.st_mode):
        raise InputError(f"{path} is a pipe or a device. Save its data to a file and name that.")
    if not status.st_size:
        raise InputError(f"{path} is empty. Save or copy it again.")
    return status.st_size


@contextmanager
def reading(path: Path) -> Iterator[BufferedReader]:
    """Open a file to read bytes, reporting the system's refusals as bad input."""
    file_size(path)
    try:
        with path.open("rb") as file:
            yield file
    except OSError as error:
        raise _unreadable(path, error) from error


def _unreadable(path: Path, error: Exception) -> InputError:
    cause = getattr(error, "strerror", None) or error
    return InputError(f"{path} cannot be read: {cause}. Check its name and permissions.")


@contextmanager
def atomic_write(path: PathLike) -> Iterator[BinaryIO]:
    """Yield a binary file that takes the place of `path` only if the block ends normally.

    Missing folders are made, a link is written through, and an old file's permissions are kept.
    """
    target = Path(os.path.realpath(path))
    draft = target.parent / f".{target.name[:40]}.{secrets.token_hex(4)}.part"
    try:
        if target.exists() and not target.is_file():
            raise InputError(f"{path} is a folder or a device. Name a file to write.")
        target.parent.mkdir(parents=True, exist_ok=True)
        file = draft.open("xb")
        try:
            with file:
                yield file
                file.flush()
                os.fsync(file.fileno())
            if target.exists():
                draft.chmod(stat.S_IMODE(target.stat().st_mode))
            draft.replace(target)
        finally:
            draft.unlink(missing_ok=True)
    except OSError as error:
        raise InputError(
            f"{path} cannot be written: {error.strerror or error}. Nothing was replaced. "
            "Check the folder, its permissions and the free space."
        ) from error


def write_text(path: PathLike, text: str) -> None:
    """Replace a file with UTF-8 text, atomically."""
    with atomic_write(path) as file:
        file.write(text.encode("utf-8", "replace"))


def check_version(path: PathLike, version: object, newest: int) -> None:
    """Refuse a file of ours whose format is newer than this release knows."""
    if isinstance(version, bool) or not isinstance(version, int | float) or not version >= 1:
        raise InputError(
            f"{path}: the format version is {version!r:.40}. It must be a number, such as {newest}."
        )
    if version > newest:
        raise InputError(
            f"{path} has format version {version}, and this ampbench reads up to {newest}. "
            "Upgrade ampbench."
        )
