"""Reading the user's population totals, and matching them to the sample's rows."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pydesign._arrays import Floats, Ints, divide, first_members, sums
from pydesign._errors import SurveyError, first_few, is_number
from pydesign.formula._references import name_of
from pydesign.values._keys import find_tuples
from pydesign.weighting._rows import Classes, WeightedRows, class_names, class_title


class Margin(NamedTuple):
    """The totals of one number, or of one set of categories, in each domain."""

    title: str
    columns: tuple[Hashable, ...]  # with those of the domains
    names: list[str]  # by total
    targets: Floats  # by total
    domain: Ints  # by total
    codes: Ints  # by row: the total that it adds to
    values: Floats | None = None  # by row: what it adds. None: 1, for categories


def _refuse(wrong: list[str], problem: str, remedy: str) -> None:
    if wrong:
        raise SurveyError(f"{problem} {first_few(wrong, len(wrong), '; ')}. {remedy}")


def _flattened(totals: Any, references: list[Any]) -> list[tuple[tuple[Any, ...], Any]]:
    """(labels, total) for each entry of a mapping, a Series, a table or a mapping of mappings."""
    if isinstance(totals, pd.DataFrame):
        totals = {label: row.dropna() for label, row in totals.iterrows()}
    names = [name_of(reference) for reference in references]
    if isinstance(totals, pd.Series) and len(names) > 1 and set(totals.index.names) == set(names):
        totals = totals.reorder_levels(names)
    found: list[tuple[tuple[Any, ...], Any]] = []
    for key, value in totals.items():
        labels = key if isinstance(key, tuple) else (key,)
        if isinstance(value, Mapping | pd.Series):
            inner = _flattened(value, references[len(labels) :])
            found += [((*labels, *rest), total) for rest, total in inner]
        else:
            found.append((labels, value))
    return found


def _matched(classes: Classes, title: str, entries: list[Any], counts: bool) -> Floats:
    """Each class's total. If they are `counts`, a class with rows needs a positive one."""
    keys, totals = [key for key, _ in entries], [total for _, total in entries]
    if len(set(keys)) < len(keys) or any(len(key) != len(classes.labels) for key in keys):
        raise SurveyError(
            f"The totals of {title} must list each cell once, with one label for each of "
            f"{class_title(classes.references)}."
        )
    given = class_names(classes.references, list(zip(*keys, strict=True))) if keys else []
    found = find_tuples(keys, classes.labels)
    _refuse(
        [n for n, t in zip(given, totals, strict=True) if not is_number(t) or (counts and t < 0)],
        f"The total is not a number{' of 0 or more' * counts} for",
        "Mend it.",
    )
    lacking = [k < 0 or (counts and totals[k] == 0) for k in found]
    _refuse(
        [name for name, wrong in zip(classes.names, lacking, strict=True) if wrong],
        f"The sample has rows, but no {'positive total' if counts else f'total of {title}'}, for",
        "Give one, or join the cell to another.",
    )
    used = set(found.tolist())
    _refuse(
        [name for k, name in enumerate(given) if k not in used and totals[k] != 0],
        "There is a total, but no sampled row, for",
        "Join the cell to another, in the data and the totals.",
    )
    return np.array(totals, dtype=float)[found]


def _of_number(rows: WeightedRows, column: Any, targets: Floats, domains: Classes) -> Margin:
    """The margin of a numeric column, with one total in each domain."""
    reference = rows.columns.variable("col", column)
    values = rows.numbers(reference, "For categories, map each one to its total.")
    title = str(name_of(reference))
    names = [f"{title} in {name}" for name in domains.names] if domains.references else [title]
    columns = tuple(map(name_of, [*domains.references, reference]))
    return Margin(title, columns, names, targets, np.arange(domains.count), domains.codes, values)


