"""The right side of a formula as a matrix, for the models inside weighting steps and phases."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from pydesign._arrays import Floats, Ints, divide
from pydesign._errors import SurveyError
from pydesign.columns._columns import Columns, formula_names
from pydesign.columns._references import quote_labels, split
from pydesign.columns._usage import usage_of

_MOST_CELLS = 100_000_000


def _orthonormal(x: Floats) -> Floats:
    """Columns that span the same space. Only that space matters to a fit, and these are stable."""
    centred = x - x.mean(axis=0)
    centred *= divide(1.0, np.abs(centred).max(axis=0)) * (np.ptp(x, axis=0) > 0)
    vectors, values, _ = np.linalg.svd(centred, full_matrices=False)
    kept = vectors[:, values > 1e-9 * values.max(initial=0)] * np.sqrt(len(x))
    return np.column_stack([np.ones(len(x)), kept])


def read_regressors(
    columns: Columns, argument: str, formula: Any, rows: Ints | None
) -> tuple[Floats, list[Any]]:
    """A matrix that spans an intercept and the terms, for these rows; and the columns it read."""
    import patsy

    if not isinstance(formula, str) or len(split(formula.strip().removeprefix("~"), "~")) > 1:
        raise SurveyError(f"{argument} takes the right side of a formula, such as 'x + C(g)'.")
    labels, outer = columns.data.columns, formula_names()
    rows = np.arange(len(columns)) if rows is None else rows
    try:
        text = quote_labels(formula.strip().removeprefix("~"), labels)
        description = patsy.ModelDesc.from_formula(f"{text} + 1")
        codes = {factor.code for term in description.rhs_termlist for factor in term.factors}
        usage = usage_of(sorted(codes), labels, outer)
        data = {}
        for label in dict.fromkeys(usage.labels):
            if label in usage.needed:
                remedy = f"{argument}= needs it in every row that has weight."
                columns.refuse(label, rows[columns.lacking([label])[rows]], "is missing", remedy)
            series = columns.operand(label, usage).iloc[rows]
            data[label] = series if series.dtype.kind in "iuf" else series.astype(object)
        environment = patsy.EvalEnvironment([{"factor": patsy.builtins.C, **outer}])
        keep_all, table = patsy.NAAction(NA_types=[]), pd.DataFrame(data, columns.data.index[rows])
        with np.errstate(all="ignore"):
            design = patsy.incr_dbuilder(description, lambda: iter([table]), environment, keep_all)
            if len(design.column_names) * max(len(rows), len(design.column_names)) > _MOST_CELLS:
                raise SurveyError(
                    f"{argument}={formula!r} makes {len(design.column_names):,} columns, which is "
                    "too many. Check that no identifier or number is being taken as categories."
                )
            x = np.asarray(patsy.build_design_matrices([design], table, keep_all)[0])
    except patsy.PatsyError as error:
        if isinstance(error.__cause__, NameError) and error.__cause__.name:
            raise columns.absent(error.__cause__.name) from None
        raise SurveyError(f"{argument}={formula!r} cannot be used: {error.message}.") from None
    if (wrong := ~np.isfinite(x).all(axis=1)).any():
        raise SurveyError(
            f"{argument}={formula!r} is infinite or undefined in {columns.rows(rows[wrong])}. Mend "
            "those values."
        )
    return _orthonormal(x), list(data)
