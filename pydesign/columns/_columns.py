"""Reading a user's columns, with every check that needs their names."""

from __future__ import annotations

import itertools
import operator
from collections.abc import Iterable
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from pydesign._arrays import Bools, Floats, Ints
from pydesign._errors import SurveyError, caller, show, some
from pydesign.columns._keys import Key, combined, encode
from pydesign.columns._references import (
    Expression,
    Outside,
    crossed,
    is_formula,
    is_list,
    members,
    name_of,
    one_label,
    outer_marks,
    quote_labels,
    split,
    terms,
)
from pydesign.columns._text import (
    as_plain_numbers,
    is_text,
    missing_column_advice,
    parse,
    reading_advice,
    with_exact_integers,
)
from pydesign.columns._usage import Usage, usage_of

_MISSING_CODE = "If it is a code for a missing value, read the file with na_values, and mend them."


def formula_names() -> dict[str, Any]:
    """What a formula can call on, besides columns: the caller's variables, and a few functions."""
    frame = caller()[0]
    functions = {"np": np, "log": np.log, "exp": np.exp, "sqrt": np.sqrt}
    return {**functions, **frame.f_globals, **frame.f_locals}


def _holds_series(value: Any) -> bool:
    return isinstance(value, tuple) and any(isinstance(item, pd.Series) for item in value)


def _unused(name: Any, taken: set[Any]) -> Any:
    numbered = (f"{name}_{number}" for number in itertools.count(2))
    return next(choice for choice in itertools.chain([name], numbered) if choice not in taken)


