"""Reading a user's columns, with every check that needs their names."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from pydesign._arrays import Bools, Floats, Ints
from pydesign._errors import SurveyError, caller, format_label, format_labels
from pydesign._sameness import SAS_ZERO
from pydesign.formula._references import (
    Expression,
    Outside,
    crossed,
    inside_call,
    is_formula,
    is_list,
    members,
    name_of,
    one_label,
    split,
    terms,
)
from pydesign.formula._spellings import ADVICE_ON_NAMES
from pydesign.formula._terms import Term
from pydesign.values._advice import missing_column_advice, text_advice
from pydesign.values._keys import Key, combined, encode
from pydesign.values._text import is_text, parse
from pydesign.values._value_labels import ValueLabels

_MISSING_CODE = "If that is a code for a missing value, put the true value in its place."
_GROUPING = r"C|(?:as\.)?factor|relevel|interaction"


def _log(values: Any, base: float | None = None) -> Any:
    """R's log. NumPy's would take a second argument for the place to write to."""
    return np.log(values) if base is None else np.log(values) / np.log(base)


def formula_names() -> dict[str, Any]:
    """What a formula can call on, besides columns: the caller's variables, and a few functions."""
    frame = caller()[0]
    functions = {"np": np, "pd": pd, "log": _log, "exp": np.exp, "sqrt": np.sqrt}
    return {**functions, **frame.f_globals, **frame.f_locals}


def _with_true_zeros(values: Floats) -> Floats:
    stands_for_zero = values == SAS_ZERO
    return np.where(stands_for_zero, 0.0, values) if stands_for_zero.any() else values


def _holds_series(value: Any) -> bool:
    return isinstance(value, tuple) and any(isinstance(item, pd.Series) for item in value)


def _unused(name: Any, taken: set[Any]) -> Any:
    numbered = (f"{name}_{number}" for number in itertools.count(2))
    return next(choice for choice in itertools.chain([name], numbered) if choice not in taken)


def _without_arrow_categories(series: pd.Series) -> pd.Series:
    if not hasattr(getattr(series.dtype, "pyarrow_dtype", None), "index_type"):
        return series
    array: Any = series.array
    return pd.Series(array.__arrow_array__().to_pandas().array, series.index, name=series.name)


