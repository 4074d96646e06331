"""The labels of estimates, in the words that their sample was given by `svy.label`."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from pydesign._arrays import Ints
from pydesign.inference._description import Title
from pydesign.inference._estimate_data import EstimateData


class Stub(NamedTuple):
    """For each level of the index: its name, and each entry's label."""

    heads: list[str]
    labels: list[list[str]]


def _counted(data: EstimateData) -> Hashable:
    """The column whose categories the index lists, unless the title leaves that in doubt."""
    columns = data.description.title.columns
    counted = {column for column in columns if column not in data.index.names}
    counted = counted or set(columns[:1])
    return counted.pop() if len(counted) == 1 else None


def stub_of(data: EstimateData) -> Stub:
    """The index in words, level by level."""
    index, labels = data.index, data.labels
    words, own = labels.of_index(index, _counted(data)), data.description.wording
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
    taken = data.take(places, index)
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
    if not data.description.wording:
        return data.labels.printed(data.index, _counted(data))
    stub = stub_of(data)
    words = pd.MultiIndex.from_arrays(stub.labels, names=stub.heads)
    return words if words.nlevels > 1 else words.get_level_values(0)
