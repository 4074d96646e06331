"""The `svy_weight` column: floats that remember their places in a record.

Moving rows about keeps the places. Anything that computes gives plain floats, as it would for a
column of float64, and so do the methods that NumPy's arrays have and pandas' do not.

This is the one module that relies on pandas' internals: `PandasExtensionDtype`, `format_array`, and
the hooks `_from_scalars`, `_quantile`, `_groupby_op` and `_readonly`. Look here first when a new
pandas breaks something.
"""

from __future__ import annotations

import inspect
import operator
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.extensions import ExtensionArray, take
from pandas.api.indexers import check_array_indexer
from pandas.core.dtypes.dtypes import PandasExtensionDtype
from pandas.io.formats.format import format_array  # type: ignore[attr-defined]

from pydesign._arrays import Floats, Ints
from pydesign.sample._confinement import confined, require_errors
from pydesign.sample._record import Record

# Marks for a row with no place: it has no weight, a weight was written over its own, or pandas
# kept only the distinct weights, as it does for a key of groupby.
MISSING, OVERWRITTEN, USED_AS_KEY = -1, -2, -3
_PICKLE_ALL = (
    "Pickle the whole sample and filter afterwards, or write it with svy.save(path, full=True). "
    "For the rows alone, pickle svy.detach()."
)
_PRINTING_OPTIONS = ("float_format", "na_rep", "digits", "decimal", "leading_space")
_NUMPY_METHODS = (
    "all any clip cumprod cumsum dot flatten max mean min nonzero prod reshape squeeze std sum "
    "tobytes var"
)


class WeightDtype(PandasExtensionDtype):
    """Two of these are equal if they belong to the same sample."""

    _metadata = ("_token",)
    _is_numeric = True
    na_value = np.nan
    kind = "f"
    type = np.float64
    # Writers of files look this name up in NumPy, so that any reader gets plain floats.
    name = "float64"
    numpy_dtype = __numpy_dtype__ = np.dtype("float64")
    if np.lib.NumpyVersion(np.__version__) < "2.4.0":
        dtype = numpy_dtype  # where NumPy looked before `__numpy_dtype__`
    itemsize = 8
    base = np.dtype(object)  # which has no Arrow type, so `convert_dtypes` leaves the column alone

    def __init__(self, record: Record) -> None:
        self._record, self._token = record, record.token

    def __eq__(self, other: object) -> bool:
        return isinstance(other, WeightDtype) and other._token == self._token

    def __hash__(self) -> int:
        return hash(self._token)

    def __repr__(self) -> str:
        return "float64 (survey weight)"

    def __reduce__(self) -> tuple[Any, ...]:
        return WeightDtype, (confined(self._record, self._record.positions[:0]),)

    def __deepcopy__(self, memo: Any) -> WeightDtype:
        return self

    @classmethod
    def construct_array_type(cls) -> Any:
        return WeightArray

    def _get_common_dtype(self, dtypes: list[Any]) -> Any:
        if all(self == other for other in dtypes):
            return self
        plain = [self.numpy_dtype if isinstance(d, WeightDtype) else d for d in dtypes]
        numeric = all(isinstance(d, np.dtype) and d.kind in "iuf" for d in plain)
        return self.numpy_dtype if numeric else None


def _record_rows(places: Ints, record: Record) -> Ints:
    """In a pooled sample, a place is imputation × n + row. The marks stay as they are."""
    return np.where(places < 0, places, places % max(len(record.weights), 1))


def _plain(value: Any) -> Any:
    return value._numbers if isinstance(value, WeightArray) else value


def _print_as_floats(numbers: Floats, formatter: Any) -> None:
    """Make one of pandas' formatters give these numbers the text of a column of float64.

    pandas prints an extension array as objects: the decimals do not line up, and
    float_format="%.2f" raises a TypeError. It has no hook for this.
    """
    if all(hasattr(formatter, option) for option in _PRINTING_OPTIONS):
        options = {option: getattr(formatter, option) for option in _PRINTING_OPTIONS}
        texts = format_array(numbers, None, **options)
        formatter.float_format = dict(zip(numbers.tolist(), texts, strict=True)).get


