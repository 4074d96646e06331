"""Data that may be too large for memory, and is then mapped from a temporary file.

The file has no name, so that nobody else can open it. The system frees it when the last map of it
goes or the process ends, however that happens.
"""

from __future__ import annotations

import mmap
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from typing import IO, Any, Self

import numpy as np

from pydesign._arrays import Array, slices
from pydesign._errors import SurveyError, format_label
from pydesign._limits import BLOCK_CELLS, TABLE_CELLS

MOST_BYTES_IN_MEMORY = 8 * 4 * TABLE_CELLS

Content = Any  # bytes, or a map of them


def is_large(size: int) -> bool:
    """Whether so many bytes go to disk."""
    return size > MOST_BYTES_IN_MEMORY


class Spool:
    """Takes bytes a piece at a time, and gives them back as one. `what` is for messages."""

    def __init__(self, what: str) -> None:
        self._what = what
        self.file: IO[bytes] = tempfile.SpooledTemporaryFile(MOST_BYTES_IN_MEMORY)  # noqa: SIM115

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        with suppress(OSError):  # a full disk fails once more, on what is left to write
            self.file.close()

    @contextmanager
    def writing(self) -> Iterator[IO[bytes]]:
        try:
            yield self.file
        except OSError as error:
            raise SurveyError(
                f"{self._what} cannot be written to a temporary file in "
                f"{format_label(tempfile.tempdir)} ({error.strerror or error}). Make room there, "
                "or set TMPDIR to a folder on another disk before starting Python."
            ) from error

    def content(self) -> Content:
        with self.writing() as file:
            file.flush()
            if is_large(file.tell()):
                return mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
            file.seek(0)
            return file.read()


def spooled(what: str, pieces: Iterable[Any]) -> Content:
    """The bytes of these pieces, end to end."""
    with Spool(what) as spool:
        for piece in pieces:
            with spool.writing() as file:
                file.write(piece)
        return spool.content()


def stacked_replicates(blocks: Iterable[Array], width: int, dtype: Any = float) -> Array:
    """Blocks of replicate weights, one below another. The result cannot be written to."""
    height = max(BLOCK_CELLS // width, 1)
    pieces = (
        np.ascontiguousarray(block[rows], dtype).data
        for block in blocks
        for rows in slices(len(block), height)
    )
    return np.frombuffer(spooled("The replicate weights", pieces), dtype).reshape(-1, width)
