"""Which of a model's fitted rows an average is over: `by` and `where` after the fit."""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pydesign._arrays import Ints
from pydesign._errors import SurveyError, format_labels, plural
from pydesign.columns._columns import Columns
from pydesign.columns._masks import read_where
from pydesign.estimation._levels import Each, levels_in, occurring
from pydesign.formula._references import name_of
from pydesign.inference._description import Note
from pydesign.models._fitted import Fitted
from pydesign.sample._labels import CheckedLabels


class AveragedRows(NamedTuple):
    """The groups of fitted rows that each get an average."""

    group: Ints | None = None  # by fitted row; −1 outside all. None: one group of all the rows
    groups: int = 1
    labels: tuple[tuple[Hashable, pd.Index], ...] = ()  # each level's name, and each group's label
    notes: tuple[Note, ...] = ()


def _own_columns(fitted: Fitted) -> Columns:
    """The columns that the terms read, on the fitted rows."""
    found = {}
    for factor in (*fitted.matrix.factors, *fitted.matrix.offsets):
        for label in factor.recipe.labels:
            values, levels = factor.column(label).array, factor.levels
            if factor.has_own_order and levels is not None and label == factor.recipe.column:
                is_text = levels.dtype.kind not in "biuf"
                values = pd.Categorical(values, levels, ordered=True) if is_text else values
            found[label] = values
    table = pd.DataFrame(found, fitted.matrix.index)
    return Columns(table, "model", CheckedLabels(fitted.domains.context.labels, table))


def _on_fitted_rows(fitted: Fitted, given: Any) -> Any:
    """A Series over the whole table, cut to the fitted rows even if its index has repeats."""
    if isinstance(given, list | tuple):
        return type(given)(_on_fitted_rows(fitted, each) for each in given)
    places = fitted.places
    if isinstance(given, pd.Series) and places is not None and len(given) > places.max():
        return taken if (taken := given.iloc[places]).index.equals(fitted.matrix.index) else given
    return given


def _level(
    reference: Any, labels: pd.Index, columns: Columns, taken: list[Any]
) -> tuple[Any, pd.Index]:
    """A level's name, and its labels, which are named for the column whose codes they are."""
    name = name_of(reference)
    values = columns.series(reference)
    is_recoded = (
        not columns.has(reference)
        and columns.has(name)
        and not (values.astype(object) == columns.series(name).astype(object)).all()
    )
    shown = f"{name} (as observed)" if name in taken or is_recoded else name
    return shown, labels.set_names([None if is_recoded else name])


def averaged_rows(fitted: Fitted, by: Any, where: Any, taken: list[Any]) -> AveragedRows:
    """The groups. A level is renamed if it has one of the names that are `taken`."""
    if by is None and where is None:
        return AveragedRows()
    fitted.domains.context.require_rows("by= or where= in margins", "Pass them to glm.")
    if isinstance(by, Each):
        raise SurveyError(
            "margins averages within one grouping, and takes no each(...). Call it once for each; "
            "the results combine."
        )
    columns, by, where = _own_columns(fitted), *(_on_fitted_rows(fitted, x) for x in (by, where))
    try:
        inside = np.ones(len(columns), bool) if where is None else read_where(columns, where).inside
        references = [] if by is None else columns.groups("by", by)
        keys = [columns.key(reference) for reference in references]
    except SurveyError as error:
        raise SurveyError(
            f"{error} Here by and where take the model's own columns "
            f"({format_labels(columns.data.columns, 12)}), or a Series made from the sample."
        ) from None
    for place, reference in enumerate(references):
        columns.refuse_suspect(reference, np.flatnonzero(inside), as_number=False)
        if labels := columns.value_labels(reference):
            keys[place] = labels.suspect_last(keys[place])
    rows = np.flatnonzero(np.logical_and.reduce([inside, *(key.codes >= 0 for key in keys)]))
    if not len(rows):
        raise SurveyError("by and where leave none of the fitted rows to average over. Widen them.")
    notes = []
    if len(rows) < len(inside):
        notes = [Note(f"Averaged over {len(rows):,} of the {plural(len(inside), 'row')} fitted.")]
    group = np.full(len(inside), -1)
    if not keys:
        group[rows] = 0
        return AveragedRows(group, notes=tuple(notes))
    names = [name_of(reference) for reference in references]
    grid = occurring(names, [levels_in(key, rows, observed=True) for key in keys])
    group[rows] = grid.domain
    pairs = zip(references, grid.labels.values(), strict=True)
    levels = tuple(_level(reference, labels, columns, taken) for reference, labels in pairs)
    return AveragedRows(group, grid.domains, levels, tuple(notes))
