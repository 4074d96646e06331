"""Plain data as a ZIP archive of JSON and NumPy arrays, and back. Nothing that is read is ever run.

*Plain data* is labels, containers, arrays, tables and *entries*. An entry stands for one of our
objects: it has the name of its kind, and a value for each key. This module knows none of our
classes, so it reads a file of any version, and migrations work on what it gives.

In the JSON, a value is a scalar, or an object with one key that names its type or its kind.
"""

from __future__ import annotations

import datetime
import decimal
import json
import zipfile
import zlib
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import IO, Any

import numpy as np
import pandas as pd
from scipy.sparse import csr_array

from pydesign._arrays import Array
from pydesign._errors import SurveyError, import_extra
from pydesign._spool import Content, Spool, is_large, spooled
from pydesign.storage._table import small_table, small_table_layout

BYTES_AT_ONCE = 2**20


@dataclass(frozen=True, eq=False)
class Entry:
    kind: str
    values: dict[str, Any]

    def __getitem__(self, key: str) -> Any:
        return self.values[key]


def _missing(text: str) -> Any:
    return pd.NaT if text == "NaT" else pd.NA


def _microseconds(span: datetime.timedelta) -> int:
    return span // datetime.timedelta(microseconds=1)


# Labels that are written as one scalar: their types, how to write one, and how to read it. A
# subclass comes before its base.
_LABELS: dict[str, tuple[Any, Callable[[Any], Any], Callable[[Any], Any]]] = {
    "missing": ((type(pd.NA), type(pd.NaT)), str, _missing),
    "timestamp": ((pd.Timestamp, np.datetime64), str, pd.Timestamp),
    "datetime": (datetime.datetime, str, datetime.datetime.fromisoformat),
    "date": (datetime.date, str, datetime.date.fromisoformat),
    "time": (datetime.time, str, datetime.time.fromisoformat),
    "timedelta": ((pd.Timedelta, np.timedelta64), lambda v: str(pd.Timedelta(v)), pd.Timedelta),
    "microseconds": (datetime.timedelta, _microseconds, lambda n: datetime.timedelta(0, 0, n)),
    "decimal": (decimal.Decimal, str, decimal.Decimal),
    "bytes": (bytes, bytes.hex, bytes.fromhex),
}


class _Writer:
    """An array or a table that is used in several places is written once."""

    def __init__(self) -> None:
        self.arrays: list[Array] = []
        self._written: dict[int, tuple[Any, Any]] = {}  # holding the value keeps its id unique

    def write(self, value: Any) -> Any:
        if value is None or type(value) in (bool, int, float, str):
            return value
        for name, (types, write, _) in _LABELS.items():
            if isinstance(value, types):
                return {name: write(value)}
        if isinstance(value, np.ndarray | pd.DataFrame):
            if id(value) not in self._written:
                self._written[id(value)] = value, self._large(value)
            return self._written[id(value)][1]
        if isinstance(value, np.generic):
            value = float(value) if isinstance(value, np.floating) else value.item()
        return value if isinstance(value, int | float | str) else self._container(value)

    def _large(self, value: Array | pd.DataFrame) -> Any:
        if isinstance(value, pd.DataFrame):
            return {"data_frame": [self.write(small_table_layout(value))]}
        if value.dtype == object:
            return {"objects": [self.write(value.ravel().tolist()), self.write(value.shape)]}
        self.arrays.append(value)
        return {"array": len(self.arrays) - 1}

    def _container(self, value: Any) -> Any:
        if isinstance(value, dict) and all(type(key) is str for key in value):
            value = Entry("keys", value)
        if isinstance(value, Entry):
            return {value.kind: {key: self.write(item) for key, item in value.values.items()}}
        name, parts = _parts(value)
        return {name: [self.write(part) for part in parts]}


