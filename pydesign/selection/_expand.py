"""Going from sampled rows to all the rows under them, such as from households to persons."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from pydesign._arrays import Bools, Ints
from pydesign._errors import SurveyError, format_label, format_labels, plural, warn
from pydesign.columns._columns import Columns
from pydesign.design._stage import Stage
from pydesign.formula._references import CompositeKey, members, name_of
from pydesign.sample._sample import WEIGHT, Sample
from pydesign.sample._stages import Expansion
from pydesign.selection._growing import (
    attach_taken,
    read_new_rows,
    same_values,
    with_parents_columns,
)
from pydesign.selection._matching import match_rows
from pydesign.selection.stages._codes import StageCodes
from pydesign.values._keys import loosely


def _with_a_key(columns: Columns, on: list[Any], needed: Any = False) -> tuple[Columns, Ints]:
    """The rows that have a value in every column of `on`, and their places."""
    complete = np.ones(len(columns), dtype=bool)
    for reference in on:
        missing = columns.key(reference, quiet=True).codes < 0
        columns.refuse(reference, missing & needed, "is missing", "Rows are matched on it.")
        complete &= ~missing
    places = np.flatnonzero(complete)
    return columns if complete.all() else Columns(columns.data.take(places), columns.title), places


def _parent_rows(sample: Sample, rows: Columns, on: list[Any]) -> Ints:
    """For each new row, the row of the sample's table that it lies under, or −1."""
    has_weight = sample.of_rows(sample.record.weights) != 0
    parents, parent_place = _with_a_key(Columns(sample.data, "sample"), on, has_weight)
    keyed = StageCodes.read(parents, Stage(CompositeKey(on)), None)
    keyed.refuse_units(
        np.bincount(keyed.unit) > 1,
        f"on={format_labels([name_of(c) for c in on])} does not tell the sampled rows apart",
        "Name all the columns that identify one sampled row.",
    )
    children, place = _with_a_key(rows, on)
    parent = np.full(len(rows), -1)
    if len(children):
        found = match_rows(children, np.arange(len(children)), parents, on)
        parent[place] = np.append(parent_place, -1)[found]
    return parent


def _keys_of(columns: Columns, on: list[Any], where: Bools) -> dict[Any, tuple[Any, ...]]:
    """The distinct keys of these rows, looked up by their loose spelling."""
    keys = [columns.key(reference, quiet=True) for reference in on]
    codes = pd.DataFrame({k: key.codes[where] for k, key in enumerate(keys)}).drop_duplicates()
    codes = codes[(codes >= 0).all(axis=1)]
    labels = (key.labels.take(codes[k].to_numpy()).tolist() for k, key in enumerate(keys))
    return {tuple(map(loosely, key)): key for key in zip(*labels, strict=True)}


def _in_one_case(keys: dict[Any, tuple[Any, ...]]) -> dict[Any, tuple[Any, ...]]:
    return {tuple(map(str.casefold, loose)): key for loose, key in keys.items()}


def _refuse_miscoded(sample: Sample, rows: Columns, on: list[Any], parent_row: Ints) -> None:
    """Refuse to leave out new rows whose key is a sampled row's, written in another way."""
    if all(side.series(c).dtype.kind in "iuf" for side in (rows, sample.columns) for c in on):
        return
    spare = _keys_of(rows, on, parent_row < 0)
    childless = np.bincount(parent_row + 1, minlength=len(sample.data) + 1)[1:] == 0
    sampled = _keys_of(sample.columns, on, np.ones(len(childless), dtype=bool))
    # Ids may be case-sensitive, so case is evidence only against a row that found no match.
    lone = _in_one_case(_keys_of(sample.columns, on, childless))
    for theirs, ours in ((spare, sampled), (_in_one_case(spare), lone)):
        if alike := [loose for loose in theirs if loose in ours]:
            new, old = (side[alike[0]] for side in (theirs, ours))
            raise SurveyError(
                f"Some new rows match no sampled row on {format_labels([name_of(c) for c in on])}, "
                f"and yet look as if they should: they have {format_labels(new)} where the sample "
                f"has {format_labels(old)}. Code both tables in the same way. If they belong to no "
                "sampled row, drop them."
            )


def _refuse_other_design_labels(
    sample: Sample, rows: Columns, parent_row: Ints, labels: list[Any]
) -> None:
    """Later calls read the sample's strata and ids by name, so they cannot take a suffix."""
    stages = sample.record.design._nested
    named = {name_of(c) for stage in stages for c in (*members(stage.strata), *members(stage.ids))}
    for label in (label for label in labels if label in named and rows.has(label)):
        if not same_values(sample.columns.series(label).take(parent_row), rows.series(label)):
            raise SurveyError(
                f"The new rows have a column {format_label(label)} that differs from the sample's, "
                "where it names strata or units. Rename or drop it in the new rows."
            )


def expand(sample: Sample, table: Any, on: Any) -> pd.DataFrame:
    sample.record.require_one_design("expand")
    sample.require_whole("expand")
    sample.columns.require_rows()
    rows = read_new_rows(table, "table of new rows")
    rows.require_rows()
    references = sample.columns.groups("on", on)
    if any(isinstance(item, pd.Series) for item in (on if isinstance(on, list) else [on])):
        raise SurveyError("on takes the labels of columns that both tables have, and no Series.")
    names = [name_of(reference) for reference in references]
    parent_row = _parent_rows(sample, rows, references)
    if (unmatched := parent_row < 0).any():
        _refuse_miscoded(sample, rows, references, parent_row)
    if unmatched.all():
        raise SurveyError(
            f"No new row matches a sampled row on {format_labels(names)}. Check that both tables "
            "code those columns in the same way."
        )
    if unmatched.any():
        warn(
            f"{plural(unmatched.sum(), 'new row')} matched no sampled row on "
            f"{format_labels(names)} ({rows.rows(unmatched)}), and the result leaves them out."
        )
        rows, parent_row = Columns(rows.data[~unmatched], rows.title), parent_row[~unmatched]

    record = sample.record
    parent = sample.of_rows(record.positions)[parent_row].astype(int)
    words = " × ".join(map(str, names))
    expansion = Expansion(words, parent, record.weights, record.weights[parent])
    record = record.changed(
        history=(*record.history, expansion),
        replicates=record.replicates and expansion.apply_to_replicates(record.replicates),
        population_rows=None,
    )
    labels = [label for label in sample.data.columns if label not in (WEIGHT, *names)]
    _refuse_other_design_labels(sample, rows, parent_row, labels)
    return attach_taken(with_parents_columns(rows, sample.data, parent_row, labels), record)