class WeightArray(ExtensionArray):
    __array_priority__ = 1000
    _readonly = False

    def __init__(self, values: Floats, position: Ints, dtype: WeightDtype) -> None:
        self._numbers, self._position, self._dtype = values, position, dtype

    @classmethod
    def _of(cls, record: Record, position: Ints | None = None) -> WeightArray:
        if position is None:
            return cls(record.weights.copy(), record.new_positions(), WeightDtype(record))
        if record.imputations > 1:
            shown = record.weights[_record_rows(position, record)] / record.imputations
            return cls(shown, position.astype(int), WeightDtype(record))
        position = position.astype(record.positions.dtype)
        return cls(record.weights[position], position, WeightDtype(record))

    def __reduce__(self) -> tuple[Any, ...]:
        record = confined(self.dtype._record, _record_rows(self._position, self.dtype._record))
        if len(self):
            require_errors(record, _PICKLE_ALL)
        return _unpickled, (self._numbers, self._position, record)

    def __deepcopy__(self, memo: Any) -> WeightArray:
        return self.copy()

    def _like(self, values: Floats, position: Ints) -> WeightArray:
        return WeightArray(values, position, self._dtype)

    @classmethod
    def _from_sequence(cls, scalars: Any, *, dtype: Any = None, copy: bool = False) -> Any:
        if isinstance(scalars, WeightArray) and (dtype is None or dtype == scalars.dtype):
            return scalars.copy() if copy else scalars
        values = np.array([np.nan if v is pd.NA else v for v in scalars], dtype=float)
        if isinstance(dtype, WeightDtype) and np.isnan(values).all():
            return cls(values, np.full(len(values), MISSING), dtype)
        return values  # bare numbers have no place in a sample

    @classmethod
    def _from_scalars(cls, scalars: Any, *, dtype: Any) -> Any:
        """pandas tries this on what a function returned, and infers a type if it is refused."""
        raise TypeError("The results of a function are not the weights of a sample.")

    @classmethod
    def _from_factorized(cls, values: Floats, original: WeightArray) -> WeightArray:
        return original._like(values, np.where(np.isnan(values), MISSING, USED_AS_KEY))

    def _values_for_factorize(self) -> tuple[Floats, float]:
        return self._numbers, np.nan

    def _values_for_argsort(self) -> Floats:
        return self._numbers

    @classmethod
    def _concat_same_type(cls, to_concat: Sequence[WeightArray]) -> WeightArray:
        # `shift` and `insert` pass what `_from_sequence` gave them, which may be bare numbers.
        values = np.concatenate([_plain(a) for a in to_concat])
        own = next(a for a in to_concat if isinstance(a, WeightArray))
        position = [
            a._position if own.dtype == a.dtype else np.full(len(a), OVERWRITTEN) for a in to_concat
        ]
        return own._like(values, np.concatenate(position))

    @property
    def dtype(self) -> WeightDtype:
        return self._dtype

    @property
    def nbytes(self) -> int:
        return self._numbers.nbytes + self._position.nbytes

    def __len__(self) -> int:
        return len(self._numbers)

    def __iter__(self) -> Iterator[float]:
        return iter(self.tolist())

    def __getitem__(self, key: Any) -> Any:
        key = check_array_indexer(self, key)
        values = self._numbers[key]
        if np.ndim(values) == 0:
            return values
        if np.ndim(values) > 1:
            return values.copy()
        result = self._like(values, self._position[key])
        result._readonly = self._readonly and values.base is not None
        return result

    def __setitem__(self, key: Any, value: Any) -> None:
        if self._readonly:
            raise ValueError("Cannot modify read-only array")
        key = check_array_indexer(self, key)
        value = value.array if isinstance(value, pd.Series | pd.Index) else value
        values = np.asarray(np.nan if value is pd.NA else _plain(value), dtype=float)
        if isinstance(value, WeightArray) and value.dtype == self.dtype:
            position = value._position
        else:
            changed = np.where(np.isnan(values), MISSING, OVERWRITTEN)
            position = np.where(values == self._numbers[key], self._position[key], changed)
        self._numbers[key], self._position[key] = values, position

    def take(self, indices: Any, *, allow_fill: bool = False, fill_value: Any = None) -> Any:
        missing = fill_value is None or pd.isna(fill_value)
        fill, mark = (np.nan, MISSING) if missing else (float(fill_value), OVERWRITTEN)
        return self._like(
            np.asarray(take(self._numbers, indices, allow_fill=allow_fill, fill_value=fill)),
            np.asarray(take(self._position, indices, allow_fill=allow_fill, fill_value=mark)),
        )

    def copy(self) -> WeightArray:
        return self._like(self._numbers.copy(), self._position.copy())

    def tolist(self) -> list[float]:
        return self._numbers.tolist()

    def isna(self) -> Any:
        return np.isnan(self._numbers)

    def unique(self) -> WeightArray:
        return self[~pd.Series(self._numbers).duplicated().to_numpy()]

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Floats:
        if copy is not False:
            return np.array(self._numbers, dtype=dtype)
        view = self._numbers.view()
        view.flags.writeable = False
        return np.asarray(view, dtype=dtype)

    def __arrow_array__(self, type: Any = None) -> Any:
        import pyarrow

        return pyarrow.array(self._numbers, type=type, from_pandas=True)

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
        if any(isinstance(v, pd.Series | pd.Index | pd.DataFrame) for v in inputs):
            return NotImplemented
        if any(isinstance(v, WeightArray) for v in options.get("out", ())):
            return NotImplemented
        return getattr(ufunc, method)(*map(_plain, inputs), **options)

    def astype(self, dtype: Any, copy: bool = True) -> Any:
        if self.dtype == dtype:
            return self.copy() if copy else self
        cast = self._floats().astype(dtype)
        return cast.to_numpy(copy=True) if isinstance(cast.dtype, np.dtype) else cast.array

    # ----- everything that computes gives plain floats

    def _floats(self) -> pd.Series:
        return pd.Series(self._numbers, copy=True)

    def _formatter(self, boxed: bool = False) -> Any:
        if not boxed:
            return str
        frame = inspect.currentframe()
        if frame and frame.f_back:
            _print_as_floats(self._numbers, frame.f_back.f_locals.get("self"))
        return None

    def _reduce(self, name: str, *, skipna: bool = True, keepdims: bool = False, **kw: Any) -> Any:
        result = getattr(self._floats(), name)(skipna=skipna, **kw)
        return np.array([result]) if keepdims else result

    def _accumulate(self, name: str, *, skipna: bool = True, **options: Any) -> Any:
        return getattr(self._floats(), name)(skipna=skipna, **options).to_numpy(copy=True)

    def _quantile(self, qs: Floats, interpolation: Any) -> Any:
        return self._floats().quantile(qs, interpolation).to_numpy(copy=True)

    def _groupby_op(
        self, *, how: str, has_dropped_na: bool, min_count: int, ngroups: int, ids: Ints, **kw: Any
    ) -> Floats:
        if min_count > 0 and not how.startswith("idx"):
            kw["min_count"] = min_count
        if how == "rank":
            kw["method"] = kw.pop("ties_method")
        groups: Any = pd.Categorical.from_codes(ids, pd.RangeIndex(ngroups))
        return getattr(self._floats().groupby(groups, observed=False), how)(**kw).to_numpy(
            copy=True
        )

    def interpolate(self, **options: Any) -> Any:
        return self.copy()  # a missing weight is a row outside the sample, and stays missing

    def value_counts(self, dropna: bool = True) -> pd.Series:
        return self._floats().value_counts(dropna=dropna, sort=False)

    def round(self, decimals: int = 0, *args: Any, **options: Any) -> Floats:
        return self._numbers.round(decimals)

    def __divmod__(self, other: Any) -> Any:
        return _on_floats(divmod, False)(self, other)

    def __neg__(self) -> Floats:
        return -self._numbers

    def __pos__(self) -> Floats:
        return +self._numbers

    def __abs__(self) -> Floats:
        return np.abs(self._numbers)


