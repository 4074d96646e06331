"""Reading the labels that a user gives a sample."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pydesign._errors import SurveyError, show, some, warn
from pydesign.publishing._variables import is_boolean
from pydesign.sample._labels import SampleLabels, is_missing
from pydesign.sample._record import new_token
from pydesign.sample._sample import Sample

_VARIABLES = "variables must map columns to their labels, such as {'htn': 'Hypertension'}"
_VALUES = "values must map columns to their codes' labels, such as {'sex': {1: 'Men', 2: 'Women'}}"


def _mapping(given: object, rule: str) -> dict[Any, Any]:
    if given is not None and not isinstance(given, Mapping | pd.Series):
        raise SurveyError(f"{rule}, not {given!r:.60}.")
    return {} if given is None else dict(given.items())


def _texts(given: Mapping[Any, object], rule: str) -> dict[Any, str]:
    """Files from Stata and SPSS have None, or a blank, for what has no label."""
    texts = {}
    for key, label in given.items():
        if isinstance(label, Mapping):
            raise SurveyError(f"{rule}. Pass the labels of the codes of {show(key)} as values=.")
        if not isinstance(label, str) and not (pd.api.types.is_scalar(label) and is_missing(label)):
            raise SurveyError(f"The label of {show(key)} must be text, not {label!r:.60}.")
        if isinstance(label, str) and label.strip():
            plain = key.item() if isinstance(key, np.number | np.bool_ | np.str_) else key
            texts[None if is_missing(key) else plain] = str(label)
    return texts


def _warn_of_wrong_type(column: Hashable, series: pd.Series, codes: Mapping[Any, str]) -> None:
    """Codes that a column lacks are common, but "1" for 1 is a mistake, as after reading JSON."""
    held = set(series.dropna().drop_duplicates().head(1000))
    if held.isdisjoint(codes):
        as_numbers = [
            set(pd.to_numeric(pd.Series(list(side), dtype=object), errors="coerce").dropna())
            for side in (held, codes)
        ]
        if as_numbers[0] & as_numbers[1]:
            warn(
                f"No value of {show(column)} gets a label: it holds {some(sorted(held, key=str))}, "
                f"and the labels are for {some(codes)}. Give the codes the column's own type."
            )


def label(sample: Sample, variables: object, values: object) -> pd.DataFrame:
    def present(given: Mapping[Any, Any]) -> dict[Any, Any]:
        return {name: each for name, each in given.items() if name in sample.data.columns}

    earlier = sample.record.labels
    names = _texts(present(_mapping(variables, _VARIABLES)), _VARIABLES)
    codes = dict(earlier.values)
    for column, given in present(_mapping(values, _VALUES)).items():
        if texts := _texts(_mapping(given, _VALUES), _VALUES):
            _warn_of_wrong_type(column, sample.columns.series(column), texts)
            if is_boolean(sample, column):
                texts = {bool(k) if k in (0, 1) else k: text for k, text in texts.items()}
            codes[column] = {**codes.get(column, {}), **texts}
    labels = SampleLabels({**earlier.variables, **names}, codes)
    # The sample's own token stays, so that its estimates combine with those of this copy.
    return sample.with_record(replace(sample.record, labels=labels, token=new_token()))