class Columns:
    """A table whose columns are read by reference: a label, an `Expression` or an `Outside`."""

    def __init__(
        self,
        data: pd.DataFrame,
        title: str = "data",
        value_labels: Mapping[Any, ValueLabels] | None = None,
    ) -> None:
        self.data = data
        self.title = title
        self._value_labels = {} if value_labels is None else value_labels
        self._keys: dict[Any, Key] = {}
        self._terms: dict[Expression, Term] = {}

    def __len__(self) -> int:
        return len(self.data)

    def require_rows(self) -> None:
        if not len(self):
            raise SurveyError(f"The {self.title} has no rows. Check how it was read or filtered.")

    def has(self, reference: Any) -> bool:
        return not isinstance(reference, Outside) and name_of(reference) in self.data.columns

    def value_labels(self, reference: Any) -> ValueLabels | None:
        return self._value_labels.get(name_of(reference)) if self.has(reference) else None

    def refuse_suspect(self, reference: Any, rows: Ints | None, as_number: bool = True) -> None:
        """Refuse to use the size or order of a code for no answer, in the `rows` in use.

        If the values serve as categories and not `as_number`, only a term can do that.
        """
        if isinstance(reference, Expression) and not self.has(reference):
            parts = [reference] if as_number else crossed(reference)
            for part in parts:
                if isinstance(part, Expression) and not self.has(part):
                    self._term(part).refuse_suspect(rows, as_number)
        elif as_number and (labels := self.value_labels(reference)) and labels.suspect:
            series = self.series(reference)
            labels.refuse_suspect(series if rows is None else series.iloc[rows])

    def sized(self, reference: Any) -> list[ValueLabels]:
        """The value labels of the columns that a reference uses as amounts."""
        is_term = isinstance(reference, Expression) and not self.has(reference)
        labels = sorted(self._term(reference).amounts, key=str) if is_term else [reference]
        return [found for label in labels if (found := self.value_labels(label)) is not None]

    def rows(self, where: Bools | Ints) -> str:
        """Such as "rows 3, 7", for an error."""
        labels = self.data.index[where]
        return f"row{'s' * (len(labels) > 1)} {format_labels(labels)}"

    def refuse(self, reference: Any, where: Bools | Ints, problem: str, remedy: str) -> None:
        """Raise an error if `where`, a mask or a list of places, holds any row."""
        if len(where) and (where.dtype != bool or where.any()):
            of = "" if self.title == "data" else f" of the {self.title}"
            raise SurveyError(
                f"Column {format_label(name_of(reference))}{of} {problem} in {self.rows(where)}. "
                f"{remedy}"
            )

    def absent(self, label: Any, in_query: bool = False) -> SurveyError:
        """The error for a column that the table lacks."""
        advice = missing_column_advice(self.data, label, ADVICE_ON_NAMES.get(label))
        if in_query and label in formula_names():
            advice = f"For your variable of that name, write @{label}. {advice}"
        return SurveyError(f"The {self.title} has no column {format_label(label)}. {advice}")

    def variables(self, argument: str, value: Any) -> list[Any]:
        """A label, a list or a formula, as references."""
        if is_list(value):
            found = [one_label(argument, label) for label in value]
        elif is_formula(value) and not self.has(value):
            found = [self._dotted(term) for term in terms(value) if term is not None]
        else:
            label = one_label(argument, value)
            found = list(label) if isinstance(label, tuple) and not self.has(label) else [label]
        if not found or value is None:
            raise SurveyError(f"{argument}={value!r} names no column. Pass a label or a list.")
        return list(dict.fromkeys(found))

    def _dotted(self, term: Any) -> Any:
        """In a formula, api.stu may be a label, and day.dt.month an attribute of a column."""
        if not isinstance(term, str) or self.has(term):
            return term
        owner, accessor, _ = term.partition(".dt.")
        return Expression(term) if accessor and self.has(owner) else term

    def variable(self, argument: str, value: Any) -> Any:
        found = self.variables(argument, value)
        if len(found) > 1:
            raise SurveyError(
                f"{argument} takes one column here, and {value!r} names several. Pass one of them."
            )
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
            cause = "one of them repeats a label"
        elif (unmatched := ~index.isin(series.index)).any():
            cause = f"it lacks {self.rows(unmatched)}"
        else:
            return series.reindex(index)
        raise SurveyError(
            f"{what} is matched to the rows by index, and its index does not match the table's: "
            f"{cause}. Build it from this table."
        )

    def series(self, reference: Any) -> pd.Series:
        """The values as they are stored, or as a term gives them."""
        if isinstance(reference, Outside):
            return _without_arrow_categories(reference.series)
        if not self.has(reference):
            if isinstance(reference, Expression):
                return self._term(reference).series()
            raise self.absent(reference)
        series = self.data[name_of(reference)]
        if isinstance(series, pd.DataFrame):
            raise SurveyError(
                f"The {self.title} has {series.shape[1]} columns named "
                f"{format_label(name_of(reference))}. Rename or drop all but one."
            )
        return _without_arrow_categories(series)

    def _term(self, reference: Expression) -> Term:
        if reference not in self._terms:
            self._terms[reference] = Term(self, reference.code, formula_names())
        return self._terms[reference]

    def made_from(self, reference: Any) -> list[Any]:
        """The names of the columns that a reference reads."""
        is_term = isinstance(reference, Expression) and not self.has(reference)
        return self._term(reference).labels if is_term else [name_of(reference)]

    def lacking(self, labels: Iterable[Any]) -> Bools:
        """The rows in which any of these columns is missing or blank."""
        missing = np.zeros(len(self), dtype=bool)
        for label in set(labels):
            series = self.series(label)
            if series.dtype.kind in "iufb":
                missing |= series.isna().to_numpy()
            else:
                missing |= self.key(label).codes < 0
        return missing

    def numbers(
        self, reference: Any, if_text: str = "Pass a column of numbers.", summed: bool = False
    ) -> Floats:
        """The column as floats, with NaN for missing values. The result may be a view.

        SAS's zeros are refused, unless the values are only `summed`, to which they add nothing.
        """
        values = self._floats(reference, if_text)
        if not summed:
            self.refuse_sas_zeros(reference, values)
        # A column of 0 and 1 must still be known for one. Any other shows itself at once.
        elif all(v in (1, SAS_ZERO) or v != v for v in values[:20].tolist()):
            return _with_true_zeros(values)
        return values

    def refuse_sas_zeros(self, reference: Any, values: Floats) -> None:
        self.refuse(
            reference,
            values == SAS_ZERO,
            "holds 5.4e-79",
            "That is how pandas reads a 0 in a SAS transport file. After reading the file, write "
            "data = data.replace(16.0**-65, 0).",
        )

    def _floats(self, reference: Any, if_text: str) -> Floats:
        if isinstance(reference, Expression) and not self.has(reference):
            factors = split(reference.code, ":")
            if any(inside_call(factor, _GROUPING) is not None for factor in factors):
                raise SurveyError(f"The term {reference.code!r} gives categories. {if_text}")
        series = self.series(reference)
        if series.dtype == np.float64:
            return series.to_numpy()
        if series.dtype.kind in "iufb":
            return series.to_numpy(dtype=float, na_value=np.nan)
        if not (is_text(series) or series.dtype.kind == "O"):
            raise SurveyError(
                f"Column {format_label(name_of(reference))} holds {series.dtype} values. Convert "
                "it to numbers."
            )
        return self._numbers_from_labels(reference, series, if_text)

    def _numbers_from_labels(self, reference: Any, series: pd.Series, if_text: str) -> Floats:
        try:
            codes, distinct = pd.factorize(series)
        except TypeError:
            codes, distinct = pd.factorize(series.astype(str))
        numbers, unread = parse(distinct)
        if unread.any():
            texts = list(distinct[unread])
            where = np.append(unread, False)[codes]
            advice = text_advice(name_of(reference), series, texts, where, numbers)
            self.refuse(
                reference, where, f"holds text ({format_labels(texts, 3)})", advice or if_text
            )
        return np.append(numbers, np.nan)[codes]

    def complete(
        self, reference: Any, signed: bool = False, if_missing: str = "Every row needs a value."
    ) -> Floats:
        """Numbers that a design needs: finite, in every row, and not negative unless `signed`."""
        values = self.numbers(reference, summed=True)
        low, high = values.min(initial=1), values.max(initial=1)
        if not np.isfinite(low) or not np.isfinite(high) or (low < 0 and not signed):
            self.refuse(reference, np.isnan(values), "is missing", if_missing)
            self.refuse(reference, np.isinf(values), "is infinite", "Mend those values.")
            self.refuse(reference, values < 0, "is negative", _MISSING_CODE)
        return _with_true_zeros(values) if low <= SAS_ZERO else values

    def counts(self, reference: Any, least: int) -> Floats:
        """Whole numbers of at least `least`, in every row."""
        values = self.complete(reference)
        wrong = (values != np.floor(values)) | (values < least) | (values > 2**53)
        self.refuse(reference, wrong, f"is not a whole number of {least} or more", "Mend them.")
        return values

    def key(self, reference: Any, quiet: bool = False) -> Key:
        """The labels as codes. A term "a:b" is one key, whose labels are tuples.

        A `quiet` key is for ids: twins give no warning, and SAS's zero stays as it is stored.
        """
        if reference not in self._keys:
            parts = self._crossed(reference)
            if len(parts) > 1:
                self._keys[reference] = combined([self.key(part, quiet) for part in parts])
            else:
                self._keys[reference] = encode(self.series(parts[0]), name_of(reference), quiet)
        key = self._keys[reference]
        if quiet or key.labels.dtype.kind != "f" or SAS_ZERO not in key.labels.to_numpy(float):
            return key
        labels, places = np.unique(
            _with_true_zeros(key.labels.to_numpy(float)), return_inverse=True
        )
        return Key(np.append(places, -1)[key.codes], pd.Index(labels), key.complete)

    def complete_keys(self, references: Any) -> list[Key]:
        """The keys of a design's columns, which need a label in every row."""
        keys = [self.key(reference, quiet=True) for reference in members(references)]
        for reference, key in zip(members(references), keys, strict=True):
            if not key.complete:
                self.refuse(reference, key.codes < 0, "is missing", "Every row needs a label.")
        return keys
