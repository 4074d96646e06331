"""A DataFrame as an Arrow table that any Parquet reader opens, and exactly back.

Parquet changes much of what pandas can hold: categories lose their order, `object` integers beside
a missing value become floats, and seconds become milliseconds. So each column is stored with a
*recipe*, a plain mapping that says how to rebuild it. Unless the dtype is known to be safe, the
recipe is tried before it is trusted.

A table's *layout* is plain data too, and is stored with the design. It has a recipe for each column
and each level of the index, and the labels of the columns, which Parquet would turn into text.
"""

from __future__ import annotations

import datetime
import decimal
import io
import json
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np
import pandas as pd

from pydesign._arrays import Array
from pydesign._errors import SurveyError, format_label, format_labels, import_extra, warn

# ----- one column

ColumnRecipe = dict[str, Any]
_MISSING = (None, np.nan, pd.NA, pd.NaT)
_SCALARS = (str, bytes, int, float, decimal.Decimal, np.integer, np.floating, np.bool_, pd.Interval)


def arrow_errors() -> tuple[type[Exception], ...]:
    """What pyarrow raises for values that it cannot hold."""
    return import_extra("pyarrow", "io").ArrowException, TypeError, ValueError, OverflowError


def _is_dictionary(values: pd.Series) -> bool:
    """Whether a column holds Arrow's own kind of categories."""
    return hasattr(getattr(values.dtype, "pyarrow_dtype", None), "index_type")


def _as_categorical(dictionary: pd.Series) -> pd.Series:
    array: Any = dictionary.array
    return array.__arrow_array__().to_pandas()


def for_any_reader(values: pd.Series) -> pd.Series:
    """The column in a form that Parquet can hold and `pandas.read_parquet` can open."""
    if _is_dictionary(values):
        values = _as_categorical(values)
    if isinstance(values.dtype, pd.CategoricalDtype):
        categories = values.dtype.categories
        if pd.api.types.infer_dtype(categories) in ("interval", "period", "mixed", "mixed-integer"):
            text = np.array([*map(str, categories), None], dtype=object)
            return pd.Series(text[values.cat.codes], dtype=object).astype("category")
    return values


def is_plain(value: Any) -> bool:
    """Whether the design's own encoding gives this value back."""
    if isinstance(value, dict):
        return type(value) is dict and is_plain(list(value.items()))
    if isinstance(value, list | tuple):
        return type(value) in (list, tuple) and all(map(is_plain, value))
    if isinstance(value, datetime.date | datetime.time):
        return getattr(value, "tzinfo", None) is None and value is not pd.NaT
    return value is None or value is pd.NA or isinstance(value, _SCALARS)


def _alike(a: Any, b: Any) -> bool:
    """Whether two objects have the same type and value. NumPy's scalars count as Python's."""
    a, b = (v.item() if isinstance(v, np.number | np.bool_ | np.str_) else v for v in (a, b))
    if type(a) is not type(b):
        return False
    if isinstance(a, dict):
        return _alike(list(a.items()), list(b.items()))
    if isinstance(a, list | tuple | np.ndarray):
        return len(a) == len(b) and all(map(_alike, a, b))
    if isinstance(a, datetime.datetime | datetime.time) and a.utcoffset() != b.utcoffset():
        return False
    return a is b or bool(a == b) or bool(a != a and b != b)


def _same(values: pd.Series, rebuilt: pd.Series) -> bool:
    if values.dtype == object:
        return rebuilt.dtype == object and all(map(_alike, values, rebuilt))
    if isinstance(values.dtype, pd.DatetimeTZDtype):  # another library may stand for the zone
        in_utc = values.dt.tz_convert(None).array.equals(rebuilt.dt.tz_convert(None).array)
        return in_utc and values.dt.tz_localize(None).array.equals(
            rebuilt.dt.tz_localize(None).array
        )
    return bool(values.dtype == rebuilt.dtype and values.array.equals(rebuilt.array))


def _as_parquet(column: Any) -> Array:
    buffer = io.BytesIO()
    table = import_extra("pyarrow", "io").table({"values": column})
    import_extra("pyarrow.parquet", "io").write_table(table, buffer)
    return np.frombuffer(buffer.getvalue(), dtype=np.uint8)


def _from_parquet(content: Array) -> Any:
    reader = import_extra("pyarrow.parquet", "io").ParquetFile(io.BytesIO(content.tobytes()))
    return reader.read(use_threads=False).column(0)


def _missing_kinds(values: pd.Series) -> ColumnRecipe:
    """Arrow has one missing value, and a column of objects has four."""
    places = np.flatnonzero(values.isna().to_numpy())
    kinds = [
        next((kind for kind, marker in enumerate(_MISSING) if value is marker), 1)
        for value in values.to_numpy()[places]
    ]
    return {"missing": places, "markers": np.array(kinds, dtype=np.int8)}


def _schema_of(dtype: Any) -> Array:
    schema = import_extra("pyarrow", "io").schema({"values": dtype.pyarrow_dtype})
    return np.frombuffer(schema.serialize(), dtype=np.uint8)


def _cast(column: Any, schema: Array) -> Any:
    arrow = import_extra("pyarrow", "io")
    wanted = arrow.ipc.read_schema(arrow.py_buffer(schema.tobytes())).field(0).type
    return pd.arrays.ArrowExtensionArray(column.cast(wanted))


