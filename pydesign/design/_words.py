"""Stages, in words."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

from pydesign.design._post_cluster import PostCluster
from pydesign.design._stage import Stage, size_parts
from pydesign.formula._references import members
from pydesign.schemes._base import Scheme
from pydesign.schemes._catalogue import scheme_of


def listed(key: Any) -> str:
    return " × ".join(map(str, members(key)))


def _range(amount: Any, written: Callable[[float], str] = "{:,}".format) -> str:
    """A number, or the least and greatest of a mapping. Nothing for a column."""
    given = amount.values() if isinstance(amount, Mapping) else [amount]
    numbers = [value for value in given if isinstance(value, int | float)]
    if not numbers:
        return ""
    low = written(min(numbers))
    high = written(max(numbers))
    return low if low == high else f"{low} to {high}"


def _how_many(stage: Stage) -> str:
    if stage.fraction is not None:
        shares = _range(stage.fraction, lambda share: f"{100 * share:.6g}%")
        return f"{shares} of the" if shares else ""
    count = _range(stage.n)
    if stage._says_all:
        return f"{count} or all" if count else "all"
    return count


def _size_words(size: Any) -> str:
    kind, column = size_parts(size, ())
    return {"count": "the number of rows", "sum": f"the sum of {column}"}.get(kind, str(column))


def _likely_scheme(stage: Stage) -> Scheme:
    """The scheme of a stage that has met no data yet."""
    counted = stage.population is not None or (stage._has_n and stage.probs is None)
    return stage._scheme(counted=counted and stage.joint is None)


def _details(stage: Stage, scheme: Scheme) -> list[str]:
    details = []
    if stage.size is not None:
        details.append(f"size: {_size_words(stage.size)}")
    for name, amount in (("n", stage.n), ("fraction", stage.fraction)):
        if amount is not None and not _how_many(stage):
            details.append(f"{name} from {listed(amount)}")
    if stage.probs is not None:
        details.append(f"probabilities from {listed(stage.probs)}")
    for name, amount in (("population", stage.population), ("total size", stage.total_size)):
        if amount is not None:
            details.append(f"{name}: {_range(amount) or listed(amount)}")
    if stage.joint is not None:
        details.append("joint probabilities supplied")
    details += scheme.details()
    for name, choice in (("estimator", stage.estimator), ("variance", stage.variance)):
        if choice is not None:
            details.append(f"{name}: {choice}")
    return details


def stage_words(stage: Stage, first: bool, scheme: Scheme | None = None) -> str:
    scheme, count = scheme or _likely_scheme(stage), _how_many(stage)
    noun = "row" if stage.ids is None else f"{listed(stage.ids)} unit"
    text = f"{count} {noun}{'' if count == '1' else 's'}".lstrip()
    if stage.strata is not None:
        text += f" in each stratum of {listed(stage.strata)}"
    if not first:
        text += " within each unit above"
    if count != "all":
        text += f", by {scheme.words}"
    details = _details(stage, scheme)
    return f"{text} ({'; '.join(details)})" if details else text


def post_cluster_words(stage: PostCluster) -> str:
    scheme = scheme_of(stage.scheme)
    pool = f"all {stage.population:,}" if stage.population and scheme.equal else "those met"
    text = f"{stage.n:,} post-clusters of {listed(stage.ids)} from {pool}, by {scheme.words}"
    return text + (f" (estimator: {stage.estimator})" if stage.estimator else "")
