"""The descriptive statistics."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from pydesign._arrays import Floats
from pydesign._errors import SurveyError, choose, first_few, is_number, show, warn
from pydesign.columns._columns import name_of
from pydesign.estimation import _blocks
from pydesign.estimation._assembly import assemble, variable_level, with_domains
from pydesign.estimation._blocks import Block
from pydesign.estimation._domains import Domains
from pydesign.estimation._quantiles import Quantile, quantiles
from pydesign.results import _intervals
from pydesign.results._estimate import Estimate
from pydesign.results._intervals import Limits, root

_NORMALIZE = {"all": "cell", "cell": "cell", "index": "row", "row": "row", "rows": "row"}
_NORMALIZE |= {"columns": "column", "column": "column"}


def _listed(names: Sequence[Any]) -> str:
    return first_few(map(str, names), len(names))


def _require_rows(domains: Domains) -> None:
    record = domains.sample.record
    if record.post is not None and not record.weighted_rows:
        raise SurveyError(
            "Every post-cluster that was drawn is empty, so a mean or a ratio is 0/0. Draw more "
            "groups, or draw among those that appear."
        )


def _of_each(
    word: str, make: Callable[[Domains, Floats], Block], domains: Domains, y: Any, **details: Any
) -> Estimate:
    references = domains.columns.variables("y", y)
    names, blocks = [name_of(reference) for reference in references], []
    for reference in references:
        inner, (values,) = domains.numbers(reference)
        blocks.append(make(inner, values))
    labels = [variable_level(domains, name, len(names) > 1) for name in names]
    return assemble(f"{word} of {_listed(names)}", domains, blocks, labels, **details)


def total(domains: Domains, y: Any) -> Estimate:
    return _of_each("Total", _blocks.total, domains, y, linear=True)


def mean(domains: Domains, y: Any) -> Estimate:
    _require_rows(domains)
    return _of_each("Mean", _blocks.mean, domains, y)


def var(domains: Domains, y: Any) -> Estimate:
    _require_rows(domains)
    return _of_each("Population variance", _blocks.variance, domains, y)


def ratio(domains: Domains, num: Any, den: Any, known: Any) -> Estimate:
    _require_rows(domains)
    pairs = list(
        product(domains.columns.variables("num", num), domains.columns.variables("den", den))
    )
    names, blocks = [f"{name_of(top)}/{name_of(bottom)}" for top, bottom in pairs], []
    for top, bottom in pairs:
        inner, (y, x) = domains.numbers(top, bottom)
        blocks.append(_blocks.ratio(inner, y, x))
        if (np.isnan(blocks[-1].estimate) & (inner.n > 0)).any():
            warn(f"The total of {show(name_of(bottom))} is 0 in a domain, so its ratio is NaN.")
    if known is None:
        labels = [variable_level(domains, name, len(names) > 1) for name in names]
        return assemble(f"Ratio {_listed(names)}", domains, blocks, labels)
    if len({bottom for _, bottom in pairs}) > 1:
        raise SurveyError("total= is the known total of one denominator. Pass one den.")
    names = [name_of(top) for top, _ in pairs]
    labels = [variable_level(domains, name, len(names) > 1) for name in names]
    title = f"Total of {_listed(names)}, by its ratio to {name_of(pairs[0][1])}"
    factors = np.repeat(_known_totals(domains, known), len(names))
    return assemble(title, domains, blocks, labels)._times(factors, with_domains(title, domains))


def _known_totals(domains: Domains, known: Any) -> Floats:
    if domains.labels is None:
        if not is_number(known):
            raise SurveyError(
                f"total must be a number, the population total of den, not {known!r}."
            )
        return np.array([float(known)])
    given = dict(known) if isinstance(known, dict | pd.Series) else {}
    if lacking := [label for label in domains.index if not is_number(given.get(label))]:
        raise SurveyError(
            "With by=, total must map each domain to its own total of den, and has no number for "
            f"{first_few(map(show, lacking), len(lacking))}."
        )
    return np.array([given[label] for label in domains.index], dtype=float)


def _logit_limits(block: Block, alpha: float) -> Limits:
    df = block.by_estimate(block.domains.df)
    return _intervals.logit(block.value, root(block.variance), df, alpha)


def _beta_limits(block: Block, alpha: float) -> Limits:
    df = block.by_estimate(block.domains.df)
    return _intervals.beta(block.value, root(block.variance), df, block.sizes[0], alpha)


_INTERVALS: dict[str, dict[str, Any]] = {
    "logit": {"limits": _logit_limits, "interval": "t, on the logit scale"},
    "beta": {"limits": _beta_limits, "interval": "Korn–Graubard"},
}


def proportion(domains: Domains, col: Any, ci: str) -> Estimate:
    _require_rows(domains)
    interval = _INTERVALS[choose("ci", ci, _INTERVALS)]
    references = domains.columns.variables("col", col)
    names, blocks, labels = [name_of(reference) for reference in references], [], []
    for reference, name in zip(references, names, strict=True):
        inner, (key,) = domains.keys(reference)
        width, several = len(key.labels), len(names) > 1
        blocks.append(_blocks.shares(inner, key.codes, np.zeros(width, dtype=int)))
        clash = several or (domains.labels is not None and name in domains.labels)
        level = ("category" if clash else name, key.labels)
        labels.append([*variable_level(domains, name, several, width), level])
    return assemble(f"Proportions of {_listed(names)}", domains, blocks, labels, **interval)


def crosstab(domains: Domains, a: Any, b: Any, normalize: Any) -> Estimate:
    references = [domains.columns.variable("a", a), domains.columns.variable("b", b)]
    if isinstance(normalize, bool | np.bool_):
        of = "cell" if normalize else None
    else:
        of = _NORMALIZE[choose("normalize", normalize, _NORMALIZE)]
    inner, (rows, columns) = domains.keys(*references)
    height, width = len(rows.labels), len(columns.labels)
    _blocks.refuse_too_many(domains.count * height * width)
    row, column = np.divmod(np.arange(height * width), max(width, 1))
    cell, names = rows.codes * width + columns.codes, [name_of(r) for r in references]
    labels = [[(names[0], rows.labels.take(row)), (names[1], columns.labels.take(column))]]
    title = f"{names[0]} × {names[1]}"
    if of is None:
        block = _blocks.counts(inner, cell, height * width)
        return assemble(f"Counts of {title}", domains, [block], labels, linear=True, two_way=True)
    block = _blocks.shares(inner, cell, {"cell": 0 * row, "row": row, "column": column}[of])
    title = f"{of.capitalize()} shares of {title}"
    return assemble(title, domains, [block], labels, two_way=True, **_INTERVALS["logit"])


def quantile(domains: Domains, y: Any, q: Any) -> Estimate:
    _require_rows(domains)
    wanted = list(q) if pd.api.types.is_list_like(q) else [q]
    if not wanted or not all(is_number(p) and 0 <= p <= 1 for p in wanted):
        raise SurveyError(f"q must lie from 0 to 1, and {q!r} does not. For the median, pass 0.5.")
    probabilities = np.array(list(dict.fromkeys(wanted)), dtype=float)
    references = domains.columns.variables("y", y)
    names, labels = [name_of(reference) for reference in references], []
    blocks: list[Quantile] = []
    for reference, name in zip(references, names, strict=True):
        inner, (values,) = domains.numbers(reference)
        blocks += quantiles(inner, values, probabilities)
        level = variable_level(domains, name, len(names) > 1)
        labels += [[*level, ("quantile", [p])] for p in probabilities]
    return assemble(
        f"Quantiles of {_listed(names)}",
        domains,
        blocks,
        labels,
        how="read from Woodruff's interval",
        limits=Quantile.limits,
        interval="Woodruff's, with no limit where it passes the end of the data",
    )
