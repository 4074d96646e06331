"""The files and streams that `read` takes. Each gives its labels first, and then its columns."""

from __future__ import annotations

import os
import re
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pydesign._arrays import slices
from pydesign._errors import SurveyError, format_label, format_labels, import_extra
from pydesign._files import as_path, reading
from pydesign._limits import CACHED_ROWS
from pydesign._progress import progress
from pydesign.storage._parquet import KEY

_BATCH_ROWS = 4 * CACHED_ROWS
_CSV_BLOCK_BYTES = 2**23
_READSTAT = {
    ".dta": ("Stata", "read_dta"),
    ".sav": ("SPSS", "read_sav"),
    ".zsav": ("SPSS", "read_sav"),
    ".por": ("SPSS portable", "read_por"),
    ".sas7bdat": ("SAS", "read_sas7bdat"),
    ".xpt": ("SAS transport", "read_xport"),
}

Receiver = Callable[[pd.DataFrame], None]


class Source(ABC):
    title: str  # for messages, after "the"
    labels: list[str]
    other_layouts = ""  # advice for a file that seems to lack its columns

    @abstractmethod
    def read(self, kept: list[str], streamed: list[str], receive: Receiver) -> pd.DataFrame:
        """The `kept` columns. The `streamed` ones go to `receive`, some rows at a time."""

    def dtype(self, labels: list[str]) -> np.dtype[Any]:
        """The type of number that holds all of these columns."""
        return np.dtype(float)

    def words(self, kept: list[str]) -> tuple[dict[str, Any], dict[str, Any]]:
        """The variable labels and the value labels of these columns."""
        return {}, {}


@contextmanager
def _naming(title: str, kind: str, errors: tuple[type[Exception], ...], tip: str) -> Iterator[None]:
    """Turn a library's errors into one that names the source."""
    errors = (*errors, OSError, UnicodeError)
    try:
        yield
    except SurveyError:
        raise
    except errors as error:
        cause = ascii(str(error)[:200])[1:-1]  # it may quote a binary file
        raise SurveyError(f"The {title} cannot be read as {kind} ({cause}). {tip}") from error


def _title(path: Path) -> str:
    """What messages call a file, which must be there to read."""
    with reading(path):
        return f"file {format_label(str(path))}"


# ----- Stata, SPSS and SAS


class LabelledFile(Source):
    def __init__(self, path: Path) -> None:
        self._path, self.title = path, _title(path)
        self._facts = self._read(metadataonly=True)[1]
        self.labels = list(self._facts.column_names)

    def _read(self, **options: Any) -> Any:
        readstat = import_extra("pyreadstat", "io")
        kind, reader = _READSTAT[self._path.suffix.lower()]
        errors = (readstat.ReadstatError, readstat.PyreadstatError, OverflowError)
        tip = (
            "Check that it is whole, and what its suffix says. If it needs an encoding, read it "
            "with pyreadstat, and call svy.declare and svy.label."
        )
        with _naming(self.title, f"a {kind} file", errors, tip):
            return getattr(readstat, reader)(str(self._path), **options)

    def read(self, kept: list[str], streamed: list[str], receive: Receiver) -> pd.DataFrame:
        data, self._facts = self._read(usecols=list(dict.fromkeys(kept + streamed)))
        for rows in slices(len(data) if streamed else 0, _BATCH_ROWS):
            receive(data.iloc[rows][streamed])
        # Stata's whole numbers come as objects where some are missing.
        return pd.DataFrame(data[kept]).infer_objects()

    def words(self, kept: list[str]) -> tuple[dict[str, Any], dict[str, Any]]:
        variables, values = self._facts.column_names_to_labels, self._facts.variable_value_labels
        return {k: variables.get(k) for k in kept}, {k: values[k] for k in kept if k in values}


# ----- what pyarrow reads


class _Part(ABC):
    """One file or stream, as Arrow's tables."""

    title: str
    kind: str
    tip: str
    schema: Any

    def naming(self) -> Any:
        return _naming(self.title, self.kind, (_arrow().ArrowException,), self.tip)

    @abstractmethod
    def batches(self, labels: list[str]) -> Iterator[Any]: ...

    def read(self, kept: list[str], streamed: list[str], receive: Callable[[Any], None]) -> Any:
        """The `kept` columns as a table, after `receive` has had each batch of the `streamed`."""
        pieces = [self.schema.empty_table().select(kept)]
        for batch in self.batches(list(dict.fromkeys(kept + streamed))):
            pieces.append(_arrow().Table.from_batches([batch.select(kept)]))
            receive(batch.select(streamed))
        return _arrow().concat_tables(pieces, promote_options="permissive")


