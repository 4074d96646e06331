"""A model's formula, turned into matrices by patsy."""

from __future__ import annotations

import re
from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pydesign._arrays import Bools, Floats
from pydesign._errors import SurveyError, some
from pydesign.columns._advice import reading_advice
from pydesign.columns._columns import Columns, formula_names
from pydesign.columns._keys import encode
from pydesign.columns._references import Expression, quote_labels, split
from pydesign.columns._text import is_text, parse
from pydesign.columns._usage import Usage, usage_of
from pydesign.estimation._domains import Domains

_MOST_CELLS = 400_000_000
_BARE_TERM = r"\w+|Q\([^()]*\)|C\((?:\w+|Q\([^()]*\))\)"


def _explain(error: Exception, formula: str, columns: Columns) -> SurveyError:
    cause = error.__cause__
    if isinstance(cause, SurveyError):
        return cause
    text = getattr(error, "message", str(error))
    if found := re.search(r"name '(.*?)' is not defined|no data named '(.*?)'", text):
        return columns.absent(found.group(found.lastindex or 0))
    return SurveyError(f"The formula {formula!r} cannot be used: {text}. Mend it, or the data.")


def _refuse_misread(columns: Columns, label: Any, series: pd.Series) -> None:
    """Numbers with decimal commas or a missing-value code must not pass for categories."""
    if is_text(series):
        distinct = series.dropna().unique()
        numbers, unread = parse(distinct)
        mostly_numbers = np.isfinite(numbers).sum() > max(10, 3 * unread.sum())
        if unread.any() and reading_advice(label, list(distinct[unread]), mostly_numbers):
            columns.numbers(label)


def _categorical(values: Any) -> pd.Categorical:
    key = encode(pd.Series(values), getattr(values, "name", ""))
    return pd.Categorical.from_codes(key.codes, list(key.labels))


def _for_patsy(series: pd.Series) -> pd.Series:
    """Patsy knows NumPy's dtypes and categories, and not pandas' nullable or Arrow ones."""
    if isinstance(series.dtype, np.dtype | pd.CategoricalDtype) or series.dtype.kind in "mM":
        return series
    return series.astype(bool if series.dtype.kind == "b" and not series.hasnans else object)


def _build(design: Any, data: dict[Any, Any], rows: int) -> Floats:
    """Term by term, into columns: patsy's own matrix lies by rows, which is slow to fill."""
    import patsy

    matrix, keep_all = (
        np.empty((rows, len(design.column_names)), order="F"),
        patsy.NAAction(NA_types=[]),
    )
    for term, span in design.term_slices.items():
        if not term.factors:
            matrix[:, span] = 1
            continue
        (columns,) = patsy.build_design_matrices([design.subset([term.name()])], data, keep_all)
        if len(columns) != rows:
            raise patsy.PatsyError(f"{term.name()} does not have one value for each row")
        matrix[:, span] = columns
    return matrix


