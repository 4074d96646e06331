"""What the calls that make a sample, or add a draw to one, have in common."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pydesign._arrays import Floats, Ints
from pydesign._errors import SurveyError, warn
from pydesign.columns._columns import Columns
from pydesign.replication._making import with_replicates
from pydesign.sample._confinement import without_unused_ids
from pydesign.sample._record import Record
from pydesign.sample._sample import WEIGHT, attach
from pydesign.sample._stages import SampledStage, name_rows
from pydesign.sample._weight_array import WeightDtype
from pydesign.values._advice import require_pandas
from pydesign.values._text import without_empty_rows
from pydesign.variance._history import Drawn, SampleState
from pydesign.variance._replicate_weights import ReplicateWeights
from pydesign.variance._stages import LONELY_OPTIONS, NOTICEABLE_REACH


def latest_draws(record: Record) -> list[Drawn]:
    """Every stage and phase of the record, with its terms of the variance."""
    return SampleState(record.history, record.design.lonely).all_draws


def warn_if_lonely(drawn: Drawn, stage: SampledStage, name: str) -> None:
    """Warn, as it is drawn, of a stage that leaves a single random unit in some stratum."""
    terms = drawn.terms
    if terms.alone_matter:
        warn(
            f"{name} draws at random a single unit under its parent, and the parents are a large "
            "share of their population. Its variance cannot be estimated without bias, so standard "
            "errors will be conservative. Draw n = 2, besides any certainty units, for exact ones."
        )
    lonely = np.flatnonzero(terms.single_draw & ~terms.alone)
    if len(lonely):
        where = f" in {name_rows(stage.labels, lonely)}" if stage.labels.shape[1] else ""
        options = LONELY_OPTIONS if terms.reach is None else "lonely='collapse'"
        warn(
            f"{name} is left with a single random draw{where}, so its variance cannot be "
            f"estimated without bias. Raise n or join strata, or plan on {options}."
        )


def _warn_of_large_fraction(weights: Floats) -> None:
    """Warn that a correction in supplied replicates takes off part of a later draw's variance."""
    fraction = np.count_nonzero(weights) / weights.sum()
    if NOTICEABLE_REACH < fraction < 0.95:  # weights that average 1 say nothing of it
        warn(
            f"The weights imply that {fraction:.0%} of the population was sampled. If the supplied "
            "replicates have a finite-population correction, they leave out that share of this "
            "draw's variance. To have it all, declare the sample by its stages, without replicates."
        )


def carry_replicates(
    record: Record, before: Floats, hand_on: Callable[[ReplicateWeights], ReplicateWeights]
) -> Record:
    """After a further draw, our own replicates are made again, and supplied ones handed on.

    `before` are the weights of the rows or units that it was drawn from.
    """
    replicates = record.replicates
    if replicates is None:
        return record
    if replicates.recipe is not None:
        return with_replicates(record, replicates.recipe)
    record = replace(record, replicates=hand_on(replicates))
    _warn_of_large_fraction(before)
    return record


def refuse_weightless_replicates(record: Record, action: str) -> None:
    live = record.live
    if live is not None and np.count_nonzero(live) > record.weighted_rows:
        raise SurveyError(
            f"Some rows have weight 0 and yet weight in a supplied replicate, which {action} "
            "cannot hand on. Set their replicate weights to 0, and declare the sample again."
        )


def _suffixed(label: Any, suffix: str, taken: pd.Index) -> Any:
    """The label with as many suffixes as make it new."""
    while label in taken:
        label = (f"{label[0]}{suffix}", *label[1:]) if taken.nlevels > 1 else f"{label}{suffix}"
    return label


def _with_old_weights_aside(table: pd.DataFrame) -> pd.DataFrame:
    top = table.columns.get_level_values(0)
    return table.rename(columns={WEIGHT: _suffixed(WEIGHT, "_old", top)}, level=0)


def attach_taken(rows: pd.DataFrame, record: Record) -> pd.DataFrame:
    """Attach a record to rows of a larger table, whose other ids must not come along."""
    return attach(without_unused_ids(rows, record, None), record)


def keeping_old_weights(data: pd.DataFrame, record: Record) -> pd.DataFrame:
    """The table, with any other numbers in the weights' column moved to a new one."""
    if WEIGHT in data.columns and not np.array_equal(Columns(data).series(WEIGHT), record.weights):
        return _with_old_weights_aside(data)
    return data


def read_new_rows(table: Any, title: str) -> Columns:
    """A listing's columns, without the weights' column or any empty rows."""
    table = require_pandas(table, title)
    if WEIGHT in table.columns:
        # A design that came along in a merge is the sample's own.
        came_along = isinstance(Columns(table, title).series(WEIGHT).dtype, WeightDtype)
        table = table.drop(columns=WEIGHT) if came_along else _with_old_weights_aside(table)
    return Columns(without_empty_rows(table), title)


def same_values(a: pd.Series, b: pd.Series) -> bool:
    """Whether two columns agree in every row, whatever their dtypes. Missing equals missing."""
    if a.array.equals(b.array):
        return True
    missing = a.isna().to_numpy()
    if (missing != b.isna().to_numpy()).any():
        return False
    try:
        return bool((a.to_numpy(object)[~missing] == b.to_numpy(object)[~missing]).all())
    except (TypeError, ValueError):  # cells that hold arrays
        return False


def with_parents_columns(
    rows: Columns, parents: pd.DataFrame, parent_row: Ints, labels: Sequence[Any]
) -> pd.DataFrame:
    """The rows, with these columns of their parents. One that clashes gets a suffix."""
    wanted = parents.loc[:, parents.columns.isin(labels)].take(parent_row)
    wanted.index = rows.data.index
    both = wanted.columns[wanted.columns.isin(rows.data.columns)]
    same = [c for c in both if same_values(Columns(wanted).series(c), rows.series(c))]
    wanted, taken = wanted.drop(columns=same), rows.data.columns.append(wanted.columns)
    wanted.columns = wanted.columns.map(
        lambda label: _suffixed(label, "_sample", taken) if label in both else label
    )
    return pd.concat([rows.data, wanted], axis=1) if wanted.shape[1] else rows.data
