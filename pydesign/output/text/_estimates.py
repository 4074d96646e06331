"""An Estimate's title, labels and notes, in the words that its sample was given."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pydesign._arrays import Ints
from pydesign._errors import SurveyError, format_label, format_labels, plural
from pydesign.inference._description import Name
from pydesign.inference._estimate_data import EstimateData
from pydesign.inference._sample_source import (
    SampleSource,
    one_cluster_notes,
    resting_on_one_cluster,
)
from pydesign.output._document import Methods
from pydesign.output.text._methods import methods_of

# Levels that a statistic names itself.
_OWN_LEVELS = ("variable", "category", "contrast", "quantile", "term", "time")


class Stub(NamedTuple):
    """For each level of the index: its name, and each entry's label."""

    heads: list[str]
    labels: list[list[str]]


def _counted(figures: EstimateData) -> Hashable:
    """The column whose categories the index lists, unless the title leaves that in doubt."""
    columns = [word.column for word in figures.description.words if isinstance(word, Name)]
    counted = {column for column in columns if column not in figures.index.names}
    counted = counted or set(columns[:1])
    return counted.pop() if len(counted) == 1 else None


def stub_of(figures: EstimateData) -> Stub:
    index, labels = figures.index, figures.labels
    words, own = labels.of_index(index, _counted(figures)), figures.description.wording
    for level, name in enumerate(index.names if own else ()):
        pairs = zip(index.get_level_values(level), words[level], strict=True)
        words[level] = [own.get((name, label), usual) for label, usual in pairs]
    return Stub(labels.of_levels(index), words)


def _varies(index: pd.Index, level: int) -> bool:
    return index.get_level_values(level).nunique(dropna=False) > 1


def entry_words(figures: EstimateData, places: Sequence[int] | Ints) -> list[str]:
    """What tells these entries from the others, such as "Women, Urban"."""
    levels = stub_of(figures.take(np.asarray(places))).labels
    index = figures.index
    telling = [
        words
        for level, words in enumerate(levels)
        if _varies(index, level) or (len(index) == 1 and index.names[level] != "variable")
    ]
    return [", ".join(entry) for entry in zip(*(telling or levels), strict=True)]


def selected(figures: EstimateData, places: Ints, index: pd.Index) -> EstimateData:
    """A selection, whose title keeps the label of each level that its index has lost."""
    taken = figures.take(places, index)
    lost = [
        level
        for level, name in enumerate(figures.index.names)
        if name not in index.names and _varies(figures.index, level)
    ]
    if not lost or not len(places):
        return taken
    stub = stub_of(figures.take(places[:1]))
    chosen = ", ".join(f"{stub.heads[level]} = {stub.labels[level][0]}" for level in lost)
    return taken.described(words=(*figures.description.words, f" ({chosen})"))


def in_words(figures: EstimateData) -> pd.Index:
    if not figures.description.wording:
        return figures.labels.printed(figures.index, _counted(figures))
    stub = stub_of(figures)
    words = pd.MultiIndex.from_arrays(stub.labels, names=stub.heads)
    return words if words.nlevels > 1 else words.get_level_values(0)


def published_heads(figures: EstimateData, stub: Stub) -> list[str]:
    return [
        head.capitalize() if head == name and name in _OWN_LEVELS else head
        for head, name in zip(stub.heads, figures.index.names, strict=True)
    ]


def title_of(figures: EstimateData, percent: bool) -> str:
    """In percent, "Mean of y, by g" becomes "y (%), by g" if y is 0 or 1."""
    if not percent:
        return figures.title
    words = list(figures.description.words)
    if words[0] in ("Mean of ", "Proportions of ") and shares_of(figures) is not None:
        words = words[1:]
    clauses = (k for k, word in enumerate(words) if str(word).startswith((", by ", ", where ")))
    words.insert(next(clauses, len(words)), " (%)")
    return figures.described(words=tuple(words)).title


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
    notes, source = list(figures.description.notes), figures.sole_sample
    if source is None or not len(figures):
        return notes
    others = [
        note.replace("`by`", "grouping").replace("`where`", "the condition")
        for note in notes
        if not note.startswith("Domain:")
    ]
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
        said = " ".join(figures.description.notes)
        named = one_cluster_notes(figures.take(np.flatnonzero(voided)).uncertainty)
        notes += [note for note in named if note not in said]
    return notes
