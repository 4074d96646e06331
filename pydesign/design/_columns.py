"""Which of a table's columns a design names."""

from __future__ import annotations

import re
from collections.abc import Hashable, Iterable, Iterator
from dataclasses import fields
from typing import Any

from pydesign.design._post_cluster import PostCluster
from pydesign.design._stage import Stage
from pydesign.design._survey import SurveyDesign
from pydesign.formula._references import NAME, QUOTED, Expression, members
from pydesign.schemes._options import SchemeOptions

_OF_STAGES = ("ids", "strata", "size", "probs", "draw", "hits", "groups")
_AMOUNTS = ("n", "fraction", "population", "total_size")  # where a number is no label
_OF_SCHEMES = ("sort", "prn", "balance", "spread")


def _references(stage: Stage | PostCluster) -> Iterator[Any]:
    for name in _OF_STAGES + _AMOUNTS:
        value = getattr(stage, name, None)
        if not (name in _AMOUNTS and isinstance(value, int | float)):
            yield from members(value)
    if isinstance(stage.scheme, SchemeOptions):
        for option in fields(stage.scheme):
            if option.name in _OF_SCHEMES:
                value = getattr(stage.scheme, option.name)
                yield from value if isinstance(value, tuple) else members(value)


def named_columns(
    design: SurveyDesign, available: Iterable[Hashable], phases: Iterable[Stage | PostCluster] = ()
) -> list[Hashable]:
    """Those `available` that the weights, the stages or `phases` use, alone or inside a term."""
    labels, named = list(available), set[Hashable]()
    stages = (*design.stages, *phases)
    for reference in (*members(design.weights), *(r for s in stages for r in _references(s))):
        if reference in labels:
            named.add(reference)
        elif isinstance(reference, Expression | str):  # such as "sum(beds)"
            code = str(reference)
            named.update(word.strip("`'\"") for word in re.findall(f"{QUOTED}|{NAME}", code))
            named.update(re.findall(r"^sum\((.+)\)$", code))
    return [label for label in labels if label in named]
