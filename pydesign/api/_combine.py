"""`pds.combine`."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from typing import Any, Literal

import pandas as pd

from pydesign._types import Labels
from pydesign.combining import _combine


def combine(
    parts: Mapping[Any, pd.DataFrame],
    *,
    name: Hashable = "wave",
    on: Labels | Literal[False] | None = None,
) -> pd.DataFrame:
    """Join several samples into one: waves, cycles, countries or frames.

    Each part keeps its design, its weighting and its weights, and so its own estimates and errors.
    For an average over the parts, `adjust` the weights afterwards.

    Parameters
    ----------
    parts : mapping
        Two or more keys, each with its sample.
    name : label, default "wave"
        The new column, which holds each row's key.
    on : label, list, formula, "replicates" or False, optional
        What the parts share. A column or a list is the key of a first-stage unit, and
        ``"~psu + home"`` has a term for each stage; their covariance then counts. ``"replicates"``
        says that supplied replicate r is the same in every part. By default the parts are
        independent, and are refused if they seem to share units. ``False`` says that their codes
        only happen to agree.

    Returns
    -------
    DataFrame
        One sample, with the parts' rows in order, on a new index.

    Examples
    --------
    >>> towns = pds.datasets.mu284().svy.select(pds.Stage("LABEL", n=60), rng=1)
    >>> waves = {1975: towns.assign(people=towns["P75"]), 1985: towns.assign(people=towns["P85"])}
    >>> both = pds.combine(waves, name="year", on="LABEL")
    >>> people = both.svy.total("people", by="year")
    >>> bool((people[1985] - people[1975]).se.item() < people.se.min() / 5)
    True
    """
    return _combine.combine(parts, name, on)
