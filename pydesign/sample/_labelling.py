"""Reading the labels that a user gives a sample, and making its codes for no answer missing."""

from __future__ import annotations

import re
from collections.abc import Hashable, Mapping
from dataclasses import replace
from difflib import get_close_matches
from typing import Any

import numpy as np
import pandas as pd

from pydesign._errors import SurveyError, format_label, format_labels, is_number
from pydesign.formula._references import members
from pydesign.sample._labels import SampleLabels, is_missing
from pydesign.sample._record import new_token
from pydesign.sample._sample import WEIGHT, Sample, attach
from pydesign.values._keys import encode, find
from pydesign.values._text import parse
from pydesign.values._value_labels import ValueLabels, holds, judge, without_code

_VARIABLES = "variables must map columns to their labels, such as {'htn': 'Hypertension'}"
_VALUES = "values must map columns to their codes' labels, such as {'sex': {1: 'Men', 2: 'Women'}}"
_MISSING = "missing must be a list such as [99, 'Refused'], or map columns to such lists"
_STAGE_COLUMNS = ("ids", "strata", "size", "probs", "population", "draw", "hits", "groups")

Texts = Mapping[Any, str]


def _mapping(given: object, rule: str) -> dict[Any, Any]:
    if given is not None and not isinstance(given, Mapping | pd.Series):
        raise SurveyError(f"{rule}, not {given!r:.60}.")
    return {} if given is None else dict(given.items())


def _texts(given: Mapping[Any, object], rule: str) -> Texts:
    """The checked labels, less the None or blank that Stata and SPSS give for no label."""
    texts, for_missing = {}, set()
    for key, label in given.items():
        if isinstance(label, Mapping):
            raise SurveyError(
                f"{rule}. Pass the labels of the codes of {format_label(key)} as values=."
            )
        if not isinstance(label, str) and not (pd.api.types.is_scalar(label) and is_missing(label)):
            raise SurveyError(f"The label of {format_label(key)} must be text, not {label!r:.60}.")
        if isinstance(label, str) and label.strip():
            plain = key.item() if isinstance(key, np.number | np.bool_ | np.str_) else key
            if is_missing(key):
                for_missing.add(str(label))
            else:
                texts[plain] = str(label)
    # Stata's .a and .b are both read as NaN, which then has neither one's meaning.
    return texts | ({None: for_missing.pop()} if len(for_missing) == 1 else {})


def _in_own_type(texts: Texts, column: pd.Series) -> Texts:
    """The labels, with their codes in the column's type. JSON turns the code 1 into "1"."""
    codes = list(texts)
    kind = pd.api.types.infer_dtype(column)
    if kind == "string" and all(isinstance(code, str) for code in codes):
        return texts
    if kind == "boolean":
        own = [bool(code) if code in (0, 1) else code for code in codes]
    elif column.dtype.kind in "iuf":
        numbers = parse(pd.Index(codes, dtype=object))[0].tolist()
        own = [c if np.isnan(n) or c == n else n for c, n in zip(codes, numbers, strict=True)]
    else:
        held = encode(column, column.name).labels
        listed = held.tolist()
        own = [c if k < 0 else listed[k] for c, k in zip(codes, find(held, codes), strict=True)]
    return dict(zip(own, texts.values(), strict=True))


def _design_columns(sample: Sample) -> set[Hashable]:
    record = sample.record
    keys: list[Any] = [] if record.parts is None else [record.parts.name]
    for design in (each.design for each in record.uncombined):
        keys += [getattr(stage, name, None) for stage in design.stages for name in _STAGE_COLUMNS]
        replicates = None if design.replicates is None else design.replicates.columns
        if isinstance(replicates, str):
            keys += [label for label in sample.data if re.fullmatch(replicates, str(label))]
        keys += [design.weights, replicates]
    named = (label for key in keys for label in members(key))
    return {WEIGHT, *(label for label in named if isinstance(label, str | int | tuple))}


def _listed_codes(given: Any) -> list[Any]:
    items = list(given) if pd.api.types.is_list_like(given) else [given]
    if isinstance(given, Mapping) or not all(isinstance(x, str) or is_number(x) for x in items):
        raise SurveyError(f"{_MISSING}, not {given!r:.60}.")
    return items


def _named_by(items: list[Any], texts: Texts) -> list[Any]:
    """The labelled codes that `items` name, by value or by label, ignoring case."""
    words = {item.strip().casefold() for item in items if isinstance(item, str)}
    return [
        code
        for code, text in texts.items()
        if code is not None
        and (
            code in items or words & {text.strip().casefold(), without_code(code, text).casefold()}
        )
    ]