def _unpickled(values: Floats, position: Ints, record: Record) -> WeightArray:
    return WeightArray(values, position, WeightDtype(record))


def _on_floats(operation: Callable[[Any, Any], Any], reflected: bool) -> Callable[..., Any]:
    def method(self: WeightArray, other: Any) -> Any:
        if isinstance(other, pd.Series | pd.Index | pd.DataFrame):
            return NotImplemented
        with np.errstate(all="ignore"):
            pair = (self._numbers, _plain(other))
            return operation(*(pair[::-1] if reflected else pair))

    return method


def _numpy_method(name: str) -> Callable[..., Any]:
    def method(self: WeightArray, *arguments: Any, **options: Any) -> Any:
        # On a copy, since some of these return a view, through which the weights could be changed.
        return getattr(self._numbers.copy(), name)(*map(_plain, arguments), **options)

    return method


for _name in _NUMPY_METHODS.split():
    setattr(WeightArray, _name, _numpy_method(_name))
for _name in ("add", "sub", "mul", "matmul", "truediv", "floordiv", "mod", "pow"):
    setattr(WeightArray, f"__{_name}__", _on_floats(getattr(operator, _name), False))
    setattr(WeightArray, f"__r{_name}__", _on_floats(getattr(operator, _name), True))
for _name in ("eq", "ne", "lt", "le", "gt", "ge"):
    setattr(WeightArray, f"__{_name}__", _on_floats(getattr(operator, _name), False))
