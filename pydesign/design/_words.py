"""Stages, in words."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from pydesign._errors import is_number
from pydesign.columns._references import members
from pydesign.design._stage import PostCluster, Stage, size_parts
from pydesign.schemes._base import Scheme
from pydesign.schemes._catalogue import scheme_of


def listed(key: Any) -> str:
    return " × ".join(map(str, members(key)))


def _how_many(n: Any) -> str:
    if isinstance(n, Mapping) and n:
        low, high = min(n.values()), max(n.values())
        return f"{low:,} " if low == high else f"{low:,} to {high:,} "
    return f"{n:,} " if is_number(n) else ""


def _size_words(size: Any) -> str:
    kind, column = size_parts(size, ())
    return {"count": "the number of rows", "sum": f"the sum of {column}"}.get(kind, str(column))


def stage_words(stage: Stage, first: bool, scheme: Scheme | None = None) -> str:
    scheme = scheme or stage._scheme(
        counted=stage.joint is None
        and (stage.population is not None or (stage.n is not None and stage.probs is None))
    )
    count = _how_many(stage.n)
    plural = "" if count == "1 " else "s"
    text = count + (f"row{plural}" if stage.ids is None else f"{listed(stage.ids)} unit{plural}")
    if stage.strata is not None:
        text += f" in each stratum of {listed(stage.strata)}"
    if not first:
        text += " within each unit above"
    text += f", by {scheme.words}"
    details = [
        f"{name} {words}"
        for name, words in (
            ("size:", stage.size is not None and _size_words(stage.size)),
            ("n from", stage.n is not None and not count and listed(stage.n)),
            ("probabilities from", listed(stage.probs)),
            ("population:", _how_many(stage.population).strip() or listed(stage.population)),
            ("joint probabilities", stage.joint is not None and "supplied"),
            ("estimator:", stage.estimator),
            ("variance:", stage.variance),
        )
        if words
    ]
    return text + (f" ({'; '.join(details)})" if details else "")


def post_cluster_words(stage: PostCluster) -> str:
    scheme = scheme_of(stage.scheme)
    pool = f"all {stage.population:,}" if stage.population and scheme.equal else "those met"
    text = f"{stage.n:,} post-clusters of {listed(stage.ids)} from {pool}, by {scheme.words}"
    return text + (f" (estimator: {stage.estimator})" if stage.estimator else "")