@dataclass(eq=False)
class Formula:
    text: str
    description: Any  # patsy's, without the offsets
    offsets: list[Any]
    names: dict[str, Any]  # the caller's variables
    # What the formula learns from the data:
    design: Any = None
    numeric: Collection[Any] = ()
    first_row: Any = None
    success: str = ""  # the response's category that counts as 1

    @classmethod
    def parse(cls, text: Any, columns: Columns, offset: Any) -> Formula:
        import patsy

        sides = split(text, "~") if isinstance(text, str) else []
        if len(sides) != 2 or not all(sides):
            raise SurveyError(f"A model's formula looks like 'y ~ x + z', and {text!r} does not.")
        try:
            description = patsy.ModelDesc.from_formula(quote_labels(text, columns.data.columns))
        except patsy.PatsyError as error:
            raise _explain(error, text, columns) from None
        offsets = [] if offset is None else columns.variables("offset", offset)
        for term in list(description.rhs_termlist):
            if found := re.fullmatch(r"offset\((.*)\)", term.name()):
                description.rhs_termlist.remove(term)
                offsets.append(Expression(f"({found.group(1)})"))
        if not description.rhs_termlist:
            raise SurveyError(f"The formula {text!r} has nothing to estimate. Add a term, or 1.")
        words = set(re.findall(r"\w+", text))
        names = {name: value for name, value in formula_names().items() if name in words}
        return cls(text, description, offsets, names)

    def plain(self, name: str) -> str:
        """A term's name without the quoting that was added for patsy."""
        return re.sub(r"Q\('(.*?)'\)", lambda m: m[0] if m[0] in self.text else m[1], name)

    def _codes(self, response: bool) -> list[str]:
        terms = self.description.rhs_termlist + self.description.lhs_termlist * response
        return sorted({factor.code for term in terms for factor in term.factors})

    def _usage(self, columns: Columns, codes: list[str]) -> Usage:
        return usage_of(codes, columns.data.columns, self.names)

    def _inputs(self, columns: Columns, response: bool) -> tuple[dict[Any, pd.Series], Bools]:
        """The columns that the formula names, and the rows that lack a value it needs."""
        codes = self._codes(response)
        usage = self._usage(columns, codes)
        missing = columns.lacking(usage.needed)
        inputs = {label: columns.operand(label, usage) for label in usage.labels}
        for label in self._usage(columns, [c for c in codes if not c.startswith("C(")]).labels:
            _refuse_misread(columns, label, inputs[label])
        return inputs, missing

    def _offset(self, columns: Columns) -> Floats:
        return sum(map(columns.numbers, self.offsets), np.broadcast_to(0.0, len(columns)))

    def rows_in_use(self, domains: Domains) -> Domains:
        inputs, missing = self._inputs(domains.columns, response=True)
        if missing.all():
            for label, series in inputs.items():
                if series.isna().all():
                    domains.categories(label)
        return domains.without(domains.of_table(missing | np.isnan(self._offset(domains.columns))))

    def matrices(self, domains: Domains) -> tuple[Floats, Floats, Floats]:
        """The response, the regressors and the offset, for the rows in use."""
        import patsy

        data: dict[Any, Any] = {}
        worked = [c for c in self._codes(True) if not re.fullmatch(_BARE_TERM, c)]
        in_expressions = self._usage(domains.columns, worked).labels
        for label, series in self._inputs(domains.columns, response=True)[0].items():
            series = series if domains.keep is None else series.iloc[domains.keep]
            if series.dtype.kind in "mM" and label not in in_expressions:
                domains.columns.numbers(label)  # refuses
            if series.dtype.kind not in "iuf" and label not in in_expressions:
                series = pd.Series(_categorical(series), series.index)
            data[label] = _for_patsy(series)
        self.numeric = {label for label, series in data.items() if series.dtype.kind in "iuf"}

        def categories(values: Any, *contrast: Any, **options: Any) -> Any:
            """Patsy takes a Categorical whole, and anything else value by value."""
            plain = "levels" in options or len(contrast) > 1
            return patsy.builtins.C(values if plain else _categorical(values), *contrast, **options)

        data.setdefault("C", categories)
        keep_all = patsy.NAAction(NA_types=[])
        try:
            with np.errstate(all="ignore"):
                sides = [self.description.lhs_termlist, self.description.rhs_termlist]
                designs = patsy.design_matrix_builders(
                    sides, lambda: iter([data]), patsy.EvalEnvironment([self.names]), keep_all
                )
                self._refuse_too_wide(designs[1], len(domains.weights))
                y, x = (_build(design, data, len(domains.weights)) for design in designs)
        except (patsy.PatsyError, TypeError) as error:
            raise _explain(error, self.text, domains.columns) from None
        self.design, self.first_row = designs[1], np.array(x[0])
        if y.shape[1] > 1 and not (y.shape[1] == 2 and "[" in designs[0].column_names[0]):
            raise SurveyError(
                f"The response of {self.text!r} has {y.shape[1]:,} columns or categories. It must "
                "be one number, or have two categories."
            )
        self.success = self.plain(designs[0].column_names[1]) if y.shape[1] == 2 else ""
        offset = domains.of_table(self._offset(domains.columns))
        y = y[:, -1]
        names = [self.description.lhs_termlist[0].name(), *self.design.column_names, "the offset"]
        self._refuse_infinite(domains, names, [y[:, None], x, offset[:, None]])
        return y, x, offset

    def _refuse_too_wide(self, design: Any, rows: int) -> None:
        width = len(design.column_names)
        if max(rows, width) * width > _MOST_CELLS or width > 5_000:
            raise SurveyError(
                f"The formula {self.text!r} makes {width:,} columns for {rows:,} rows, which is "
                "too many. Check that no identifier or number is being taken as categories."
            )

    def _refuse_infinite(self, domains: Domains, names: list[str], pieces: list[Floats]) -> None:
        with np.errstate(all="ignore"):
            if all(np.isfinite(piece.sum()) for piece in pieces):
                return
        wrong = ~np.isfinite(np.hstack(pieces))
        rows = domains.table_rows(wrong.any(axis=1))
        faulty = [
            self.plain(name) for name, bad in zip(names, wrong.any(axis=0), strict=True) if bad
        ]
        raise SurveyError(
            f"{some(faulty)} is infinite or undefined in {domains.columns.rows(rows)}. Mend those "
            "values, or leave the rows out with where=."
        )

    def require_row_by_row(self, fitted: pd.DataFrame) -> None:
        """A term such as I(x − x.mean()) would mean something else on other rows."""
        try:
            alike = np.allclose(self.new_rows(fitted.head(1))[0], self.first_row, atol=0)
        except SurveyError:
            alike = False
        if not alike:
            raise SurveyError(
                f"A term of {self.text!r} depends on the other rows, so it cannot be worked out "
                "for new ones. Use center() or standardize(), or make the term a column."
            )

    def new_rows(self, data: Any) -> tuple[Floats, Floats]:
        """The regressors and the offset for other data; NaN in rows that lack a value."""
        import patsy

        if not isinstance(data, pd.DataFrame):
            raise SurveyError("predict takes a DataFrame with the model's regressors as columns.")
        columns = Columns(data)
        inputs, missing = self._inputs(columns, response=False)
        x = np.full((len(data), len(self.design.column_names)), np.nan)
        values = {}
        for label, series in inputs.items():
            if label in self.numeric and series.dtype.kind not in "iuf":
                series = pd.Series(columns.numbers(label), series.index)
            labelled = isinstance(series.dtype, pd.CategoricalDtype)
            values[label] = _for_patsy((series.astype(object) if labelled else series)[~missing])
        try:
            with np.errstate(all="ignore"):
                if not missing.all():
                    x[~missing] = _build(self.design, values, int((~missing).sum()))
        except (patsy.PatsyError, TypeError) as error:
            raise _explain(error, self.text, columns) from None
        return x, self._offset(columns)