def _arrow(module: str = "") -> Any:
    return import_extra(f"pyarrow.{module}" if module else "pyarrow", "io")


def _is_long(numbers: Any) -> bool:
    """Whether floats would run some of these together, as they do ids of 17 digits."""
    ends = _arrow("compute").min_max(numbers).as_py().values()
    return any(end is not None and 2**53 <= abs(end) < np.inf for end in ends)


def _to_pandas(table: Any) -> pd.DataFrame:
    data: pd.DataFrame = table.to_pandas(ignore_metadata=True, date_as_object=False)
    for name, column in zip(table.column_names, table.columns, strict=True):
        if column.null_count and _arrow().types.is_integer(column.type) and _is_long(column):
            data[name] = pd.array(column.to_pylist())
    return data


class _ParquetFile(_Part):
    kind, tip = "Parquet", "Check that it is whole, and what its suffix says."

    def __init__(self, path: Path) -> None:
        self._path, self.title = path, _title(path)
        with self.naming(), reading(path) as file:
            self.schema = _arrow("parquet").read_schema(file)
        if KEY in (self.schema.metadata or {}):
            raise SurveyError(f"The {self.title} is a saved sample, with its design. Use pds.load.")

    def batches(self, labels: list[str]) -> Iterator[Any]:
        options = {"pre_buffer": False, "buffer_size": 2**16, "page_checksum_verification": True}
        with _arrow("parquet").ParquetFile(self._path, **options) as file:
            yield from file.iter_batches(_BATCH_ROWS, columns=labels)


class _CsvFile(_Part):
    kind = "CSV"
    tip = (
        "pds.read takes UTF-8 text with commas and one line of names. Read any other with "
        "pd.read_csv, and call svy.declare."
    )

    def __init__(self, path: Path) -> None:
        self._path, self.title = path, _title(path)
        with self.naming(), self._opened("open_csv") as reader:
            # The first rows do not show a column's type.
            self.schema = _arrow().schema([(name, _arrow().null()) for name in reader.schema.names])

    def _opened(self, reader: str, **converting: Any) -> Any:
        csv = _arrow("csv")
        return getattr(csv, reader)(
            self._path,
            csv.ReadOptions(block_size=_CSV_BLOCK_BYTES),
            csv.ParseOptions(newlines_in_values=True),
            csv.ConvertOptions(strings_can_be_null=True, **converting),
        )

    def batches(self, labels: list[str]) -> Iterator[Any]:
        types = dict.fromkeys(labels, _arrow().float64())
        with self._opened("open_csv", include_columns=labels, column_types=types) as reader:
            yield from reader

    def read(self, kept: list[str], streamed: list[str], receive: Callable[[Any], None]) -> Any:
        table = self._opened("read_csv", include_columns=kept)
        if long := [
            name for name in kept if table[name].type == "double" and _is_long(table[name])
        ]:
            as_text = dict.fromkeys(long, _arrow().string())
            table = self._opened("read_csv", include_columns=kept, column_types=as_text)
        if undecoded := [field.name for field in table.schema if field.type == "binary"]:
            raise SurveyError(
                f"The {self.title} has text that is not UTF-8, in {format_labels(undecoded)}. "
                f"{self.tip}"
            )
        for batch in self.batches(streamed) if streamed else ():
            receive(batch)
        return table


class _Stream(_Part):
    title, kind, tip = "table", "an Arrow stream", "Check what it comes from."

    def __init__(self, table: Any) -> None:
        with self.naming():
            self._reader = _arrow().RecordBatchReader.from_stream(table)
        self.schema = self._reader.schema

    def batches(self, labels: list[str]) -> Iterator[Any]:
        for batch in self._reader:
            for rows in slices(len(batch), _BATCH_ROWS):
                yield batch.slice(rows.start, rows.stop - rows.start).select(labels)


