"""An Estimate's title, labels and notes, in the words that its sample was given."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np

from pydesign._errors import SurveyError, format_label, format_labels, plural
from pydesign.inference._estimate_data import EstimateData
from pydesign.inference._row_labels import Stub
from pydesign.inference._row_labels import in_words as in_words  # BRIDGE
from pydesign.inference._sample_source import (
    SampleSource,
    one_cluster_notes,
    resting_on_one_cluster,
)
from pydesign.output._document import Methods
from pydesign.output.text._methods import methods_of

# Levels that a statistic names itself.
_OWN_LEVELS = ("variable", "category", "contrast", "quantile", "term", "time")


def published_heads(figures: EstimateData, stub: Stub) -> list[str]:
    return [
        head.capitalize() if head == name and name in _OWN_LEVELS else head
        for head, name in zip(stub.heads, figures.index.names, strict=True)
    ]


def title_of(figures: EstimateData, percent: bool) -> str:
    """In percent, "Mean of y, by g" becomes "y (%), by g" if y is 0 or 1."""
    if not percent:
        return figures.title
    are_shares = shares_of(figures) is not None
    return figures.description.title.text(figures.labels.of_column, " (%)", are_shares)


def shares_of(figures: EstimateData) -> np.ndarray | None:
    """The shares that these figures show: as they are, in percent, or as their complements."""
    found = figures.look_up(lambda s: s.values if s.is_share else np.full(s.size, np.inf))
    if found is None or np.isinf(found).any():
        return None
    for share in (found, 1 - found):
        for scale in (1, 100):
            if np.allclose(figures.values, scale * share, rtol=1e-9, equal_nan=True):
                return share
    return None


def levels_named(figures: EstimateData, argument: str, names: Any) -> list[int]:
    """The places of these levels of the index. A level answers to its label too."""
    known, heads = list(figures.index.names), figures.labels.of_levels(figures.index)
    is_several = isinstance(names, list) or (isinstance(names, tuple) and names not in known)
    wanted: Sequence[Hashable] = names if is_several else [names]
    places = []
    for name in wanted:
        among = next(
            (each for each in (known, heads) if isinstance(name, Hashable) and name in each), None
        )
        if among is None:
            raise SurveyError(
                f"{argument}={format_label(name):.60} is not a level of these estimates, which are "
                f"indexed by {format_labels(known)}. Name one of those, or add it to by=."
            )
        places.append(next(k for k, each in enumerate(among) if each == name))
    return list(dict.fromkeys(places))


def rows_used(source: SampleSource) -> int:
    """By all the estimates together, counting each row once."""
    return round(source.together.n[0])


def rows_note(used: int, sampled: int) -> str:
    if used == sampled:
        return f"Based on {plural(used, 'observation')}."
    return f"Based on {used:,} of the {sampled:,} observations in the sample."


def published_notes(figures: EstimateData) -> list[str]:
    """The description's notes, with the rows that were used in place of those in the domain."""
    notes, source = figures.description.notes, figures.sole_sample
    if source is None or not len(figures):
        return figures.description.note_texts
    others = [note.published or note.text for note in notes if note.kind != "domain"]
    return [rows_note(rows_used(source), source.context.weighted_rows), *others]


def methods_behind(figures: EstimateData) -> list[Methods]:
    return [
        methods_of(
            context,
            rows_used(source) if isinstance(source, SampleSource) and len(figures) else None,
        )
        for source in figures.uncertainty.sources
        for context in source.contexts
    ]


def cautions(figures: EstimateData, with_limits: bool = True) -> list[str]:
    """Why some figures have no standard error or interval, or one of another kind."""
    lower, upper = figures.limits(0.05)
    known, variances = np.isfinite(figures.values), figures.variances
    still = (variances == 0) & ~figures.exact
    has_rows = figures.look_up(lambda statistic: statistic.n > 0)
    counted = known & (True if has_rows is None else has_rows) & ~figures.exact
    lone = resting_on_one_cluster(figures.uncertainty)
    no_interval = with_limits and bool(np.isnan(lower + upper)[still].all())
    unvaried = "Where the sample shows no variation, it says nothing of the true error"
    reasons = {
        "A negative variance estimate gives no standard error.": variances < 0,
        "With 0 degrees of freedom, a standard error is not to be relied on, and there is no "
        "interval.": counted & (figures.df <= 0),
        unvaried + ", so there is no interval" * no_interval + ".": still & (figures.df > 0),
        "A share of 0 or 1 has Korn and Graubard's limits.": with_limits & still & (lower < upper),
        "A quantile has no standard error where its interval reaches the end of the data, as at "
        "the largest value.": counted & np.isnan(variances) & ~lone & bool(figures.description.how),
    }
    notes = [reason for reason, where in reasons.items() if where.any()]
    if (voided := lone & known & np.isnan(variances)).any():
        said = [note.groups for note in figures.description.notes if note.kind == "one cluster"]
        old = " ".join(figures.description.note_texts)  # BRIDGE
        named = one_cluster_notes(figures.take(np.flatnonzero(voided)).uncertainty)
        notes += [note.text for note in named if note.groups not in said and note.text not in old]
    return notes