class Columns:
    def __init__(self, data: pd.DataFrame, title: str = "data") -> None:
        self.data, self.title = data, title
        self._keys: dict[Any, Key] = {}

    def __len__(self) -> int:
        return len(self.data)

    def require_rows(self) -> None:
        if not len(self):
            raise SurveyError(f"The {self.title} has no rows. Check how it was read or filtered.")

    def has(self, reference: Any) -> bool:
        return not isinstance(reference, Outside) and name_of(reference) in self.data.columns

    def rows(self, where: Bools | Ints) -> str:
        labels = self.data.index[where]
        return f"row{'s' * (len(labels) > 1)} {some(labels)}"

    def refuse(self, reference: Any, where: Bools | Ints, problem: str, remedy: str) -> None:
        if where.any() if where.dtype == bool else len(where):
            of = "" if self.title == "data" else f" of the {self.title}"
            raise SurveyError(
                f"Column {show(name_of(reference))}{of} {problem} in {self.rows(where)}. {remedy}"
            )

    def absent(self, label: Any) -> SurveyError:
        advice = missing_column_advice(self.data, label)
        return SurveyError(f"The {self.title} has no column {show(label)}. {advice}")

    def variables(self, argument: str, value: Any) -> list[Any]:
        """A label, a list or a formula, as references."""
        if is_list(value):
            found = [one_label(argument, label) for label in value]
        elif is_formula(value) and not self.has(value):
            found = [term for term in terms(value) if term is not None]
        else:
            label = one_label(argument, value)
            found = list(label) if isinstance(label, tuple) and not self.has(label) else [label]
        if not found or value is None:
            raise SurveyError(f"{argument}={value!r} names no column. Pass a label or a list.")
        return list(dict.fromkeys(found))

    def variable(self, argument: str, value: Any) -> Any:
        found = self.variables(argument, value)
        if len(found) > 1:
            raise SurveyError(f"{argument} takes one column here, and {value!r} names several.")
        return found[0]

    def groups(self, argument: str, value: Any) -> list[Any]:
        """What splits the rows into groups, as references whose names all differ.

        This reads what `variables` reads, and Series too. A term "a:b" gives both a and b.
        """
        items = list(value) if is_list(value) or _holds_series(value) else [value]
        if not any(isinstance(item, pd.Series) for item in items):
            items = self.variables(argument, value)
        found: list[Any] = []
        for item in items:
            if isinstance(item, pd.Series):
                found.append(item)
            else:
                found += self._crossed(one_label(argument, item))
        # A Series often has the name of the column that it was cut from.
        taken = {name_of(item) for item in found if not isinstance(item, pd.Series)}
        for place, item in enumerate(found):
            if isinstance(item, pd.Series):
                name = _unused(argument if item.name is None else item.name, taken)
                found[place] = Outside(self.aligned(f"The Series in {argument}", item), name)
                taken.add(name)
        return list(dict.fromkeys(found))

    def _crossed(self, reference: Any) -> list[Any]:
        return [reference] if self.has(reference) else crossed(reference)

    def aligned(self, what: str, series: pd.Series) -> pd.Series:
        """A Series of the user's, with one value for each of these rows, matched by index."""
        index = self.data.index
        if series.index.equals(index):
            return series
        if series.index.has_duplicates or index.has_duplicates:
            cause = "its index differs from the table's, and one of them repeats a label"
        elif (unmatched := ~index.isin(series.index)).any():
            cause = f"its index lacks {self.rows(unmatched)}"
        else:
            return series.reindex(index)
        raise SurveyError(f"{what} does not match the rows: {cause}. Build it from this table.")

    def series(self, reference: Any) -> pd.Series:
        if isinstance(reference, Outside):
            return reference.series
        if not self.has(reference):
            if isinstance(reference, Expression):
                return self._evaluate(reference.code)
            raise self.absent(reference)
        series = self.data[name_of(reference)]
        if isinstance(series, pd.DataFrame):
            raise SurveyError(
                f"The {self.title} has {series.shape[1]} columns named "
                f"{show(name_of(reference))}. Rename or drop all but one."
            )
        if hasattr(
            getattr(series.dtype, "pyarrow_dtype", None), "index_type"
        ):  # Arrow's categories
            categories = series.array.__arrow_array__().to_pandas().array
            return pd.Series(categories, series.index, name=series.name)
        return series

    def operand(self, label: Any, usage: Usage) -> pd.Series:
        """A column as code that makes this use of it should see it."""
        series, name = self.series(label), show(label)
        labelled = is_text(series) or isinstance(series.dtype, pd.CategoricalDtype)
        if label in usage.as_text and (label in usage.as_number or series.dtype.kind in "iufb"):
            raise SurveyError(
                f"Column {name} is taken as numbers, and compared with text. Remove the quotes."
            )
        if labelled and label in usage.as_number and (is_text(series) or not series.cat.ordered):
            series = with_exact_integers(
                series, self.numbers(label, "Compare it with text, in quotes.")
            )
        elif label not in usage.as_text:
            series = as_plain_numbers(series)
        if series.dtype.kind == "b" and label in usage.added:  # True + True would be True
            return series.astype("float64")
        if series.dtype.kind not in "iuf":
            return series
        if label in usage.bitwise and not series.dropna().isin([0, 1]).all():
            raise SurveyError(
                f"| and & join conditions, and column {name} is not one. Compare it first, in "
                "brackets."
            )
        # Narrow integers overflow, and nullable numbers confuse NumPy.
        whole = series.dtype.kind != "f" and label not in usage.computed and not series.hasnans
        return series.astype("int64" if whole and series.dtype != "uint64" else "float64")

    def lacking(self, labels: Iterable[Any]) -> Bools:
        """The rows in which any of these columns is missing or blank."""
        missing = np.zeros(len(self), dtype=bool)
        for label in set(labels):
            series = self.series(label)
            missing |= (
                series.isna().to_numpy()
                if series.dtype.kind in "iufb"
                else self.key(label).codes < 0
            )
        return missing

    def _evaluate(self, code: str) -> pd.Series:
        import patsy

        if any(mark in "-*/" for _, mark in outer_marks(code)):
            raise SurveyError(
                f"In a formula, {code!r} does not mean arithmetic. Write I({code}), or put a "
                "label with such marks in back quotes."
            )
        outer = formula_names()
        codes = [quote_labels(factor, self.data.columns) for factor in split(code, ":")]
        usage = usage_of(codes, self.data.columns, outer)
        usage.computed.update(usage.labels if len(codes) > 1 else ())
        inputs = {label: self.operand(label, usage) for label in usage.labels}
        helpers = {
            "Q": inputs.__getitem__,
            "I": patsy.builtins.I,
            "C": lambda v: v.astype("category"),
        }
        names = {**vars(patsy.builtins), **outer, **helpers, **inputs}
        try:
            with np.errstate(all="ignore"):
                value = reduce(operator.mul, (eval(factor, names) for factor in codes))
            series = pd.Series(getattr(value, "array", value), self.data.index)
        except (NameError, KeyError) as error:
            raise self.absent(getattr(error, "name", None) or error.args[0]) from None
        except Exception as error:  # the term is the user's own code
            raise SurveyError(
                f"The term {code!r} cannot be evaluated ({error}). It must give one value for "
                "each row."
            ) from error
        # Otherwise a comparison with a missing value would pass for False.
        if (missing := self.lacking(usage.needed)).any():
            return (series.convert_dtypes() if series.dtype.kind in "biu" else series).mask(missing)
        return series

    def numbers(self, reference: Any, if_text: str = "Pass a column of numbers.") -> Floats:
        """The column as floats, with NaN for missing values. The result may be a view."""
        series, name = self.series(reference), show(name_of(reference))
        if series.dtype == np.float64:
            return series.to_numpy()
        if series.dtype.kind in "iufb" and not isinstance(series.dtype, pd.CategoricalDtype):
            return series.to_numpy(dtype=float, na_value=np.nan)
        if not (is_text(series) or series.dtype.kind == "O"):
            raise SurveyError(f"Column {name} holds {series.dtype} values. Convert it to numbers.")
        try:
            codes, distinct = pd.factorize(series)
        except TypeError:
            codes, distinct = pd.factorize(series.astype(str))
        numbers, unread = parse(distinct)
        if unread.any():
            texts = list(distinct[unread])
            advice = reading_advice(name_of(reference), texts, bool(np.isfinite(numbers).any()))
            where = np.append(unread, False)[codes]
            self.refuse(reference, where, f"holds text ({some(texts, 3)})", advice or if_text)
        return np.append(numbers, np.nan)[codes]

    def complete(self, reference: Any, signed: bool = False) -> Floats:
        """Numbers that a design needs: finite, in every row, and not negative unless `signed`."""
        values = self.numbers(reference)
        low, high = values.min(initial=0), values.max(initial=0)
        if not np.isfinite(low) or not np.isfinite(high) or (low < 0 and not signed):
            self.refuse(reference, np.isnan(values), "is missing", "Every row needs a value.")
            self.refuse(reference, np.isinf(values), "is infinite", "Mend those values.")
            self.refuse(reference, values < 0, "is negative", _MISSING_CODE)
        return values

    def counts(self, reference: Any, least: int) -> Floats:
        values = self.complete(reference)
        wrong = (values != np.floor(values)) | (values < least) | (values > 2**53)
        self.refuse(reference, wrong, f"is not a whole number of {least} or more", "Mend them.")
        return values

    def key(self, reference: Any) -> Key:
        """The labels as codes. A term "a:b" is one key, whose labels are tuples."""
        if reference not in self._keys:
            parts = self._crossed(reference)
            if len(parts) > 1:
                self._keys[reference] = combined([self.key(part) for part in parts])
            else:
                self._keys[reference] = encode(self.series(parts[0]), name_of(reference))
        return self._keys[reference]

    def complete_keys(self, references: Any) -> list[Key]:
        keys = [self.key(reference) for reference in members(references)]
        for reference, key in zip(members(references), keys, strict=True):
            if not key.complete:
                self.refuse(reference, key.codes < 0, "is missing", "Every row needs a label.")
        return keys
