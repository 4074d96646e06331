"""One factor of a formula: read from the table, worked out on the fitted rows, and on new ones."""

from __future__ import annotations

import copy
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from pydesign._arrays import Array, Ints
from pydesign._errors import SurveyError, format_labels
from pydesign.columns._columns import Columns
from pydesign.formula._categories import Categories
from pydesign.formula._code import Inputs, masked
from pydesign.formula._formula import factor_name
from pydesign.formula._syntax import is_categorising, syntax_tree
from pydesign.formula._terms import FactorRecipe, explaining
from pydesign.values._advice import reading_advice
from pydesign.values._keys import encode, factorized, find
from pydesign.values._text import is_text, parse
from pydesign.values._value_labels import ValueLabels

# With copy-on-write, a view of a column is safe from later changes to its table.
_VIEWS_ARE_SAFE = int(pd.__version__.split(".")[0]) >= 3


def _refuse_misread(columns: Columns, label: Any, series: pd.Series) -> None:
    """Refuse text that is really numbers with decimal commas or a missing-value code."""
    if is_text(series):
        distinct = np.asarray(factorized(series, label)[1], dtype=object)
        numbers, unread = parse(distinct)
        mostly_numbers = np.isfinite(numbers).sum() > max(10, 3 * unread.sum())
        if unread.any() and reading_advice(label, list(distinct[unread]), mostly_numbers):
            columns.numbers(label)


def _on_rows(inputs: Inputs, rows: Ints | None) -> Inputs:
    """Copies of the inputs for these rows, numbered from 0."""
    taken = {}
    for label, series in inputs.items():
        taken[label] = series.copy(deep=not _VIEWS_ARE_SAFE) if rows is None else series.iloc[rows]
        taken[label].index = pd.RangeIndex(len(taken[label]))
    return taken


def _run(recipe: FactorRecipe, inputs: Inputs, rows: int, columns: Columns) -> Categories | Array:
    """A factor's values: categories, or a rows × columns array of floats."""
    with explaining(recipe.written, columns):
        result = masked(recipe.code.run(inputs, pd.RangeIndex(rows), recipe.column is not None))
        values = result.values if isinstance(result, Categories) else result
        if np.ndim(values) not in (1, 2) or len(values) != rows:
            raise ValueError(f"it gives {np.size(values):,} for {rows:,} rows")
        if isinstance(values, pd.Series | pd.DataFrame):
            values = values.reindex(pd.RangeIndex(rows))
        if isinstance(result, Categories):
            return result._replace(values=pd.Series(values))
        if np.ndim(values) == 2:
            return np.asarray(values, dtype=float)
        series = pd.Series(values, copy=False).infer_objects()
        if series.dtype.kind in "iuf" and recipe.as_categories:
            is_whole = series.dtype.kind == "f" and (series % 1 == 0).all() and series.max() < 2**53
            return Categories(series.astype("int64") if is_whole else series)  # 2, and not 2.0
        if series.dtype.kind in "iuf":
            return series.to_numpy(dtype=float, na_value=np.nan)[:, None]
        if series.dtype.kind in "mMc":
            raise ValueError(f"it holds {series.dtype} values; convert them to numbers")
        return Categories(series)