def read_margin(rows: WeightedRows, column: Any, totals: Any, domains: Classes) -> Margin:
    """One entry of the `totals` argument, matched to the rows."""
    if is_number(totals) and abs(totals) <= 1e100 and not domains.references:
        return _of_number(rows, column, np.array([float(totals)]), domains)
    references = rows.columns.groups("col", column)
    title = class_title(references)
    if not isinstance(totals, Mapping | pd.Series | pd.DataFrame):
        if domains.references:
            raise SurveyError(
                f"With by=, the totals of {title} must be given for each domain: as a Series or "
                "mapping by domain for a number, and by (domain, category) for categories."
            )
        raise SurveyError(
            f"The totals of {title} must map each of its categories to a population count."
        )
    crossed = [*domains.references, *(r for r in references if r not in domains.references)]
    entries = _flattened(totals, crossed)
    by_domain = entries and all(len(key) == len(domains.references) for key, _ in entries)
    if by_domain and len(crossed) > len(domains.references):
        entries = _flattened(totals, domains.references)
        return _of_number(rows, column, _matched(domains, title, entries, False), domains)
    classes = rows.classes(crossed)
    domain = domains.codes[first_members(classes.codes, classes.count)]
    targets = _matched(classes, title, entries, True)
    return Margin(
        title, tuple(map(name_of, crossed)), classes.names, targets, domain, classes.codes
    )


def _are_shares(given: Floats, rows: Floats, weight: Floats) -> bool:
    """Whether targets that add up to `given` in each group are proportions or percentages.

    They must add up to 1 or 100, and that must be too few for some group's rows or its weight.
    """
    return any(
        (np.abs(given - whole) <= 0.011 * whole).all()  # shares come rounded
        and ((whole < rows) | (10 * whole < weight)).any()
        for whole in (1, 100)
    )


def _require_mean(margin: Margin, weights: Floats, scale: Floats) -> None:
    """Refuse a number's target that looks like a total, where shares call for its mean.

    `scale` turns shares into counts, and so a mean into a total.
    """
    assert margin.values is not None
    total = sums(margin.codes, weights * margin.values, len(margin.targets))
    as_mean, as_total = np.abs(margin.targets * scale - total), np.abs(margin.targets - total)
    if ((scale > 2) & (as_mean > scale / 2 * as_total) & (as_mean > np.abs(total))).any():
        raise SurveyError(
            f"The categories' targets are shares, and that of {margin.title} looks like a total. "
            "Multiply the shares by the population's size, or give the mean."
        )


def as_counts(
    margins: list[Margin], domains: Classes, weights: Floats
) -> tuple[list[Margin], Ints | None]:
    """The margins, with any targets that were given as shares turned into counts.

    Shares are of each domain, or else of the whole sample. The population that they share out is
    that of a margin given in counts, and failing that the present sum of the weights. In that last
    case each row's group is returned too, and the target of a number is read as its mean.
    """
    domain_weight = sums(domains.codes, weights, domains.count)
    for groups in dict.fromkeys([domains.count, 1]):
        group = np.arange(domains.count) % groups  # by domain
        rows, weight = sums(group, domains.sizes, groups), sums(group, domain_weight, groups)
        # The sum of each set of categories' targets, by its place among the margins.
        given = {
            k: sums(group[margin.domain], margin.targets, groups)
            for k, margin in enumerate(margins)
            if margin.values is None
        }
        if shares := [k for k in given if _are_shares(given[k], rows, weight)]:
            break
    else:
        return margins, None

    counts = [k for k in given if k not in shares]
    population = given[counts[0]] if counts else weight
    scaled = list(margins)
    for k, margin in enumerate(margins):
        is_mean = margin.values is not None and not counts
        if is_mean or k in shares:
            scale = (population / given[shares[0] if is_mean else k])[group[margin.domain]]
            if is_mean:
                _require_mean(margin, weights, scale)
            scaled[k] = margin._replace(targets=margin.targets * scale)
    return scaled, None if counts else group[domains.codes]


def on_one_population(margins: list[Margin], domains: Classes) -> list[Margin]:
    """The margins, scaled to count one population exactly. They may differ only by rounding."""
    first = next((margin for margin in margins if margin.values is None), margins[0])
    due = sums(first.domain, first.targets, domains.count)
    agreed = []
    for margin in margins:
        if margin.values is None:
            own = sums(margin.domain, margin.targets, domains.count)
            if (differs := np.abs(own - due) > 1e-9 * due).any():
                k = int(differs.argmax())
                where = f" in {domains.names[k]}" if domains.references else ""
                raise SurveyError(
                    f"The totals of {margin.title} add up to {own[k]:,.12g}{where}, and those of "
                    f"{first.title} to {due[k]:,.12g}. Scale the margins to one population."
                )
            margin = margin._replace(targets=margin.targets * divide(due, own)[margin.domain])
        agreed.append(margin)
    return agreed