class ArrowParts(Source):
    """One part, or several with the same columns, one below another."""

    def __init__(self, parts: list[_Part], title: str) -> None:
        self._parts, self.title = parts, title
        first, *others = parts
        self.labels = _own_labels(first)
        self.other_layouts = first.tip if isinstance(first, _CsvFile) else ""
        for part in others:
            if odd := sorted(set(_own_labels(part)) ^ set(self.labels)):
                raise SurveyError(
                    f"The {part.title} and the {first.title} do not have the same columns: only "
                    f"one has {format_labels(odd)}. Mend that part, or move it out of the folder."
                )

    def _common(self, schemas: list[Any]) -> Any:
        """The schema that holds every part's. Whole numbers may widen, and to floats."""
        arrow, common = _arrow(), schemas[0]
        for part, schema in zip(self._parts, schemas, strict=True):
            try:
                common = arrow.unify_schemas([common, schema], promote_options="permissive")
            except arrow.ArrowException as error:
                raise SurveyError(
                    f"The types in the {part.title} disagree with those of the parts before it "
                    f"({error}). Write every part with the same types."
                ) from error
        return common

    def _fields(self, labels: list[str]) -> Any:
        return self._common([p.schema.empty_table().select(labels).schema for p in self._parts])

    def dtype(self, labels: list[str]) -> np.dtype[Any]:
        kinds, types = _arrow().types, self._fields(labels).types
        if all(kinds.is_integer(each) or kinds.is_floating(each) for each in types):
            return np.result_type(*(each.to_pandas_dtype() for each in types))
        return np.dtype(float)

    def read(self, kept: list[str], streamed: list[str], receive: Receiver) -> pd.DataFrame:
        self._fields(kept)  # so that a disagreement shows before the long read
        tables = []

        def pass_on(batch: Any) -> None:
            if streamed:
                receive(batch.to_pandas(ignore_metadata=True))
            bar.update(len(batch))

        with progress("Reading") as bar:
            bar.bar_format = "{desc}: {n:,} rows in {elapsed}"
            for part in self._parts:
                with part.naming():
                    tables.append(part.read(kept, streamed, pass_on))
        self._common([table.schema for table in tables])
        with _naming(self.title, "one table", (_arrow().ArrowException,), "Check its types."):
            return _to_pandas(_arrow().concat_tables(tables, promote_options="permissive"))


def _own_labels(part: _Part) -> list[str]:
    """Without a nameless index that pandas wrote, or a spreadsheet's nameless columns."""
    labels = [n for n in part.schema.names if not re.fullmatch(r"(__index_level_\d+__)?", n)]
    if len(twice := pd.Index(labels)[pd.Index(labels).duplicated()].unique()):
        raise SurveyError(
            f"The {part.title} has several columns named {format_labels(twice)}. Rename all but "
            "one."
        )
    return labels


_PARTS: dict[str, Callable[[Path], _Part]] = {
    ".csv": _CsvFile,
    ".parquet": _ParquetFile,
    ".pq": _ParquetFile,
}


def _in_counting_order(path: Path) -> list[Any]:
    """So that part 2 comes before part 10."""
    pieces = re.split(r"([0-9]+)", path.name)
    return [int(piece) if place % 2 else piece for place, piece in enumerate(pieces)]


def _folder(path: Path) -> Source:
    title = f"folder {format_label(str(path))}"
    with _naming(title, "a folder", (), "Get permission to read it."):
        inside = [each for each in path.iterdir() if not each.name.startswith((".", "_"))]
    if nested := sorted(each.name for each in inside if each.is_dir()):
        raise SurveyError(
            f"The {title} has the folders {format_labels(nested)} inside it. For a partitioned "
            "data set, pass pyarrow.dataset.dataset(path, "
            "partitioning='hive').scanner().to_reader()."
        )
    files = sorted((f for f in inside if f.suffix.lower() in _PARTS), key=_in_counting_order)
    kinds = {_PARTS[file.suffix.lower()] for file in files}
    if len(kinds) != 1:
        raise SurveyError(
            f"The {title} holds {'both CSV and' if kinds else 'no CSV or'} Parquet files. Pass a "
            "file, or a folder with the parts of one table."
        )
    return ArrowParts(list(map(kinds.pop(), files)), title)


def source_of(given: Any) -> Source:
    if isinstance(given, pd.DataFrame):
        raise SurveyError("This table is in pandas already. Call its svy.declare.")
    if hasattr(given, "__arrow_c_stream__"):
        return ArrowParts([_Stream(given)], _Stream.title)
    if not isinstance(given, str | os.PathLike):
        raise SurveyError(
            "read takes the name of a file or a folder, or a table that offers Arrow's stream "
            f"interface, and not a {type(given).__name__}. Collect a lazy table first."
        )
    name = os.fsdecode(given)
    path = as_path(name.rstrip("/" + os.sep) or name)
    if os.path.isdir(path):
        return _folder(path)
    title, suffix = _title(path), path.suffix.lower()
    if suffix in _READSTAT:
        return LabelledFile(path)
    if suffix in _PARTS:
        return ArrowParts([_PARTS[suffix](path)], title)
    raise SurveyError(
        f"read takes {format_labels([*_PARTS, *_READSTAT], 12)}, and the {title} ends in none of "
        "them. Read it with pandas, and call svy.declare."
    )
