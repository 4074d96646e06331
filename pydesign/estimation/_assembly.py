"""From statistics to a labelled Estimate."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pydesign._arrays import Floats
from pydesign._errors import SurveyError
from pydesign.api._estimate import Estimate
from pydesign.estimation._domains import TableDomains
from pydesign.estimation._levels import index_of, refuse_too_many
from pydesign.formula._references import name_of
from pydesign.inference._description import Description, Title, listed
from pydesign.inference._domains import Domains
from pydesign.inference._estimate_data import EstimateData
from pydesign.inference._statistic import Statistic

# For each level of the index after `by`: its name, and a label for each estimate of a domain.
Levels = list[tuple[Any, Any]]


class Labelled(NamedTuple):
    statistic: Statistic
    levels: Levels


def variable_level(domains: TableDomains, name: Any, several: bool, width: int = 1) -> Levels:
    if domains.labels is not None and not several:
        return []
    return [("variable", [name] * width)]


def require_rows(domains: TableDomains) -> None:
    record = domains.sample.record
    if record.post_clusters is not None and not record.weighted_rows:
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
    """`by`, and then the parts' labels, which come to `width` in each domain."""
    refuse_too_many(domains.count * width)
    levels = [(name, labels.repeat(width)) for name, labels in (domains.labels or {}).items()]
    for pieces in zip(*parts, strict=True):
        joined = _joined([values for _, values in pieces])
        levels.append((pieces[0][0], joined.take(np.tile(np.arange(width), domains.count))))
    return index_of(levels)


def assemble(
    words: Title, domains: TableDomains, parts: Sequence[Labelled], how: str = ""
) -> Estimate:
    """The statistics' estimates, domain by domain."""
    statistics = [part.statistic for part in parts]
    owners = np.concatenate([each.by_estimate(np.arange(domains.count)) for each in statistics])
    width = sum(statistic.width for statistic in statistics)
    index = domain_index(domains, [part.levels for part in parts], width)
    description = Description(domains.titled(*words), domains.row_notes(), how)
    return Estimate(
        EstimateData.of(statistics, index, description, np.argsort(owners, kind="stable"))
    )


def of_variables(
    words: Title, domains: TableDomains, statistics: Sequence[Statistic], how: str = ""
) -> Estimate:
    """Statistics that each have one variable, and one value in each domain."""
    several = len(statistics) > 1
    parts = [Labelled(s, variable_level(domains, s.variables[0], several)) for s in statistics]
    return assemble(words, domains, parts, how)


def of_each_variable(
    word: str,
    make: Callable[[Domains, Floats], Statistic],
    domains: TableDomains,
    y: Any,
    how: str = "",
) -> Estimate:
    """A statistic that has one value in each domain, for each of the variables `y`."""
    references = domains.columns.variables("y", y)
    names = [name_of(reference) for reference in references]
    statistics = [make(*domains.values(reference)) for reference in references]
    for statistic, name in zip(statistics, names, strict=True):
        statistic.variables = (name,)
    return of_variables((f"{word} of ", *listed(names)), domains, statistics, how)