@dataclass(frozen=True, eq=False)
class Factor:
    """A factor's values on some rows: numbers, or codes of its `levels`."""

    recipe: FactorRecipe
    inputs: Inputs  # on these rows; none if the values tell as much
    values: Array
    levels: pd.Index | None = None
    contrast: Any = None  # patsy's
    has_own_order: bool = False  # the levels were listed, and not sorted
    # `values` may be a view of a column. While this Series lives, pandas copies before it writes.
    viewed: pd.Series | None = None

    def __getstate__(self) -> dict[str, Any]:
        # Patsy's contrasts do not pickle, and a fitted model has their columns as plain arrays.
        return vars(self) | {"viewed": None, "contrast": None}

    def take(self, rows: Ints, columns: Columns) -> Factor:
        """The factor in one domain. A spline or a centring is learnt again, as by `where=`."""
        taken, code = self.on_fitted(rows), self.recipe.code
        if self.levels is None and code.may_summarise:
            recipe = replace(self.recipe, code=code.afresh())
            return _evaluated(recipe, taken.inputs, len(rows), columns)
        return taken

    def on_fitted(self, rows: Ints) -> Factor:
        """The factor in some of its rows, with all that it has learnt."""
        inputs = _on_rows(self.inputs, rows)
        return replace(self, inputs=inputs, values=self.values[rows], viewed=None)

    def column(self, label: Any) -> pd.Series:
        """One of the columns that it reads, on these rows."""
        if label in self.inputs:
            return self.inputs[label]  # type: ignore[no-any-return]
        return pd.Series(self.values[:, 0] if self.levels is None else self.levels[self.values])

    def on(self, columns: Columns, rows: Ints | None = None) -> Array:
        """The values for other rows. It must not matter which rows come together."""
        recipe = self.recipe
        count = len(columns) if rows is None else len(rows)
        if recipe.outside:
            raise SurveyError(
                f"The term {recipe.written!r} takes {recipe.outside[0]} from outside the table, so "
                "it cannot be worked out for other rows. Make that a column, and fit again."
            )
        inputs = _on_rows(recipe.read(columns), rows)
        if recipe.column is not None and self.levels is not None:
            return self._codes(inputs[recipe.column])
        if not recipe.code.row_by_row:
            return self._checked(inputs, count, columns)
        return self._coded(_run(recipe, inputs, count, columns))

    def _coded(self, result: Categories | Array) -> Array:
        if isinstance(result, Categories) != (self.levels is not None):
            raise SurveyError(
                f"The term {self.recipe.written!r} gives numbers for some rows and categories for "
                "others. Give its columns the types that they had in the fit."
            )
        return self._codes(result.values) if isinstance(result, Categories) else result

    def _codes(self, series: pd.Series) -> Ints:
        assert self.levels is not None
        return _codes_among(self.levels, series, self.recipe, "the fitted rows have only")

    def _checked(self, inputs: Inputs, count: int, columns: Columns) -> Array:
        """The values for new rows, unless they depend on other rows, as I(x − x.mean()) does."""
        fitted = len(self.values)
        both = {k: pd.concat([self.inputs[k], inputs[k]], ignore_index=True) for k in inputs}
        alone = _run(self.recipe, inputs, count, columns)
        try:
            together = self._coded(_run(self.recipe, both, fitted + count, columns))
            apart = np.concatenate([self.values, self._coded(alone)])
        except (SurveyError, ValueError):
            alike = False
        else:
            tolerance = 1e-12 * np.abs(self.values).max()
            alike = np.allclose(together, apart, rtol=1e-12, atol=tolerance, equal_nan=True)
        if not alike:
            raise SurveyError(
                f"The term {self.recipe.written!r} depends on the other rows, or gives a new "
                "category, so it cannot be worked out for new ones. Use center() or "
                "standardize(), or make the term a column."
            )
        return apart[fitted:]


def _codes_among(levels: pd.Index, series: pd.Series, recipe: FactorRecipe, whose: str) -> Ints:
    """Each value's place among `levels`, or −1 if it is missing. `whose` words the refusal."""
    key = encode(series, recipe.name)
    places = find(levels, key.labels) if len(key.labels) else np.zeros(0, dtype=int)
    if (places < 0).any():
        raise SurveyError(
            f"{recipe.name!r} takes the value {format_labels(key.labels[places < 0])}, and {whose} "
            f"{format_labels(levels, 10)}. Recode it, or leave those rows out."
        )
    return np.append(places, -1)[key.codes]


