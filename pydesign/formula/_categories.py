"""C(), factor() and relevel(), which say in a term that values are categories."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import patsy

from pydesign._errors import format_labels
from pydesign.values._keys import Key, encode, find
from pydesign.values._value_labels import ValueLabels


class Categories(NamedTuple):
    """What C() returns: values that are to be taken as categories."""

    values: Any
    contrast: Any = None  # patsy's. It matters only in a model
    levels: Any = None
    first: Any = None  # the level that relevel() puts first

    def key(self, name: Any, labels: ValueLabels | None) -> Key:
        """The values as codes of sorted levels, among which those for no answer come last."""
        key = encode(self.values, name)
        key = key._replace(labels=pd.Index(list(key.labels), tupleize_cols=False))
        return key if labels is None else labels.suspect_last(key)

    def series(self) -> pd.Series:
        """As a Categorical, with its levels in order."""
        series = pd.Series(self.values).astype("category").cat.remove_unused_categories()
        held = series.cat.categories
        levels = held if self.levels is None else pd.Index(list(dict.fromkeys(self.levels)))
        places = find(levels, held)
        if (places < 0).any():
            raise ValueError(f"levels leaves out {format_labels(held[places < 0])}")
        codes = np.append(places, -1)[series.cat.codes.to_numpy()]
        ordered = series.cat.ordered
        series = pd.Series(pd.Categorical.from_codes(codes, levels, ordered), series.index)
        if self.first is None:
            return series
        if self.first not in levels:
            raise ValueError(f"it has no level {self.first!r}")
        return series.cat.reorder_categories([self.first, *levels.drop(self.first)])


def _categories(
    values: Any, contrast: Any = None, levels: Any = None, labels: Any = None
) -> Categories:
    """The one C(). It takes patsy's arguments, and R's `labels`."""
    if levels is None and isinstance(contrast, list) and np.ndim(contrast) == 1:  # as in factor()
        contrast, levels = None, contrast
    inner = values if isinstance(values, Categories) else Categories(values)
    contrast = inner.contrast if contrast is None else contrast
    result = inner._replace(contrast=contrast, levels=inner.levels if levels is None else levels)
    if labels is None:
        return result
    values = pd.Series(result.values)
    if (levels := result.levels) is None:
        levels = [level for level in pd.Categorical(values).categories if str(level).strip()]
    if len(labels) != len(levels):
        raise ValueError(f"it has {len(labels)} labels for {len(levels)} levels")
    named = values.map(dict(zip(levels, labels, strict=True)))
    return Categories(named, contrast, list(dict.fromkeys(labels)))


def _factor(values: Any, levels: Any = None, labels: Any = None) -> Categories:
    """R's factor(), whose second argument is not a contrast."""
    return _categories(values, None, levels, labels)


def _relevel(values: Any, ref: Any) -> Categories:
    return _categories(values, patsy.Treatment(ref))._replace(first=ref)


CATEGORISING: dict[str, Callable[..., Categories]] = {
    "C": _categories,
    "factor": _factor,
    "relevel": _relevel,
}
