"""A DataFrame as an Arrow table that any Parquet reader opens, and a *layout* that restores it.

The layout is plain data, and is stored with the design. It has a recipe for each column and each
level of the index, and the labels of the columns, which Parquet would turn into text.
"""

from __future__ import annotations

import json
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np
import pandas as pd

from pydesign._errors import SurveyError, format_label, format_labels, import_extra, warn
from pydesign.storage._arrow_columns import (
    ColumnRecipe,
    arrow_errors,
    as_index,
    for_any_reader,
    is_plain,
    rebuilt,
    recipe_for,
    whole_recipe,
)

TableLayout = dict[str, Any]


def _levels(index: pd.Index) -> list[pd.Series]:
    if isinstance(index, pd.RangeIndex):
        return []
    unnamed = index.set_names([None] * index.nlevels)  # a level's name may be another's number
    levels = (unnamed.get_level_values(k) for k in range(index.nlevels))
    return [pd.Series(level.array, dtype=level.dtype) for level in levels]


def _axis_layout(index: pd.Index, recipes: list[ColumnRecipe]) -> TableLayout:
    if not is_plain(list(index.names)):
        raise SurveyError(
            f"The names {format_labels(index.names)} cannot be saved. Turn them into text."
        )
    layout: TableLayout = {"names": list(index.names), "levels": recipes}
    if isinstance(index, pd.RangeIndex):
        layout["range"] = (index.start, index.stop, index.step)
    elif isinstance(index, pd.MultiIndex):
        layout["nested"] = True
    elif isinstance(index, pd.DatetimeIndex | pd.TimedeltaIndex) and index.freq is not None:
        layout["freq"] = index.freqstr
    return layout


def _axis(layout: TableLayout, levels: list[pd.Series]) -> pd.Index:
    if "range" in layout:
        start, stop, step = layout["range"]
        return pd.RangeIndex(start, stop, step, name=layout["names"][0])
    if "nested" in layout:
        return pd.MultiIndex.from_arrays(list(map(as_index, levels)), names=layout["names"])
    index: Any = as_index(levels[0])
    index.name = layout["names"][0]
    if "freq" in layout:
        with suppress(ValueError):  # a calendar with holidays of its own has no name to go by
            index.freq = layout["freq"]
    return index


def _whole_axis_layout(index: pd.Index) -> TableLayout:
    """A layout that also holds the labels."""
    return _axis_layout(index, [whole_recipe(level) for level in _levels(index)])


def _whole_axis(layout: TableLayout) -> pd.Index:
    return _axis(layout, [rebuilt(recipe) for recipe in layout["levels"]])


def _with_readable_types(table: Any) -> Any:
    """pandas notes a dtype such as list<item: int64>[pyarrow], and then cannot read the note."""
    described = table.schema.pandas_metadata
    for column in described["columns"]:
        if "[pyarrow]" in column["numpy_type"] and re.search("[<(]", column["numpy_type"]):
            column["numpy_type"] = "object"
    return table.replace_schema_metadata({"pandas": json.dumps(described)})


def _arrow_table(data: pd.DataFrame) -> Any:
    """The columns, then the levels of the index unless it is a range."""
    names = pd.Index([str(label) for label in data.columns], dtype=object)
    if names.has_duplicates:
        raise SurveyError(
            f"Columns named {format_labels(names[names.duplicated()])} occur twice. Rename them to save."
        )
    columns = [for_any_reader(column).reset_index(drop=True) for _, column in data.items()]
    plain = pd.DataFrame(dict(zip(names, columns, strict=True)), copy=False)
    levels = [as_index(for_any_reader(level)) for level in _levels(data.index)]
    if len(levels) > 1:
        plain.index = pd.MultiIndex.from_arrays(levels)
    else:
        plain.index = levels[0] if levels else data.index.copy()
    plain.index.names = [None if name is None else str(name) for name in data.index.names]
    table = import_extra("pyarrow", "io").Table.from_pandas(
        plain, preserve_index=bool(levels) or None
    )
    return _with_readable_types(table)


@contextmanager
def _refusing(part: str) -> Iterator[None]:
    try:
        yield
    except SurveyError:
        raise
    except arrow_errors() as error:
        raise SurveyError(
            f"{part} cannot be saved ({error}). Give it one plain type, as with astype(str)."
        ) from None


def to_arrow(data: pd.DataFrame) -> tuple[Any, TableLayout]:
    """The table and its layout. What would not come back unchanged is refused."""
    parts = [(f"Column {format_label(label)}", column) for label, column in data.items()]
    parts += [("The index", level) for level in _levels(data.index)]
    recipes = []
    for part, values in parts:
        with _refusing(part):
            recipes.append(recipe_for(values))
    with _refusing("The list of the columns' labels"):
        labels = _whole_axis_layout(data.columns)
    with _refusing("The table"):
        table = _arrow_table(data)
    attrs = {name: value for name, value in data.attrs.items() if is_plain((name, value))}
    if lost := [name for name in data.attrs if name not in attrs]:
        warn(f"The table's attrs {format_labels(lost)} are not plain data, and are not saved.")
    width = data.shape[1]
    return table, {
        "columns": recipes[:width],
        "index": _axis_layout(data.index, recipes[width:]),
        "labels": labels,
        "attrs": attrs,
    }


def from_arrow(table: Any, layout: TableLayout) -> pd.DataFrame:
    if "index" not in layout:
        return _with_inferred_types(table, layout)
    recipes = [*layout["columns"], *layout["index"]["levels"]]
    parts = [rebuilt(*pair) for pair in zip(recipes, table.columns, strict=True)]
    width = len(layout["columns"])
    data = pd.DataFrame(dict(enumerate(parts[:width])))
    data.index = _axis(layout["index"], parts[width:])
    data.columns = _whole_axis(layout["labels"])
    data.attrs = layout["attrs"]
    return data


def _with_inferred_types(table: Any, layout: TableLayout) -> pd.DataFrame:
    """Version 1 left the dtypes to pyarrow, and kept only the categories and labels itself."""
    data = _with_readable_types(table).to_pandas()
    for place, codes, categories, ordered in layout["categories"]:
        data.isetitem(place, pd.Categorical.from_codes(codes, categories, ordered))
    if layout["columns"] != list(data.columns) or any(layout["column_names"]):
        several = len(layout["column_names"]) > 1
        labels = pd.Index(layout["columns"], tupleize_cols=several)
        data.columns = labels.set_names(layout["column_names"])
    return data


def small_table_layout(data: pd.DataFrame) -> TableLayout:
    """A layout that also holds the values, for a table inside the design."""
    with _refusing("A column that names the design's strata or units"):
        layout: TableLayout = {
            "index": _whole_axis_layout(data.index),
            "labels": _whole_axis_layout(data.columns),
        }
        if all(dtype == np.float64 for dtype in data.dtypes):
            return layout | {"matrix": data.to_numpy(dtype=float)}
        return layout | {"columns": [whole_recipe(column) for _, column in data.items()]}


def small_table(layout: TableLayout) -> pd.DataFrame:
    if "matrix" in layout:
        data = pd.DataFrame(layout["matrix"], copy=False)
    else:
        data = pd.DataFrame(dict(enumerate(map(rebuilt, layout["columns"]))))
    data.index, data.columns = _whole_axis(layout["index"]), _whole_axis(layout["labels"])
    return data
