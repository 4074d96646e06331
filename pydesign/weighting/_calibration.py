"""Post-stratification, raking and calibration, from the user's totals."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pydesign._arrays import Floats, Ints, first_members
from pydesign._errors import SurveyError, choose, first_few, is_number, show
from pydesign.columns._columns import name_of
from pydesign.columns._keys import Key, find_tuples, nest
from pydesign.sample._sample import Sample
from pydesign.variance._tables import from_entries
from pydesign.weighting._adjust import Rows, class_names, class_title

_MOST_TOTALS = 2_000


class Margin(NamedTuple):
    title: str
    names: list[str]
    targets: Floats
    codes: Ints | None = None  # by row, for categories
    values: Floats | None = None  # by row, for a number


def _categories(rows: Rows, column: Any, totals: Any) -> Margin:
    references = rows.columns.variables("col", column)
    title, (codes, labels) = class_title(references), rows.classes(references)
    if not isinstance(totals, Mapping | pd.Series):
        raise SurveyError(
            f"The totals of {title} must map each of its categories to a population count."
        )
    if (
        isinstance(totals, pd.Series)
        and set(totals.index.names) == set(references)
        and len(references) > 1
    ):
        totals = totals.reorder_levels(references)
    keys = [key if isinstance(key, tuple) else (key,) for key, _ in totals.items()]
    if len(set(keys)) < len(keys) or any(len(key) != len(references) for key in keys):
        raise SurveyError(
            f"The totals of {title} must list each cell once, with one label for each column."
        )
    given = class_names(references, list(zip(*keys, strict=True))) if keys else []
    counts = [count for _, count in totals.items()]
    names, found = class_names(references, labels), find_tuples(keys, labels)

    def refuse(wrong: list[str], problem: str, remedy: str) -> None:
        if wrong:
            raise SurveyError(f"{problem} {first_few(wrong, len(wrong), '; ')}. {remedy}")

    wrong = [name for name, c in zip(given, counts, strict=True) if not is_number(c) or c < 0]
    refuse(wrong, "The total is not a number of 0 or more for", "Mend it.")
    wrong = [name for name, k in zip(names, found, strict=True) if k < 0 or counts[k] == 0]
    refuse(
        wrong,
        "The sample has rows, but no positive total, for",
        "Give one, or join the cell to another.",
    )
    used = set(found.tolist())
    wrong = [name for k, name in enumerate(given) if k not in used and counts[k] > 0]
    refuse(
        wrong,
        "There is a total, but no sampled row, for",
        "Join the cell to another, in the data and the totals.",
    )
    return Margin(title, names, np.array(counts, dtype=float)[found], codes)


def _margin(rows: Rows, column: Any, totals: Any) -> Margin:
    if not is_number(totals) or abs(totals) > 1e100:
        return _categories(rows, column, totals)
    reference = rows.columns.variable("col", column)
    values = rows.numbers(reference, "For categories, map each one to its total.")
    name = str(name_of(reference))
    return Margin(name, [name], np.array([float(totals)]), values=values)


def _agreeing(margins: list[Margin]) -> list[Margin]:
    """Every set of categories must count the same population, but for rounding in floats."""
    counted = [margin for margin in margins if margin.codes is not None]
    size = counted[0].targets.sum() if counted else 0
    for margin in counted:
        if abs(margin.targets.sum() / size - 1) > 1e-9:
            raise SurveyError(
                f"The totals of {margin.title} add up to {margin.targets.sum():,.12g}, and those "
                f"of {counted[0].title} to {size:,.12g}. Scale the margins to one population."
            )
    return [
        m if m.codes is None else m._replace(targets=m.targets * (size / m.targets.sum()))
        for m in margins
    ]


def _bounds(method: str, bounds: Any) -> tuple[float, float]:
    if bounds is None and method != "logit":
        return -np.inf, np.inf
    try:
        low, high = (
            float(default if v is None else v)
            for v, default in zip(bounds, (-np.inf, np.inf), strict=True)
        )
    except (TypeError, ValueError):
        low = high = np.nan
    if not low < 1 < high or (method == "logit" and not np.isfinite(high - low)):
        raise SurveyError(
            f"bounds={bounds!r} does not suit method={method!r}. Pass (low, high), the limits on "
            "new weight / old weight, with low < 1 < high; for 'logit', both finite."
        )
    return low, high


def calibrate(
    sample: Sample, totals: Any, method: str, bounds: Any, action: str = "calibrate"
) -> pd.DataFrame:
    rows, (low, high) = (
        Rows(sample, action),
        _bounds(choose("method", method, ("linear", "raking", "logit")), bounds),
    )
    if not isinstance(totals, Mapping) or not totals:
        raise SurveyError(f"{action} takes a mapping from columns to their population totals.")
    margins = _agreeing([_margin(rows, column, given) for column, given in totals.items()])
    names = [name for margin in margins for name in margin.names]
    options = {"method": method, "lower": low, "upper": high, "names": names}
    options["targets"] = np.concatenate([margin.targets for margin in margins])
    verb = {"poststratify": "post-stratification", "rake": "raking"}.get(
        action, f"calibration ({method})"
    )
    words = f"{verb} on {', '.join(margin.title for margin in margins)}"
    if len(margins) == 1 and margins[0].codes is not None and bounds is None:
        return rows.apply(
            "calibrate", words, rows.to_record(margins[0].codes), len(names), **options
        )
    if len(names) > _MOST_TOTALS:
        raise SurveyError(
            f"{action} takes up to {_MOST_TOTALS:,} totals, not {len(names):,}. Use "
            "poststratify, or join cells."
        )
    cell, cells, x = _auxiliary(margins)
    return rows.apply("calibrate", words, rows.to_record(cell), cells, x, **options)


def _auxiliary(margins: list[Margin]) -> tuple[Ints, int, Any]:
    """The cells of rows that are alike in every margin, and the cells' sparse matrix."""
    numbers = [margin.values for margin in margins if margin.values is not None]
    keys = [Key(m.codes, pd.RangeIndex(len(m.names))) for m in margins if m.codes is not None]
    cell, cells = (np.arange(len(numbers[0])), len(numbers[0])) if numbers else nest(None, 1, keys)
    assert cell is not None
    first, values, column, offset = first_members(cell, cells), [], [], 0
    for margin in margins:
        values.append(np.ones(cells) if margin.values is None else margin.values[first])
        column.append(
            offset + (np.zeros(cells, dtype=int) if margin.codes is None else margin.codes[first])
        )
        offset += len(margin.names)
    row = np.tile(np.arange(cells), len(margins))
    return (
        cell,
        cells,
        from_entries(np.concatenate(values), row, np.concatenate(column), (cells, offset)),
    )


def rake(sample: Sample, margins: Any, action: str = "rake") -> pd.DataFrame:
    for column, totals in margins.items() if isinstance(margins, Mapping) else ():
        if is_number(totals):
            raise SurveyError(
                f"{action} needs a total for each category of {show(column)}. To meet the total of "
                "a numeric column, use calibrate."
            )
    return calibrate(sample, margins, "raking", None, action)


def poststratify(sample: Sample, col: Any, totals: Any) -> pd.DataFrame:
    references = sample.columns.variables("col", col)
    return rake(
        sample,
        {tuple(references) if len(references) > 1 else references[0]: totals},
        "poststratify",
    )
