"""Writing a file whole, or not at all."""

from __future__ import annotations

import os
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, BinaryIO

from pydesign._errors import SurveyError


def as_path(path: Any) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise SurveyError(f"path must be the name of a file, not {path!r:.60}.")
    return Path(os.path.expanduser(path))


@contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    """A new file, which takes the place of `path` only once it is complete."""
    target = Path(os.path.realpath(path))
    draft = target.parent / f".{uuid.uuid4().hex}.tmp"
    try:
        with draft.open("w+b") as file:
            if target.is_file():
                shutil.copymode(target, draft)
            yield file
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, target)
    except OSError as error:
        raise SurveyError(
            f"{str(path)!r} cannot be written ({error.strerror or error}). Check the folder, and "
            "that there is room. Any file already there is unchanged."
        ) from error
    finally:
        with suppress(OSError):
            draft.unlink()
