"""The right side of a formula as a matrix, for the models inside weighting steps and phases."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from pydesign._arrays import Floats, Ints, divide, slices
from pydesign._errors import SurveyError
from pydesign._limits import CACHED_CELLS
from pydesign.columns._columns import Columns, formula_names
from pydesign.columns._factors import Reading
from pydesign.columns._formula import MOST_COLUMNS, Formula, read_formula
from pydesign.columns._model_matrix import ModelMatrix, Room, code_columns, refuse_too_wide
from pydesign.columns._references import split

_ROOM = Room(MOST_COLUMNS, 100_000_000)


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
    height = max(CACHED_CELLS // width, 2 * width)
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


def _with_intercept(argument: str, text: Any, labels: Any) -> Formula:
    right = text.strip().removeprefix("~").strip() if isinstance(text, str) else ""
    if not right or len(split(right, "~")) > 1:
        raise SurveyError(f"{argument} takes the right side of a formula, such as 'x + C(g)'.")
    formula = read_formula(f"{argument} ~ {right}", labels)
    if formula.offsets:
        raise SurveyError(f"{argument}= takes no offset. Make it a term, or leave it out.")
    return replace(formula, terms=[(), *filter(None, formula.terms)])


def read_regressors(
    columns: Columns, argument: str, text: Any, rows: Ints | None
) -> tuple[Floats, list[Any]]:
    """A matrix that spans an intercept and the terms, for these rows; and the columns it read."""
    formula, outer = _with_intercept(argument, text, columns.data.columns), formula_names()
    readings = [Reading(written, columns, outer, is_predictor=True) for written in formula.factors]
    places = np.arange(len(columns)) if rows is None else rows
    for reading in readings:
        if len(missing := places[reading.missing[places]]):
            remedy = f"{argument}= needs it in every row that has weight."
            for label in reading.recipe.labels:
                lacking = missing[columns.lacking([label])[missing]]
                columns.refuse(label, lacking, "is missing", remedy)
    factors = [reading.on_rows(rows) for reading in readings]
    terms, coded = code_columns(formula, factors)
    refuse_too_wide(formula, len(coded), len(places), _ROOM)
    matrix = ModelMatrix(formula, factors, [], [], terms, coded, columns.data.index[places])
    with np.errstate(all="ignore"):
        x = matrix.build(len(places))
    if (wrong := ~np.isfinite(x).all(axis=1)).any():
        raise SurveyError(
            f"{argument}={text!r} is infinite or undefined in {columns.rows(places[wrong])}. Mend "
            "those values."
        )
    used = (label for reading in readings for label in reading.recipe.labels)
    return _orthonormal(x), list(dict.fromkeys(used))