def _missing_in_every_column(items: list[Any], values: Mapping[Any, Texts]) -> dict[Any, list[Any]]:
    """By column: the labelled codes that a list names. One list may serve many files."""
    found = {name: codes for name, texts in values.items() if (codes := _named_by(items, texts))}
    kept = {
        without_code(code, text)
        for name, texts in values.items()
        for code, text in texts.items()
        if code not in found.get(name, ())
    }
    for item in items:
        is_known = any(_named_by([item], texts) for texts in values.values())
        if not is_known and (close := get_close_matches(str(item), kept, 1, 0.85)):
            raise SurveyError(
                f"missing= names {item!r}, which is no label. Did you mean {close[0]!r}? If not, "
                "leave it out."
            )
    if items and not found:
        raise SurveyError(
            f"missing= names {format_labels(items)}, and no column outside the design has such a "
            "labelled code. For codes without labels, name the columns, as in "
            "missing={'age': [99]}."
        )
    return found


def _missing_in_column(items: list[Any], column: pd.Series, texts: Texts) -> list[Any]:
    codes = []
    for item in items:
        named = _named_by([item], texts)
        if not named and isinstance(item, str) and column.dtype.kind in "iufb":
            raise SurveyError(
                f"missing= names {item!r}, which is no label of column "
                f"{format_label(column.name)}. "
                + f"Its labels are {format_labels(texts.values(), 20)}. " * bool(texts)
                + "Pass the code itself, as a number."
            )
        codes += named or [item]
    return codes


def _missing_codes(
    sample: Sample, missing: Any, labels: Mapping[Any, ValueLabels]
) -> dict[Any, list[Any]]:
    """By column: the codes to make missing. An empty list says that none is suspect."""
    fixed, columns = _design_columns(sample), sample.columns
    values = {name: each.texts for name, each in labels.items()}
    if not isinstance(missing, Mapping):
        free = {name: texts for name, texts in values.items() if name not in fixed}
        return _missing_in_every_column(_listed_codes(missing), free)
    found = {}
    for name, given in missing.items():
        column = columns.series(name)
        found[name] = _missing_in_column(_listed_codes(given), column, values.get(name, {}))
        if name in fixed and holds(column, found[name]).any():
            raise SurveyError(
                f"Column {format_label(name)} is part of the design, which needs its value in "
                "every row. Copy it to a column of another name, and name that one in missing=."
            )
    return found


def _without(column: pd.Series, codes: list[Any]) -> pd.Series:
    if isinstance(column.dtype, pd.CategoricalDtype):
        levels = column.dtype.categories
        return column.cat.remove_categories(levels[holds(levels.to_series(), codes)])
    return column.mask(holds(column, codes)).infer_objects()


def _with_values(sample: Sample, labels: SampleLabels, given: Mapping[Any, Texts]) -> SampleLabels:
    """The labels with the `given` value labels added, and a new verdict on those columns."""
    columns, values = sample.columns, dict(labels.values)
    for name, texts in given.items():
        fitting = columns.value_labels(name)
        own = _in_own_type(texts, columns.series(name)) if columns.has(name) else texts
        values[name] = {**(fitting.texts if fitting else values.get(name, {})), **own}
    verdicts = {name: each for name, each in labels.verdicts.items() if name not in given}
    return SampleLabels(labels.variables, values, verdicts).judged(sample.data)


def _with_missing(sample: Sample, missing: object) -> tuple[pd.DataFrame, SampleLabels]:
    """The table with the `missing` codes made NaN, and the labels that then fit it."""
    labels, columns, data = sample.record.labels, sample.columns, sample.data.copy(deep=False)
    fitting = {name: each for name in labels.values if (each := columns.value_labels(name))}
    values, verdicts = dict(labels.values), dict(labels.verdicts)
    for name, gone in _missing_codes(sample, missing, fitting).items():
        if gone:
            data[name] = _without(columns.series(name), gone)
        if name in fitting:
            before = fitting[name].verdict
            # A label for NaN no longer fits all the rows that are missing.
            values[name] = {
                k: v for k, v in fitting[name].texts.items() if k is not None or not gone
            }
            removed = tuple(code for code in values[name] if code in (*gone, *before.removed))
            if verdict := judge(values[name], data[name], before.is_trusted or not gone):
                verdicts[name] = verdict._replace(removed=removed)
    return data, SampleLabels(labels.variables, values, verdicts)


def _carrying(sample: Sample, labels: SampleLabels) -> Sample:
    # The sample's own token stays, so that its estimates combine with those of this copy.
    return replace(
        sample, record=replace(sample.record, labels=labels, token=new_token())
    ).labelled()


def label(sample: Sample, variables: object, values: object, missing: object) -> pd.DataFrame:
    earlier, data = sample.record.labels, sample.data
    names = {**earlier.variables, **_texts(_mapping(variables, _VARIABLES), _VARIABLES)}
    given = {k: _texts(_mapping(v, _VALUES), _VALUES) for k, v in _mapping(values, _VALUES).items()}
    given = {name: texts for name, texts in given.items() if texts}
    sample = _carrying(sample, _with_values(sample, replace(earlier, variables=names), given))
    if missing is not None:
        data, labels = _with_missing(sample, missing)
        sample = _carrying(sample, labels)
    return attach(data, sample.record, sample.places)
