"""A sample in one Parquet file. docs/storage.md describes the format."""

from __future__ import annotations

import hashlib
import io
import json
import os
import zipfile
from pathlib import Path
from typing import Any, BinaryIO

import pandas as pd

from pydesign._errors import SurveyError, optional, show, some
from pydesign._files import as_path, replacing
from pydesign.sample._sample import Sample, attach, detach
from pydesign.storage._codec import decode, encode

VERSION = 1
_KEY = b"pydesign"


def _seek_footer(file: BinaryIO) -> int:
    """A Parquet file ends with its footer, the footer's length, and four magic bytes."""
    file.seek(-8, os.SEEK_END)
    return file.seek(-8 - int.from_bytes(file.read(4), "little"), os.SEEK_END)


def _arrow_table(data: pd.DataFrame) -> Any:
    arrow = optional("pyarrow", "io")
    names = pd.Index([str(label) for label in data.columns])
    if names.has_duplicates:
        raise SurveyError(
            f"Columns named {some(names[names.duplicated()])} occur twice. Rename them to save."
        )
    plain = detach(data).set_axis(names, axis=1)
    for place, dtype in enumerate(plain.dtypes):
        # Parquet cannot hold a dictionary of these, so other readers get them as text.
        if isinstance(getattr(dtype, "categories", None), pd.IntervalIndex | pd.PeriodIndex):
            plain.isetitem(place, plain.iloc[:, place].cat.rename_categories(str))
    try:
        table = arrow.Table.from_pandas(plain)
        optional("pyarrow.parquet", "io").write_table(table.slice(0, 1), io.BytesIO())
        return table
    except (arrow.ArrowException, TypeError, ValueError, OverflowError) as error:
        raise SurveyError(
            f"The table cannot be written as Parquet: {' '.join(map(str, error.args))}. Give that "
            "column or index one plain type, as with astype(str)."
        ) from None


def save(sample: Sample, path: Any) -> None:
    target, table = as_path(path), _arrow_table(sample.data)
    labels = sample.data.columns
    # Parquet keeps only text categories as categories, and not the unused ones.
    categories = [
        (place, column.cat.codes.to_numpy(), list(column.cat.categories), column.cat.ordered)
        for place, (_, column) in enumerate(sample.data.items())
        if isinstance(column.dtype, pd.CategoricalDtype)
    ]
    content = {"record": sample.record, "position": sample.position, "categories": categories}
    payload = encode(content | {"columns": list(labels), "column_names": list(labels.names)})
    header = {
        "version": VERSION,
        "bytes": len(payload),
        "sha256": hashlib.sha256(payload).hexdigest(),
    }
    table = table.replace_schema_metadata({**table.schema.metadata, _KEY: json.dumps(header)})
    with replacing(target) as file:
        optional("pyarrow.parquet", "io").write_table(table, file, write_page_checksum=True)
        # Readers find the rows by their offsets and the footer from the end, so bytes between
        # the two disturb nothing. In the footer itself, a large record would pass their limits.
        start = _seek_footer(file)
        footer = file.read()
        file.seek(start)
        file.write(payload)
        file.write(footer)


def _payload(file: BinaryIO, metadata: Any, name: str) -> bytes:
    if _KEY not in (metadata or {}):
        raise SurveyError(
            f"{name} is a Parquet file without a design. Read it with pandas.read_parquet, and "
            "call svy.declare."
        )
    header = json.loads(metadata[_KEY])
    if header["version"] > VERSION:
        raise SurveyError(
            f"{name} has format version {header['version']}, and this pydesign reads up to "
            f"{VERSION}. Upgrade to a newer pydesign."
        )
    file.seek(max(_seek_footer(file) - header["bytes"], 0))
    payload = file.read(header["bytes"])
    if hashlib.sha256(payload).hexdigest() != header["sha256"]:
        raise SurveyError(
            f"The design in {name} is damaged, or was lost when another program rewrote the file. "
            "Go back to the file that svy.save wrote."
        )
    return payload


def _restore(data: pd.DataFrame, content: dict[str, Any]) -> pd.DataFrame:
    for place, codes, categories, ordered in content["categories"]:
        data.isetitem(place, pd.Categorical.from_codes(codes, categories, ordered))
    if content["columns"] != list(data.columns) or any(content["column_names"]):
        several = len(content["column_names"]) > 1
        data.columns = pd.Index(content["columns"], tupleize_cols=several).set_names(
            content["column_names"]
        )
    return attach(data, content["record"], content["position"])


def load(path: str | Path) -> pd.DataFrame:
    """Read a sample that `svy.save` wrote, with its whole design. Nothing in the file is run.

    Parameters
    ----------
    path : str or Path

    Returns
    -------
    DataFrame

    Examples
    --------
    >>> design = pds.SurveyDesign(pds.Stage(size="P75", n=10))
    >>> pds.datasets.mu284().svy.select(design, rng=1).svy.save("towns.parquet")
    >>> pds.load("towns.parquet").svy.design == design
    True
    """
    source, parquet = as_path(path), optional("pyarrow.parquet", "io")
    name = show(str(source))
    if not source.is_file():
        raise SurveyError(f"There is no file {name}. Check the path.")
    damage = (optional("pyarrow", "io").ArrowException, zipfile.BadZipFile, OSError)
    try:
        with source.open("rb") as file:
            reader = parquet.ParquetFile(file, page_checksum_verification=True)
            content = decode(_payload(file, reader.metadata.metadata, name))
            return _restore(reader.read().to_pandas(), content)
    except SurveyError:
        raise
    except (*damage, LookupError, TypeError, ValueError) as error:
        raise SurveyError(
            f"{name} cannot be read as a saved sample: it is cut off, damaged or not Parquet "
            f"({error}). Go back to the file that svy.save wrote."
        ) from error