def _parts(value: Any) -> tuple[str, Any]:
    if isinstance(value, tuple | list):
        return "tuple" if isinstance(value, tuple) else "list", value
    if isinstance(value, dict):
        return "mapping", [list(value.items())]
    if isinstance(value, pd.Interval):
        return "interval", [value.left, value.right, value.closed]
    if isinstance(value, pd.Period):
        return "period", [value.ordinal, value.freqstr]
    if hasattr(value, "tocsr"):
        table = value.tocsr()
        return "sparse", [table.data, table.indices, table.indptr, table.shape]
    raise SurveyError(
        f"The design uses the label {value!r:.60}, and a {type(value).__name__} cannot be "
        "saved. Turn that column into text or numbers before drawing or declaring."
    )


def _sparse(data: Array, indices: Array, pointers: Array, shape: tuple[int, int]) -> Any:
    table = csr_array((data, indices, pointers), shape)
    table.check_format()
    return table


_FROM_PARTS: dict[str, Callable[..., Any]] = {
    "tuple": lambda *parts: parts,
    "list": lambda *parts: list(parts),
    "mapping": dict,
    "interval": pd.Interval,
    "period": lambda ordinal, frequency: pd.Period(ordinal=ordinal, freq=frequency),
    "objects": lambda values, shape: np.fromiter(values, object, len(values)).reshape(shape),
    "data_frame": small_table,
    "sparse": _sparse,
}


def _read(value: Any, arrays: list[Array]) -> Any:
    if not isinstance(value, dict):
        return value
    ((name, content),) = value.items()
    if name == "array":
        return arrays[content]
    if name in _LABELS:
        return _LABELS[name][2](content)
    if isinstance(content, dict):
        values = {key: _read(item, arrays) for key, item in content.items()}
        return values if name == "keys" else Entry(name, values)
    parts = [_read(item, arrays) for item in content]
    # Any other list is an entry whose values go by their order, for a migration to read.
    return _FROM_PARTS[name](*parts) if name in _FROM_PARTS else Entry(name, {"parts": parts})


def _is_worth_compressing(array: Array) -> bool:
    """Weights with all their digits hardly shrink, and trying takes most of a save's time."""
    middle = array.flat[array.size // 2 : array.size // 2 + 4096].tobytes()
    return array.size < 2**16 or len(zlib.compress(middle, 1)) < 0.8 * len(middle)


def _write_archive(file: IO[bytes], document: str, arrays: list[Array]) -> None:
    with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        archive.writestr(zipfile.ZipInfo("record.json"), document, zipfile.ZIP_DEFLATED)
        for number, array in enumerate(arrays):
            worth_it = _is_worth_compressing(array)
            archive.compression = zipfile.ZIP_DEFLATED if worth_it else zipfile.ZIP_STORED
            with archive.open(f"{number}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, array, allow_pickle=False)


def encode(plain: Any) -> Content:
    writer = _Writer()
    document = json.dumps(writer.write(plain))
    with Spool("The design") as spool, spool.writing() as file:
        _write_archive(file, document, writer.arrays)
        return spool.content()


def _read_array(archive: zipfile.ZipFile, name: str) -> Array:
    with archive.open(name) as member:
        if not is_large(archive.getinfo(name).file_size):
            return np.lib.format.read_array(member, allow_pickle=False)
        np.lib.format.read_magic(member)
        shape, by_column, dtype = np.lib.format.read_array_header_1_0(member)
        content = spooled("The design", iter(partial(member.read, BYTES_AT_ONCE), b""))
    return np.frombuffer(content, dtype).reshape(shape, order="F" if by_column else "C")


def decode(payload: Content) -> Any:
    with zipfile.ZipFile(import_extra("pyarrow", "io").BufferReader(payload)) as archive:
        arrays = [_read_array(archive, f"{k}.npy") for k in range(len(archive.namelist()) - 1)]
        return _read(json.loads(archive.read("record.json")), arrays)


def with_entries(plain: Any, change: Callable[[Entry], Any]) -> Any:
    """The same data with every entry changed, the innermost first."""
    if isinstance(plain, Entry):
        return change(Entry(plain.kind, with_entries(plain.values, change)))
    if isinstance(plain, dict):
        return {key: with_entries(value, change) for key, value in plain.items()}
    if isinstance(plain, list | tuple):
        return type(plain)(with_entries(value, change) for value in plain)
    return plain
