"""Reading and writing files. A file is written whole or not at all, and every failure says why."""

from __future__ import annotations

import errno
import os
import shutil
import stat
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, BinaryIO

from pydesign._errors import SurveyError

_NO_FOLDER = "Its folder does not exist: create it, or check the path."
_NO_ROOM = "Make room, or choose another disk."
_WRITING_REMEDIES = {
    errno.ENOENT: _NO_FOLDER,
    errno.ENOTDIR: _NO_FOLDER,
    errno.EACCES: "Choose a folder that you may write in, and close any program that has it open.",
    errno.EROFS: "Choose another disk.",
    errno.ENOSPC: _NO_ROOM,
    errno.EDQUOT: _NO_ROOM,
    errno.EFBIG: "Choose another disk, or raise the limit on the size of a file.",
    errno.ENAMETOOLONG: "Choose a shorter name.",
}


def as_path(path: Any) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise SurveyError(f"path must be the name of a file, not {path!r:.60}.")
    name = os.fsdecode(path)
    try:
        usable = b"\0" not in os.fsencode(name)
    except UnicodeError:
        usable = False
    if not usable:
        raise SurveyError(
            f"The path {name!a} has a character that no file's name can have. Remove it."
        )
    if not name or name.endswith(("/", os.sep)):
        raise SurveyError(f"The path {name!r} does not end in the name of a file. Add one.")
    return Path(os.path.expanduser(name))


def _require_ordinary(path: Path, mode: int) -> None:
    """Reading a pipe could wait for ever, and replacing a pipe or a device would destroy it."""
    if not stat.S_ISREG(mode):
        kind = "a folder" if stat.S_ISDIR(mode) else "a pipe, a socket or a device"
        raise SurveyError(f"{str(path)!r} is {kind}. Pass the name of an ordinary file.")


def _check_replaceable(path: Path) -> bool:
    """Whether there is a file to replace. A rename would ignore its permissions, so we ask."""
    try:
        mode = path.stat().st_mode
    except FileNotFoundError:
        return False
    _require_ordinary(path, mode)
    effective = os.access in os.supports_effective_ids
    if not mode & 0o222 or not os.access(path, os.W_OK, effective_ids=effective):
        raise SurveyError(
            f"{str(path)!r} is read-only, and is unchanged. Choose another name, or get "
            "permission to write to it."
        )
    return True


@contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    """A new file, which takes the place of `path` only once it is complete."""
    draft = None
    try:
        exists = _check_replaceable(path)
        target = Path(os.path.realpath(path))  # a link stays a link
        draft = target.parent / f".{uuid.uuid4().hex}.tmp"
        with draft.open("w+b") as file:
            if exists:
                shutil.copymode(target, draft)
            yield file
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, target)
    except OSError as error:
        remedy = _WRITING_REMEDIES.get(error.errno or 0, "Check the path and the disk.")
        raise SurveyError(
            f"{str(path)!r} cannot be written ({error.strerror or error}). {remedy} Any file "
            "already there is unchanged."
        ) from error
    finally:
        if draft is not None:
            with suppress(OSError):
                draft.unlink()


@contextmanager
def reading(path: Path) -> Iterator[BinaryIO]:
    """An ordinary file, open for reading."""
    try:
        _require_ordinary(path, path.stat().st_mode)
        with path.open("rb") as file:
            yield file
    except (FileNotFoundError, NotADirectoryError):
        raise SurveyError(f"There is no file {str(path)!r}. Check the path.") from None
    except OSError as error:
        remedy = "Check the path and the disk."
        if isinstance(error, PermissionError):
            remedy = "Get permission to read it and its folder."
        raise SurveyError(
            f"{str(path)!r} cannot be read ({error.strerror or error}). {remedy}"
        ) from error
