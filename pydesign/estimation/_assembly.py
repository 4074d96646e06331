"""From statistics to their result: an `EstimateData` with its index, title and notes.

A family's reader turns its arguments into one `Statistic` for each variable, or pair of variables.
The result lists the domains of `by` first, and within each the statistics in the order given.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pydesign._arrays import Floats
from pydesign._errors import SurveyError
from pydesign.estimation._domains import TableDomains
from pydesign.estimation._levels import index_of, refuse_too_many
from pydesign.formula._references import name_of
from pydesign.inference._description import Description, Phrase, Title, listed
from pydesign.inference._domains import Domains
from pydesign.inference._estimate_data import EstimateData
from pydesign.inference._statistic import Statistic

# For each level of the index after `by`: its name, and a label for each estimate of a domain.
Levels = list[tuple[Any, Any]]
Pairs = list[tuple[Any, Any]]  # of references to variables


class Labelled(NamedTuple):
    """A statistic, and the index labels of its estimates in any one domain."""

    statistic: Statistic
    levels: Levels


def variable_level(domains: TableDomains, name: Any, several: bool, width: int = 1) -> Levels:
    """The index level "variable", which a single variable with `by` does not get."""
    if domains.labels is not None and not several:
        return []
    return [("variable", [name] * width)]


def require_rows(domains: TableDomains) -> None:
    """Refuse a sample whose post-clusters are all empty: only its totals are defined."""
    record = domains.sample.record
    if record.has_post_clusters and not record.weighted_rows:
        raise SurveyError(
            "Every post-cluster that was drawn is empty, so a mean or a ratio is 0/0. Draw more "
            "groups, or draw among those that appear."
        )


def _joined(pieces: Sequence[Any]) -> pd.Index:
    if all(isinstance(piece, list) for piece in pieces):
        return pd.Index([label for piece in pieces for label in piece], tupleize_cols=False)
    first, *others = map(pd.Index, pieces)
    return first.append(others)


def domain_index(domains: TableDomains, parts: Sequence[Levels], width: int) -> pd.Index:
    """The result's index: the levels of `by`, then those of the `width` estimates in a domain."""
    refuse_too_many(domains.count * width)
    levels = [(name, labels.repeat(width)) for name, labels in (domains.labels or {}).items()]
    for pieces in zip(*parts, strict=True):
        joined = _joined([values for _, values in pieces])
        levels.append((pieces[0][0], joined.take(np.tile(np.arange(width), domains.count))))
    return index_of(levels)


def assemble(
    title: Title, domains: TableDomains, parts: Sequence[Labelled], how: str = ""
) -> EstimateData:
    """The result of these statistics. `how` names the variance method, if it is an unusual one."""
    statistics = [part.statistic for part in parts]
    owners = np.concatenate([each.by_estimate(np.arange(domains.count)) for each in statistics])
    width = sum(statistic.width for statistic in statistics)
    index = domain_index(domains, [part.levels for part in parts], width)
    description = Description(title, domains.row_notes(), how)
    return EstimateData.of(statistics, index, description, np.argsort(owners, kind="stable"))


def of_variables(
    title: Title, domains: TableDomains, statistics: Sequence[Statistic], how: str = ""
) -> EstimateData:
    """The result of statistics that each have one variable, and one value in each domain."""
    several = len(statistics) > 1
    parts = [Labelled(s, variable_level(domains, s.variables[0], several)) for s in statistics]
    return assemble(title, domains, parts, how)


def of_each_variable(
    word: str,
    make: Callable[[Domains, Floats], Statistic],
    domains: TableDomains,
    y: Any,
    how: str = "",
) -> EstimateData:
    """The result of `make(domains, values)` for each of the variables `y`, titled by `word`."""
    require_rows(domains)
    references = domains.columns.variables("y", y)
    names = [name_of(reference) for reference in references]
    statistics = [make(*domains.values(reference)) for reference in references]
    for statistic, name in zip(statistics, names, strict=True):
        statistic.variables = (name,)
    return of_variables(domains.titled(f"{word} of ", *listed(names)), domains, statistics, how)


# ----- statistics of two variables


def pairs_of(domains: TableDomains, **sides: Any) -> Pairs:
    """Each variable of the first argument with each of the second. The keywords name them."""
    first, second = (domains.columns.variables(name, value) for name, value in sides.items())
    return list(product(first, second))


def pair_statistics(
    domains: TableDomains,
    pairs: Pairs,
    separator: str,
    make: Callable[[TableDomains, Floats, Floats], Statistic],
) -> list[Labelled]:
    """A statistic for each pair, over the rows that have both values, labelled as in "y/x"."""
    require_rows(domains)
    parts = []
    for first, second in pairs:
        inner, values = domains.numbers(first, second)
        indicator = domains.is_indicator(first, inner, values[0])
        statistic = domains.of_column(make(inner, *values), first, indicator)
        statistic.variables += (name_of(second),)
        name = f"{name_of(first)}{separator}{name_of(second)}"
        parts.append(Labelled(statistic, variable_level(domains, name, len(pairs) > 1)))
    return parts


def pair_words(pairs: Pairs, joint: str) -> Phrase:
    """The subject of a title, such as "y, z to x"."""
    firsts, seconds = (list(dict.fromkeys(map(name_of, side))) for side in zip(*pairs, strict=True))
    return (*listed(firsts), joint, *listed(seconds))


def of_pairs(
    word: str, pairs: Pairs, joint: str, domains: TableDomains, parts: list[Labelled]
) -> EstimateData:
    """The result of `pair_statistics`. A table names each pair by its columns' labels."""
    result = assemble(domains.titled(word, *pair_words(pairs, joint)), domains, parts)
    labels = result.labels
    wording = {
        ("variable", part.levels[0][1][0]): joint.join(
            labels.of_column(name_of(side)) for side in pair
        )
        for pair, part in zip(pairs, parts, strict=True)
        if part.levels and any(name_of(side) in labels.variables for side in pair)
    }
    return result.described(wording=wording)


def is_undefined(statistic: Statistic) -> bool:
    """Whether an estimate is NaN in a domain that has rows."""
    return bool((np.isnan(statistic.estimate) & (statistic.n > 0)).any())
