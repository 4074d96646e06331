"""A sample in one Parquet file. docs/storage.md describes the format.

    the table's pages | payload | seal | Parquet's footer

Readers find the pages by their offsets and the footer from the end, so the bytes between the two
disturb nothing. The payload holds the design, which in the footer itself could pass readers'
limits. The seal is a mark and the SHA-256 of every other byte of the file.
"""

from __future__ import annotations

import hashlib
import json
import os
import zipfile
import zlib
from collections.abc import Iterator
from typing import Any, BinaryIO

import pandas as pd

from pydesign._errors import SurveyError, check_flag, format_label, import_extra
from pydesign._files import as_path, reading, replacing
from pydesign._spool import Content, spooled
from pydesign._types import FilePath
from pydesign.sample._confinement import confined, require_errors, without_unused_ids
from pydesign.sample._sample import Sample, attach, detach
from pydesign.storage._kinds import as_plain
from pydesign.storage._payload import BYTES_AT_ONCE, decode, encode
from pydesign.storage._table import to_arrow
from pydesign.storage.migrations._chain import VERSION, is_intact_without_seal, restored

KEY = b"pydesign"
_SEAL_MARK = b"pydesign sha256:"
_DIGEST_BYTES = 32
_SEAL_BYTES = len(_SEAL_MARK) + _DIGEST_BYTES
_KEEP_ALL = (
    "To keep everything, use svy.save(path, full=True). For a file to share, add replicates "
    "first, with svy.replicate, which give the errors without it."
)
_GO_BACK = "Go back to the file that svy.save wrote."


def _footer_start(file: BinaryIO) -> int:
    """A Parquet file ends with its footer, the footer's length, and four magic bytes."""
    end = file.seek(0, os.SEEK_END)
    file.seek(max(end - 8, 0))
    return max(end - 8 - int.from_bytes(file.read(4), "little"), 0)


def _pieces(file: BinaryIO, start: int, stop: int) -> Iterator[bytes]:
    file.seek(start)
    return (file.read(min(BYTES_AT_ONCE, stop - at)) for at in range(start, stop, BYTES_AT_ONCE))


def _digest(file: BinaryIO, stop: int, footer: bytes) -> bytes:
    """The checksum of the file's first `stop` bytes and its footer."""
    checksum = hashlib.sha256()
    for piece in _pieces(file, 0, stop):
        checksum.update(piece)
    checksum.update(footer)
    return checksum.digest()


def save(sample: Sample, path: FilePath, full: bool) -> None:
    target, data, record = as_path(path), detach(sample.data), sample.record
    if not check_flag("full", full):
        data = without_unused_ids(data, record, sample.position)
        record = require_errors(confined(record, sample.position), _KEEP_ALL)
    table, layout = to_arrow(data)
    content = {"record": as_plain(record), "position": sample.places, "table": layout}
    payload = encode(content)
    header = json.dumps({"version": VERSION, "bytes": len(payload)})
    table = table.replace_schema_metadata({**table.schema.metadata, KEY: header})
    with replacing(target) as file:
        import_extra("pyarrow.parquet", "io").write_table(table, file, write_page_checksum=True)
        start = file.seek(_footer_start(file))
        footer = file.read()
        file.seek(start)
        file.write(payload)
        file.write(_SEAL_MARK)
        stop = file.tell()
        digest = _digest(file, stop, footer)
        file.seek(stop)
        file.write(digest + footer)


def _is_sealed(file: BinaryIO, name: str) -> bool:
    """Whether the file has a seal. One that does not match is refused before anything is parsed."""
    start = _footer_start(file)
    file.seek(max(start - _SEAL_BYTES, 0))
    if file.read(len(_SEAL_MARK)) != _SEAL_MARK:
        return False
    digest, footer = file.read(_DIGEST_BYTES), file.read()
    if _digest(file, start - _DIGEST_BYTES, footer) != digest:
        raise SurveyError(f"{name} is damaged: its checksum does not match. {_GO_BACK}")
    return True


def _header(metadata: Any, name: str) -> dict[str, Any]:
    if KEY not in (metadata or {}):
        raise SurveyError(
            f"{name} is a Parquet file without a design. Read it with pandas.read_parquet, and "
            "call svy.declare."
        )
    header = json.loads(metadata[KEY])
    if header["version"] > VERSION:
        raise SurveyError(
            f"{name} has format version {header['version']}, and this pydesign reads up to "
            f"{VERSION}. Upgrade to a newer pydesign."
        )
    return header


def _payload(file: BinaryIO, header: dict[str, Any], sealed: bool, name: str) -> Content:
    end = _footer_start(file) - (_SEAL_BYTES if sealed else 0)
    payload = spooled("The design", _pieces(file, max(end - header["bytes"], 0), end))
    if not sealed and not is_intact_without_seal(payload, header):
        raise SurveyError(
            f"The design in {name} is damaged, or was lost when another program rewrote the file. "
            f"{_GO_BACK}"
        )
    return payload


def _read(file: BinaryIO, name: str) -> pd.DataFrame:
    sealed = _is_sealed(file, name)
    reader = import_extra("pyarrow.parquet", "io").ParquetFile(
        file, page_checksum_verification=True
    )
    header = _header(reader.metadata.metadata, name)
    payload = _payload(file, header, sealed, name)
    return attach(*restored(decode(payload), reader.read(), header["version"]))


def load(path: FilePath) -> pd.DataFrame:
    """Read a sample that `svy.save` wrote, with its whole design. Nothing in the file is run.

    Parameters
    ----------
    path : str or Path
        The file. One that is damaged, or has no design, is refused.

    Returns
    -------
    DataFrame
        The table as it was saved, with ``svy_weight`` carrying the design.

    Examples
    --------
    >>> design = pds.SurveyDesign(pds.Stage(size="P75", n=10))
    >>> pds.datasets.mu284().svy.select(design, rng=1).svy.save("towns.parquet")
    >>> pds.load("towns.parquet").svy.design == design
    True
    """
    source = as_path(path)
    name = format_label(str(source))
    damage = (import_extra("pyarrow", "io").ArrowException, zipfile.BadZipFile, zlib.error, OSError)
    with reading(source) as file:
        try:
            return _read(file, name)
        except SurveyError:
            raise
        except (*damage, LookupError, TypeError, ValueError) as error:
            # pyarrow reports bad content as an OSError too, but without the system's number.
            if getattr(error, "errno", None) is not None:
                raise
            raise SurveyError(
                f"{name} cannot be read as a saved sample: it is cut off, damaged or not Parquet "
                f"({error}). {_GO_BACK}"
            ) from error
