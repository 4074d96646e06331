"""The labels of estimates, in the words that their sample was given by `svy.label`."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pydesign._arrays import Ints
from pydesign.inference._description import Description, Title
from pydesign.inference._estimate_data import EstimateData
from pydesign.sample._labels import SampleLabels, is_missing

ALL = "All"  # the label of a margin
BY, DOMAIN = "by", "domain"  # the first levels of an index, after `by=each(...)`


class Stub(NamedTuple):
    """For each level of the index: its name, and each entry's label."""

    heads: list[str]
    labels: list[list[str]]


# ----- groupings in turn


def grouping_words(columns: Sequence[Hashable], labels: SampleLabels) -> str:
    """Such as "Sex and Race"; or "All", for the grouping of no columns."""
    return " and ".join(labels.of_column(name) for name in columns if name is not None) or ALL


def _comparable(label: Any) -> Hashable:
    if isinstance(label, tuple):
        return tuple(map(_comparable, label))
    return None if is_missing(label) else label


def _among(grouping: pd.Index, domains: pd.Index) -> pd.Index | None:
    """Labels of the level "domain", as their grouping has them; None if they are not its own."""
    place = {_comparable(label): k for k, label in enumerate(grouping)}
    places = [place.get(_comparable(label), -1) for label in domains]
    return None if -1 in places else grouping.take(places)


def index_words(
    index: pd.Index,
    labels: SampleLabels,
    groupings: Mapping[Hashable, pd.Index],
    counted: Hashable = None,
) -> list[list[str]]:
    """For each level, each entry's words. A domain has those of its own grouping's columns."""
    words, names = labels.of_index(index, counted), list(index.names)
    for label, grouping in groupings.items() if BY in names else ():
        places = np.flatnonzero([by == label for by in index.get_level_values(BY)])
        heading = grouping_words(grouping.names, labels)
        for place in places:
            words[names.index(BY)][place] = heading
        if DOMAIN not in names:
            continue
        if (own := _among(grouping, index.get_level_values(DOMAIN)[places])) is not None:
            for place, *entry in zip(places, *labels.of_index(own), strict=True):
                words[names.index(DOMAIN)][place] = ", ".join(entry)
    return words


def _titled_by(title: Title, columns: tuple[Hashable, ...]) -> Title:
    parts = tuple(_titled_by(p, columns) if isinstance(p, Title) else p for p in title.subject)
    return replace(title, subject=parts, by=columns if title.in_turn else title.by, in_turn=())


def _described_alone(description: Description, label: Hashable) -> Description:
    """The description that one of the groupings would have had by itself."""
    columns = tuple(name for name in description.groupings[label].names if name is not None)
    marked = (note.grouping or (label, note) for note in description.notes)
    notes = tuple(note for owner, note in marked if owner == label)
    return replace(
        description, title=_titled_by(description.title, columns), notes=notes, groupings={}
    )


def index_alone(index: Any, grouping: pd.Index) -> pd.Index:
    """The index with the grouping's own levels in place of "domain"."""
    if DOMAIN not in index.names:
        return index
    if grouping.names == [None]:
        return index.droplevel(DOMAIN) if index.nlevels > 1 else index
    if (own := _among(grouping, index.get_level_values(DOMAIN))) is None:
        return index
    levels = [index.get_level_values(k) for k in range(index.nlevels)]
    place = index.names.index(DOMAIN)
    levels[place : place + 1] = [own.get_level_values(k) for k in range(own.nlevels)]
    return pd.MultiIndex.from_arrays(levels) if len(levels) > 1 else levels[0]


def _of_one_grouping(data: EstimateData, places: Ints, index: pd.Index) -> EstimateData:
    """A selection from one grouping, as `by` would have given it."""
    label = data.index.get_level_values(BY)[places[0]]
    grouping, description = data.description.groupings[label], data.description
    whole = np.flatnonzero([by == label for by in data.index.get_level_values(BY)])
    block: Any = data.index[whole]
    alone = data.take(whole, index_alone(block.droplevel(BY), grouping))
    alone = replace(alone, description=_described_alone(description, label))
    if np.array_equal(places, whole):
        return alone
    return selected(alone, np.searchsorted(whole, places), index_alone(index, grouping))


# ----- any index


def _counted(data: EstimateData) -> Hashable:
    """The column whose categories the index lists, unless the title leaves that in doubt."""
    columns = data.description.title.columns
    by = [name for grouping in data.description.groupings.values() for name in grouping.names]
    counted = {column for column in columns if column not in (*data.index.names, *by)}
    counted = counted or set(columns[:1])
    return counted.pop() if len(counted) == 1 else None


def stub_of(data: EstimateData) -> Stub:
    """The index in words, level by level."""
    index, labels = data.index, data.labels
    words = index_words(index, labels, data.description.groupings, _counted(data))
    own = data.description.wording
    for level, name in enumerate(index.names if own else ()):
        pairs = zip(index.get_level_values(level), words[level], strict=True)
        words[level] = [own.get((name, label), usual) for label, usual in pairs]
    return Stub(labels.of_levels(index), words)


def _varies(index: pd.Index, level: int) -> bool:
    return index.get_level_values(level).nunique(dropna=False) > 1


def entry_words(data: EstimateData, places: Sequence[int] | Ints) -> list[str]:
    """What tells these entries from the others, such as "Women, Urban"."""
    levels = stub_of(data.take(np.asarray(places))).labels
    index = data.index
    telling = [
        words
        for level, words in enumerate(levels)
        if _varies(index, level) or (len(index) == 1 and index.names[level] != "variable")
    ]
    return [", ".join(entry) for entry in zip(*(telling or levels), strict=True)]


def selected(data: EstimateData, places: Ints, index: pd.Index) -> EstimateData:
    """A selection, whose title keeps the label of each level that its index has lost."""
    in_turn = bool(data.description.groupings) and BY in data.index.names
    if in_turn and BY not in index.names and len(places):
        return _of_one_grouping(data, places, index)
    taken = data.take(places, index)
    if in_turn:
        kept = set(data.index.get_level_values(BY)[places])
        notes = (n for n in data.description.notes if n.grouping is None or n.grouping[0] in kept)
        taken = taken.described(notes=tuple(notes))
    lost = [
        level
        for level, name in enumerate(data.index.names)
        if name not in index.names and _varies(data.index, level)
    ]
    if not lost or not len(places):
        return taken
    stub = stub_of(data.take(places[:1]))
    chosen = ", ".join(f"{stub.heads[level]} = {stub.labels[level][0]}" for level in lost)
    return taken.described(title=Title.joining(data.description.title, f" ({chosen})"))


def in_words(data: EstimateData) -> pd.Index:
    """The index as it prints."""
    if not (data.description.wording or data.description.groupings):
        return data.labels.printed(data.index, _counted(data))
    stub = stub_of(data)
    words = pd.MultiIndex.from_arrays(stub.labels, names=stub.heads)
    return words if words.nlevels > 1 else words.get_level_values(0)