def _candidates(values: pd.Series) -> Iterator[ColumnRecipe]:
    dtype = values.dtype
    if isinstance(dtype, np.dtype) and dtype.kind == "O":
        missing = _missing_kinds(values)
        yield {"kind": "objects", **missing}  # as NumPy gets them from Arrow, which is quick
        yield {"kind": "python objects", **missing}
    elif isinstance(dtype, np.dtype):
        yield {"kind": "numpy", "dtype": dtype.name}
    elif isinstance(dtype, pd.ArrowDtype):
        yield {"kind": "arrow", "schema": _schema_of(dtype)}
    elif isinstance(dtype, pd.StringDtype):
        yield {"kind": "text", "storage": dtype.storage, "nullable": dtype.na_value is pd.NA}
    elif isinstance(dtype, pd.DatetimeTZDtype):
        yield {"kind": "zoned", "unit": dtype.unit}
    else:
        yield {"kind": "extension", "dtype": str(dtype)}


def _is_safe(values: pd.Series) -> bool:
    if isinstance(values.dtype, np.dtype) and values.dtype.kind in "iufb":
        return True
    if values.dtype == object:
        return pd.api.types.infer_dtype(values) == "string"
    return isinstance(values.dtype, pd.StringDtype)


def _listed(values: pd.Series) -> ColumnRecipe:
    """The last resort: each value goes in the design's own encoding."""
    if values.dtype != object or not all(map(is_plain, values.dropna())):
        raise ValueError("Parquet would not give its values back unchanged")
    present = values.to_numpy().copy()
    present[values.isna().to_numpy()] = None
    return {"kind": "listed", "values": present.tolist(), **_missing_kinds(values)}


def _as_arrow(values: pd.Series) -> Any:
    return import_extra("pyarrow", "io").array(for_any_reader(values), from_pandas=True)


def recipe_for(values: pd.Series) -> ColumnRecipe:
    """How to rebuild these values from their Arrow column, once it has been through Parquet."""
    column = _as_arrow(values)
    if _is_dictionary(values):
        return {**recipe_for(_as_categorical(values)), "schema": _schema_of(values.dtype)}
    if isinstance(values.dtype, pd.CategoricalDtype):
        return {
            "kind": "categories",
            "codes": values.cat.codes.to_numpy(),
            "categories": whole_recipe(pd.Series(values.dtype.categories.to_flat_index())),
            "ordered": bool(values.dtype.ordered),
        }
    if _is_safe(values):
        return next(_candidates(values))
    stored = _from_parquet(_as_parquet(column))
    for recipe in _candidates(values):
        try:
            if _same(values, rebuilt(recipe, stored)):
                return recipe
        except arrow_errors():
            continue
    return _listed(values)


def whole_recipe(values: pd.Series) -> ColumnRecipe:
    """A recipe that also holds the values, for labels that are no column of the table."""
    try:
        return {**recipe_for(values), "parquet": _as_parquet(_as_arrow(values))}
    except arrow_errors():
        return _listed(values)


def _objects(recipe: ColumnRecipe, column: Any) -> Array:
    if recipe["kind"] == "objects":
        values = np.array(column.to_numpy(), dtype=object)
    else:
        listed = recipe["values"] if recipe["kind"] == "listed" else column.to_pylist()
        values = np.fromiter(listed, dtype=object, count=len(listed))
    values[recipe["missing"]] = np.array(_MISSING, dtype=object)[recipe["markers"]]
    return values


def _text_dtype(recipe: ColumnRecipe) -> Any:
    storage: Any = recipe["storage"] if recipe["storage"] == "python" else "pyarrow"
    if recipe["nullable"]:
        return pd.StringDtype(storage)
    try:
        return pd.StringDtype(storage, na_value=np.nan)
    except TypeError:  # before pandas 2.3, such text is held as objects
        return None


def _from_arrow(recipe: ColumnRecipe, column: Any) -> Any:
    kind = recipe["kind"]
    if kind == "numpy":
        return np.array(column.to_numpy(), dtype=recipe["dtype"])
    if kind == "zoned":
        return column.to_pandas().dt.as_unit(recipe["unit"]).array
    if kind == "arrow":
        return _cast(column, recipe["schema"])
    dtype: Any = (
        _text_dtype(recipe) if kind == "text" else pd.api.types.pandas_dtype(recipe["dtype"])
    )
    return column.to_pandas().to_numpy() if dtype is None else dtype.__from_arrow__(column)


def rebuilt(recipe: ColumnRecipe, column: Any = None) -> pd.Series:
    """The values that a recipe was made for."""
    if "parquet" in recipe:
        column = _from_parquet(recipe["parquet"])
    if recipe["kind"] == "categories":
        categories = as_index(rebuilt(recipe["categories"]))
        values: Any = pd.Categorical.from_codes(recipe["codes"], categories, recipe["ordered"])
        if "schema" in recipe:
            values = _cast(import_extra("pyarrow", "io").array(values), recipe["schema"])
    elif "markers" in recipe:
        values = _objects(recipe, column)
    else:
        values = _from_arrow(recipe, column)
    return pd.Series(values, dtype=values.dtype, copy=False)


def as_index(values: pd.Series) -> pd.Index:
    return pd.Index(values, dtype=values.dtype, tupleize_cols=False)


# ----- a whole table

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


def with_readable_types(table: Any) -> Any:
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
            f"Columns named {format_labels(names[names.duplicated()])} occur twice. Rename them to "
            "save."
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
    return with_readable_types(table)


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
    recipes = [*layout["columns"], *layout["index"]["levels"]]
    parts = [rebuilt(*pair) for pair in zip(recipes, table.columns, strict=True)]
    width = len(layout["columns"])
    data = pd.DataFrame(dict(enumerate(parts[:width])))
    data.index = _axis(layout["index"], parts[width:])
    data.columns = _whole_axis(layout["labels"])
    data.attrs = layout["attrs"]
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