def _evaluated(recipe: FactorRecipe, inputs: Inputs, rows: int, columns: Columns) -> Factor:
    result = _run(recipe, inputs, rows, columns)
    kept = inputs if recipe.column is None else {}
    if not isinstance(result, Categories):
        return Factor(recipe, kept, result, viewed=inputs.get(recipe.column))
    labels = recipe.code.value_labels.get(recipe.column)
    if result.levels is None:
        codes, levels, _ = result.key(recipe.name, labels)
    else:
        with explaining(recipe.written, columns):
            levels = pd.Index(list(dict.fromkeys(result.levels)), tupleize_cols=False)
        codes = _codes_among(levels, result.values, recipe, "its levels are")
    listed = result.levels is not None or isinstance(result.values.dtype, pd.CategoricalDtype)
    return Factor(recipe, kept, codes, levels, _by_code(result.contrast, levels, labels), listed)


def _by_code(contrast: Any, levels: pd.Index, labels: ValueLabels | None) -> Any:
    """Treatment("White") as the contrast whose reference is the code with that label."""
    reference = getattr(contrast, "reference", None)
    if labels is None or not isinstance(reference, str) or reference in levels:
        return contrast
    place = find(levels, labels.codes_of(reference)).max()
    return contrast if place < 0 else type(contrast)(levels.tolist()[place])


def _holds_labels(series: pd.Series) -> bool:
    return series.dtype.kind == "b" or isinstance(series.dtype, pd.CategoricalDtype)


class Reading:
    """A factor whose columns have been read from the whole table.

    A bare column of numbers that `is_predictor` gives categories, if its value labels say so.
    """

    def __init__(
        self, written: str, columns: Columns, outer: dict[str, Any], is_predictor: bool = False
    ) -> None:
        recipe, outside = FactorRecipe.of(written, columns, outer)
        self.columns, self.inputs = columns, recipe.read(columns)
        if recipe.is_bare and self.inputs[recipe.column].dtype.kind in "mM":
            columns.numbers(recipe.column)  # refuses
        if not is_categorising(syntax_tree(recipe.code.source)):
            for label, series in self.inputs.items():
                if label not in recipe.code.usage.as_text:
                    _refuse_misread(columns, label, series)
        numeric = frozenset(k for k, series in self.inputs.items() if series.dtype.kind in "iuf")
        labels = columns.value_labels(recipe.column) if recipe.is_bare else None
        self.recipe = replace(
            recipe,
            name=factor_name(written, columns.data.columns),
            code=recipe.code.detached(),
            numeric=numeric,
            labelled=frozenset(k for k in numeric if _holds_labels(columns.series(k))),
            as_categories=is_predictor and labels is not None and labels.is_categorical,
        )
        self.inputs |= outside
        self.missing = self.recipe.missing(columns, self.inputs)

    def as_categories(self) -> Reading:
        """A copy in which a bare column's numbers are codes, for a response with no order."""
        reading = copy.copy(self)
        reading.recipe = replace(self.recipe, as_categories=self.recipe.is_bare)
        return reading

    @property
    def sized(self) -> list[ValueLabels]:
        """The value labels of the columns that it uses as amounts."""
        recipe = self.recipe
        is_number = recipe.is_bare and not recipe.as_categories and bool(recipe.numeric)
        used = {recipe.column} if is_number else recipe.code.usage.amounts
        return [labels for label, labels in recipe.code.value_labels.items() if label in used]

    def on_rows(self, rows: Ints | None, in_use: bool = True) -> Factor:
        """The factor on these rows. If they are `in_use`, a code for no answer is refused."""
        count = len(self.columns) if rows is None else len(rows)
        recipe, inputs = self.recipe, _on_rows(self.inputs, rows)
        factor = _evaluated(recipe, inputs, count, self.columns)
        if in_use and recipe.code.has_suspects:
            recipe.code.refuse_suspect(inputs, pd.RangeIndex(count), None, factor.levels is None)
        return factor
