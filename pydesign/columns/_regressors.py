"""The right side of a formula as a matrix, for the models inside weighting steps and phases."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from pydesign._arrays import Floats, Ints, divide, slices
from pydesign._errors import SurveyError
from pydesign.columns._columns import Columns, formula_names
from pydesign.columns._formula import read_formula
from pydesign.columns._references import split
from pydesign.columns._terms import python_term
from pydesign.columns._usage import Usage, usage_of

_MOST_CELLS = 100_000_000
_BLOCK_CELLS = 2**18


def _orthonormal(x: Floats) -> Floats:
    """Columns that span the same space. Only that space matters to a fit, and these are stable.

    The first column of `x` is an intercept. It is overwritten, a block of rows at a time.
    """
    rows, width = x.shape
    low = x.min(axis=0)
    high = x.max(axis=0)
    mean = x.mean(axis=0)
    x -= mean
    x *= divide(1.0, np.maximum(high - mean, mean - low)) * (high > low)
    height = max(_BLOCK_CELLS // width, 2 * width)
    blocks = [x[span] for span in slices(rows, height)]
    triangle = np.zeros((0, width))  # R of x = QR, which has the singular values of x
    for block in blocks:
        triangle = np.asarray(np.linalg.qr(np.vstack([triangle, block]), mode="r"))
    _, values, axes = np.linalg.svd(triangle, full_matrices=False)
    kept = values > 1e-9 * values.max(initial=0)
    basis = axes[kept].T * (np.sqrt(rows) / values[kept])
    count = 1 + int(kept.sum())
    for block in blocks:
        block[:, 1:count] = block @ basis
    x[:, 0] = 1
    return np.ascontiguousarray(x[:, :count])


def _description(argument: str, formula: Any, labels: Any, outer: dict[str, Any]) -> Any:
    """Patsy's description of the terms and an intercept, with each factor in plain Python."""
    import patsy

    right = formula.strip().removeprefix("~").strip() if isinstance(formula, str) else ""
    if not right or len(split(right, "~")) > 1:
        raise SurveyError(f"{argument} takes the right side of a formula, such as 'x + C(g)'.")
    read = read_formula(f"{argument} ~ {right}", labels)
    if read.offsets:
        raise SurveyError(f"{argument}= takes no offset. Make it a term, or leave it out.")
    factors = [patsy.EvalFactor(python_term(factor, labels, outer)) for factor in read.factors]
    terms = [patsy.Term([factors[place] for place in term]) for term in read.terms if term]
    return patsy.ModelDesc([], [patsy.INTERCEPT, *terms])


def _for_patsy(series: pd.Series) -> Any:
    """Patsy knows NumPy's dtypes and categories, and codes levels that no row has too."""
    if isinstance(series.dtype, pd.CategoricalDtype):
        return series.cat.remove_unused_categories().array
    if isinstance(series.dtype, np.dtype) or series.dtype.kind == "M":
        return series.array
    return pd.Series(series.to_numpy(dtype=object, na_value=np.nan)).infer_objects().array


def _table(columns: Columns, argument: str, usage: Usage, rows: Ints) -> pd.DataFrame:
    data = {}
    for label in dict.fromkeys(usage.labels):
        if label in usage.needed:
            remedy = f"{argument}= needs it in every row that has weight."
            columns.refuse(label, rows[columns.lacking([label])[rows]], "is missing", remedy)
        data[label] = _for_patsy(columns.operand(label, usage).iloc[rows])
    return pd.DataFrame(data, pd.RangeIndex(len(rows)))


def _matrix(description: Any, table: pd.DataFrame, outer: dict[str, Any], title: str) -> Floats:
    import patsy

    environment, keep_all = patsy.EvalEnvironment([outer]), patsy.NAAction(NA_types=[])
    with np.errstate(all="ignore"):
        design = patsy.incr_dbuilder(description, lambda: iter([table]), environment, keep_all)
        width = len(design.column_names)
        if width * max(len(table), width) > _MOST_CELLS:
            raise SurveyError(
                f"{title} makes {width:,} columns, which is too many. Check that no identifier or "
                "number is being taken as categories."
            )
        return np.asarray(patsy.build_design_matrices([design], table, keep_all)[0])


def read_regressors(
    columns: Columns, argument: str, formula: Any, rows: Ints | None
) -> tuple[Floats, list[Any]]:
    """A matrix that spans an intercept and the terms, for these rows; and the columns it read."""
    import patsy

    labels, outer, title = columns.data.columns, formula_names(), f"{argument}={formula!r}"
    rows = np.arange(len(columns)) if rows is None else rows
    description = _description(argument, formula, labels, outer)
    codes = {factor.code for term in description.rhs_termlist for factor in term.factors}
    table = _table(columns, argument, usage_of(sorted(codes), labels, outer), rows)
    # A variable of the caller's must not hide one of patsy's functions, such as C.
    outer = {k: v for k, v in outer.items() if callable(v) or k not in patsy.builtins.__all__}
    try:
        x = _matrix(description, table, outer, title)
    except patsy.PatsyError as error:
        if isinstance(error.__cause__, NameError) and error.__cause__.name:
            raise columns.unknown_name(error.__cause__.name, formula) from None
        raise SurveyError(f"{title} cannot be used: {error.message}.") from None
    if (wrong := ~np.isfinite(x).all(axis=1)).any():
        raise SurveyError(
            f"{title} is infinite or undefined in {columns.rows(rows[wrong])}. Mend those values."
        )
    return _orthonormal(x), list(table)
