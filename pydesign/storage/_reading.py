"""`read`: from a file to a declared and labelled sample, with its replicates kept out of the table.

Replicates are gathered row after row, in a temporary file if they are many.
"""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from pydesign._arrays import Array
from pydesign._errors import SurveyError, format_labels
from pydesign._spool import Spool
from pydesign._types import Labels
from pydesign.columns._columns import Columns
from pydesign.design._columns import named_columns
from pydesign.design._survey import SurveyDesign
from pydesign.formula._references import members
from pydesign.replication._supplied import replicate_labels, replicate_matrix
from pydesign.sample._labelling import label
from pydesign.sample._sample import Sample
from pydesign.selection._declare import declared, design_from
from pydesign.storage._sources import Source, source_of
from pydesign.values._text import without_empty_rows


class _ReplicateFile(Spool):
    """Takes the replicate columns some rows at a time, and gives them back as one matrix."""

    def __init__(self, title: str, labels: list[str], dtype: np.dtype[Any]) -> None:
        super().__init__(f"The replicates of the {title}")
        self._title, self._labels, self._dtype = title, labels, dtype
        self._rows = 0
        self.empty_rows: list[int] = []  # those with no replicate at all, which are left out

    def append(self, rows: pd.DataFrame) -> None:
        rows.index = pd.RangeIndex(self._rows, self._rows + len(rows))
        self._rows += len(rows)
        filled = without_empty_rows(rows)
        if len(filled) < len(rows):
            self.empty_rows += rows.index.drop(filled.index).tolist()
        matrix = replicate_matrix(Columns(filled, self._title), self._labels)
        with self.writing() as file:
            file.write(matrix.astype(self._dtype, copy=False).data)

    def matrix(self) -> Array:
        return np.frombuffer(self.content(), self._dtype).reshape(-1, len(self._labels))


def _labels(source: Source, columns: Any, design: SurveyDesign) -> tuple[list[str], list[str]]:
    """The table's columns, which are those asked for and the design's; and the replicates."""
    header = Columns(pd.DataFrame(columns=source.labels), source.title)

    def require(names: Iterable[Any]) -> None:
        for name in names:
            if not header.has(name):
                raise SurveyError(f"{header.absent(name)} {source.other_layouts}".strip())

    keys = (design.weights, *(key for stage in design._nested for key in (stage.ids, stage.strata)))
    require(name for key in keys for name in members(key) if isinstance(name, str))
    replicates = [] if design.replicates is None else replicate_labels(design, source.labels)
    if columns is None:
        asked = [name for name in source.labels if name not in replicates]
    else:
        asked = header.variables("columns", columns)
    require([*asked, *replicates])
    kept = {*asked, *named_columns(design, source.labels)}
    if not kept:
        raise SurveyError(f"The {source.title} has no column to read, besides any replicates.")
    return [name for name in source.labels if name in kept], replicates


def _with_replicates(
    source: Source, kept: list[str], labels: list[str]
) -> tuple[pd.DataFrame, Array]:
    """The table and the matrix of its replicates, without the rows that are empty in both."""
    with _ReplicateFile(source.title, labels, source.dtype(labels)) as gathered:
        data, matrix = source.read(kept, labels, gathered.append), gathered.matrix()
    if len(filled := without_empty_rows(data.iloc[gathered.empty_rows])):
        raise SurveyError(
            f"The replicates of the {source.title} are missing in rows "
            f"{format_labels(filled.index)}. Every row needs a value."
        )
    return (data.drop(index=gathered.empty_rows) if gathered.empty_rows else data), matrix


def read(
    source: object, missing: object = None, *, columns: Labels | None = None, **declare: object
) -> pd.DataFrame:
    """Read a survey's file, declare its design, and give it the file's labels.

    Codes stay codes, and the file's own missing values become NaN. Supplied replicates go into the
    design and not into the table; a large set is kept in a private temporary file.

    Parameters
    ----------
    source : str, Path or table
        A Stata (.dta), SPSS (.sav, .zsav, .por) or SAS (.sas7bdat, .xpt) file; a CSV or Parquet
        file, or a folder of them; or a table with Arrow's stream interface, as from Polars or
        DuckDB. The sample does not depend on it afterwards.
    missing : list or mapping, optional
        Further codes for no answer, as in `svy.label`.
    columns : label or list of labels, optional
        The columns to read, besides the design's own. By default, all.
    **declare
        The arguments of `svy.declare`, such as ``weights=`` or ``design=``.

    Returns
    -------
    DataFrame
        The rows, with the column ``svy_weight``.

    Examples
    --------
    >>> pds.datasets.nhanes().to_csv("nhanes.csv", index=False)
    >>> people = pds.read("nhanes.csv", ids="SDMVPSU", strata="SDMVSTRA", weights="WTMEC2YR")
    >>> people.svy.mean("HI_CHOL").se.round(4).tolist()
    [0.0054]
    """
    opened = source_of(source)
    given, frame = declare.pop("design", None), declare.pop("frame", None)
    design = design_from(given, declare, opened.labels)
    kept, labels = _labels(opened, columns, design)
    if labels:
        data, matrix = _with_replicates(opened, kept, labels)
        sample = declared(data, design, frame, (labels, matrix))
    else:
        sample = declared(without_empty_rows(opened.read(kept, [], lambda _: None)), design, frame)
    variables, values = opened.words(kept)
    if missing is None and not values and not any(variables.values()):
        return sample
    return label(Sample.of(sample), variables, values, missing)
