"""An Estimate's title, heads and notes, as tables and plots show them."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from functools import partial
from typing import Any

import numpy as np

from pydesign._errors import SurveyError, format_label, format_labels, plural
from pydesign.inference._description import Note, Title
from pydesign.inference._estimate_data import EstimateData
from pydesign.inference._pooling import ImputedSource, Pooled
from pydesign.inference._row_labels import ALL, Stub, stub_of
from pydesign.inference._sample_source import (
    SampleSource,
    one_cluster_notes,
    resting_on_one_cluster,
)
from pydesign.inference._sources import Source
from pydesign.models._small_areas import AreaModel
from pydesign.output._document import Methods
from pydesign.output.tables._pivot import is_in_turn
from pydesign.output.text._conditions import column_words, condition_words
from pydesign.output.text._methods import methods_of
from pydesign.sample._labels import SampleLabels
from pydesign.sample._words import variance_words

# Levels that a statistic names itself.
OWN_LEVELS = ("variable", "category", "contrast", "quantile", "term", "time")


def published_stub(data: EstimateData) -> Stub:
    """The index in a reader's words, which show no term as code."""
    (heads, entries), labels = stub_of(data), data.labels
    for level, name in enumerate(data.index.names):
        if heads[level] == name:
            heads[level] = name.capitalize() if name in OWN_LEVELS else column_words(name, labels)
        if name in ("variable", "by"):
            pairs = zip(data.index.get_level_values(level), entries[level], strict=True)
            entries[level] = [column_words(c, labels) if c == w else w for c, w in pairs]
    if is_in_turn(data.index):
        heads[:2] = "", "" if heads[1] == "domain" else heads[1]
        pairs = zip(data.index, entries[0], strict=True)
        entries[0] = ["" if key[:2] == (ALL, ALL) else words for key, words in pairs]
    return Stub(heads, entries)


def title_words(
    title: Title, labels: SampleLabels, unit: str = "", omit_average: bool = False
) -> str:
    """A title for a table or a plot, with labels for columns and words for code."""
    name, condition = (partial(words, labels=labels) for words in (column_words, condition_words))
    return title.text(name, unit, omit_average, condition)


def title_of(data: EstimateData, percent: bool) -> str:
    """In percent, "Mean of y, by g" becomes "y (%), by g" if y is 0 or 1."""
    are_shares = percent and shares_of(data) is not None
    return title_words(data.description.title, data.labels, " (%)" * percent, are_shares)


def shares_of(data: EstimateData) -> np.ndarray | None:
    """The shares that these estimates show: as they are, in percent, or as their complements."""
    found = data.look_up(lambda s: s.values if s.is_share else np.full(s.size, np.inf))
    if found is None or np.isinf(found).any():
        return None
    for share in (found, 1 - found):
        for scale in (1, 100):
            if np.allclose(data.values, scale * share, rtol=1e-9, equal_nan=True):
                return share
    return None


def levels_named(data: EstimateData, argument: str, names: Any) -> list[int]:
    """The places of these levels of the index. A level answers to its label too."""
    known, heads = list(data.index.names), data.labels.of_levels(data.index)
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


def _rows_used(source: Source) -> int | None:
    """How many of a sample's rows the estimates use between them, counting each once."""
    if isinstance(source, SampleSource):
        return round(source.together.n[0])
    return source.rows_used if isinstance(source, ImputedSource) else None


def rows_note(used: int, sampled: int) -> str:
    if used == sampled:
        return f"Based on {plural(used, 'observation')}."
    return f"Based on {used:,} of the {sampled:,} observations in the sample."


def remarks(data: EstimateData) -> list[str]:
    """The description's notes for readers, but for the size of the domain and what is evident."""
    notes = data.description.notes
    return [note.for_readers for note in notes if note.kind not in ("domain", "evident")]


def published_notes(data: EstimateData) -> list[str]:
    """The description's notes, with the rows that were used in place of those in the domain."""
    source, *others = data.uncertainty.sources
    if others or not len(data) or (used := _rows_used(source)) is None:
        return [note.for_readers for note in data.description.notes if note.kind != "evident"]
    return [rows_note(used, source.contexts[0].weighted_rows), *remarks(data)]


def methods_behind(data: EstimateData) -> list[Methods]:
    return [
        methods_of(context, _rows_used(source) if len(data) else None)
        for source in data.uncertainty.sources
        for context in source.contexts
    ]


def cautions(data: EstimateData, with_limits: bool = True) -> list[str]:
    """Why some estimates have no standard error or interval, or one of another kind."""
    return [note.text for note in _cautions(data, with_limits)]


def published_cautions(data: EstimateData, with_limits: bool = True) -> list[str]:
    """The cautions without their advice, and then the little of `method` that a reader needs."""
    return [*(note.for_readers for note in _cautions(data, with_limits)), *source_notes(data)]


def source_notes(data: EstimateData) -> list[str]:
    """What the errors rest on, where that is more than one sample's usual formula."""
    sources = data.uncertainty.sources
    facts = {
        "The figures that are combined are taken as independent.": len(sources) > 1,
        "Estimates and errors are pooled over the imputations by Rubin's rules.": any(
            isinstance(source, Pooled | ImputedSource) for source in sources
        ),
        "The standard errors are too small, since they leave out units that were drawn alone.": any(
            variance_words(context).caution for context in data.contexts
        ),
    }
    models = [source.words for source in sources if isinstance(source, AreaModel)]
    return [*models, *(note for note, holds in facts.items() if holds)]


def _cautions(data: EstimateData, with_limits: bool) -> list[Note]:
    if (data.variances > 0).all() and (data.df > 0).all():
        return []
    lower, upper = data.limits(0.05)
    known, variances = np.isfinite(data.values), data.variances
    still = (variances == 0) & ~data.exact
    rows = data.look_up(lambda statistic: statistic.n)
    counted = known & (True if rows is None else rows > 0) & ~data.exact
    lone = resting_on_one_cluster(data.uncertainty)
    no_interval = with_limits and bool(np.isnan(lower + upper)[still].all())
    unvaried = "Where the sample shows no variation, it says nothing of the true error"
    reasons = {
        "A negative variance estimate gives no standard error.": variances < 0,
        "With 0 degrees of freedom, a standard error is not to be relied on, and there is no "
        "interval.": counted & (data.df <= 0),
        unvaried + ", so there is no interval" * no_interval + ".": still & (data.df > 0),
        "A share of 0 or 1 has Korn and Graubard's limits.": with_limits & still & (lower < upper),
        "A quantile has no standard error where its interval reaches the end of the data, as at "
        "the largest value.": counted & np.isnan(variances) & ~lone & bool(data.description.how),
    }
    notes = [Note(reason) for reason, where in reasons.items() if where.any()]
    if (voided := lone & known & np.isnan(variances)).any():
        said = [note.groups for note in data.description.notes if note.kind == "one cluster"]
        named = one_cluster_notes(data.take(np.flatnonzero(voided)).uncertainty)
        notes += [note for note in named if note.groups not in said]
    return notes
