"""Finding a sample's rows in a frame."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from pydesign._arrays import Ints, first_members, renumber
from pydesign._errors import SurveyError, format_labels
from pydesign.columns._columns import Columns
from pydesign.design._stage import size_parts
from pydesign.formula._references import CompositeKey, members
from pydesign.selection.stages._codes import StageCodes, differ
from pydesign.values._keys import find

_USE_IDS = "Name the columns that identify a row in Stage(ids=...), or keep the frame's index."


def _codes_in(frame: Columns, sample: Columns, rows: Ints, reference: Any) -> Ints:
    """The frame's codes for the sample's labels; −1 for a label that the frame lacks."""
    (theirs,), (ours,) = (side.complete_keys(CompositeKey([reference])) for side in (frame, sample))
    if theirs.labels.dtype == ours.labels.dtype and theirs.labels.dtype.kind in "iu":
        return theirs.labels.get_indexer(ours.labels)[ours.codes[rows]]
    return find(theirs.labels, ours.labels)[ours.codes[rows]]


def match_rows(sample: Columns, rows: Ints, frame: Columns, references: Sequence[Any]) -> Ints:
    """For these rows of the sample, the frame's first row with the same labels, or −1."""
    pairs = [(_codes_in(frame, sample, rows, c), frame.key(c)) for c in references]
    # Only rows with one of the sample's ids can match, and they are usually few.
    candidates = np.flatnonzero(np.isin(pairs[-1][1].codes, pairs[-1][0]))
    # Both sides number the combinations of labels so far, as the candidates have them.
    theirs: Ints = np.zeros(len(candidates), dtype=int)
    ours: Ints = np.zeros(len(rows), dtype=int)
    count = 1
    for codes, key in pairs:
        width = len(key.labels)
        theirs, present = renumber(theirs * width + key.codes[candidates], count * width)
        place = pd.Index(present).get_indexer(pd.Index(ours * width + codes))
        ours = np.where((ours >= 0) & (codes >= 0), place, -1)
        count = len(present)
    return np.append(candidates[first_members(theirs, count)], -1)[ours]


def _by_index(ours: StageCodes, theirs: StageCodes, stages: Sequence[StageCodes]) -> Ints:
    """The frame's row for each of the sample's, matched by index and checked on the design."""
    sample, frame = ours.columns, theirs.columns
    if frame.data.index.has_duplicates:
        raise SurveyError(f"Rows are matched by index, and the frame's has repeats. {_USE_IDS}")
    try:
        found = frame.data.index.get_indexer(sample.data.index)
    except (TypeError, ValueError):
        found = np.full(len(sample), -1)
    if (found < 0).any():
        raise SurveyError(
            f"The frame's index lacks {sample.rows(found < 0)} of the sample. {_USE_IDS}"
        )
    sizes = [codes.stage.size for codes in stages if codes.stage.size is not None]
    numbers = [size_parts(size, frame.data.columns)[1] for size in sizes]
    numbers = [c for c in dict.fromkeys([*numbers, *members(ours.stage.probs)]) if c is not None]
    rows = np.arange(len(sample))
    wrong = np.zeros(len(sample), dtype=bool)
    checked = [*ours.path, *(c for c in numbers if sample.has(c) and frame.has(c))]
    if not checked:
        raise SurveyError(
            "Rows would be matched to the frame by index alone, with no column of the design to "
            "check the match. Name the units in Stage(ids=...), or give population and no frame."
        )
    for column in checked:
        if column in ours.path:
            wrong |= _codes_in(frame, sample, rows, column) != frame.key(column).codes[found]
        else:
            wrong |= differ(sample.complete(column), frame.complete(column)[found], 1e-6)
    if wrong.any():
        raise SurveyError(
            f"Matched by index, the sample and the frame disagree on {format_labels(checked)} in "
            f"{sample.rows(wrong)}. {_USE_IDS}"
        )
    return found


def locate_units(ours: Sequence[StageCodes], theirs: Sequence[StageCodes]) -> list[Ints]:
    """For each stage that the frame has, where the sample's units are among the frame's."""
    located = []
    for depth, (codes, frame_codes) in enumerate(zip(ours, theirs, strict=False)):
        first = codes.first_rows(np.arange(len(codes.stratum)))
        if any(k.stage.ids is None for k in ours[: depth + 1]):
            found = _by_index(codes, frame_codes, ours[: depth + 1])[first]
        else:
            found = match_rows(codes.columns, first, frame_codes.columns, codes.unit_path)
        remedy = "Pass the frame that it was drawn from, or mend the labels."
        codes.refuse_units(found < 0, "Some units of the sample are not in the frame", remedy)
        located.append(frame_codes.unit[found])
    return located
