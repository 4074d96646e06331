"""What the tables of a report share: their rows' keys, and the words for the rows left out."""

from __future__ import annotations

from collections.abc import Hashable, Sequence

import pandas as pd

from pydesign._errors import plural
from pydesign.estimation._domains import TableDomains
from pydesign.inference._estimate_data import EstimateData
from pydesign.output.text._conditions import condition_words


def index_of_keys(keys: Sequence[Sequence[Hashable]], names: list[str]) -> pd.MultiIndex:
    """An index whose levels mix codes of any type."""
    columns = zip(*keys, strict=True) if keys else [()] * len(names)
    levels = [pd.Index(level, dtype=object, tupleize_cols=False) for level in columns]
    return pd.MultiIndex.from_arrays(levels, names=names)


def with_measure(label: str, measure: str) -> str:
    """A row's heading, such as "Age, mean (SE)". No comma follows a question mark."""
    return f"{label}{'' if label.endswith(('?', '.', ':')) else ','} {measure}"


def where_clause(domains: TableDomains) -> str:
    """The end of a title."""
    where, labels = domains.options.where, domains.sample.labels
    return f", where {condition_words(where, labels)}" if isinstance(where, str) else ""


def undecided_note(domains: TableDomains) -> list[str]:
    rows = plural(domains.undecided, "observation")
    return [f"Left out for a missing value in the condition: {rows}."] * bool(domains.undecided)


def own_notes(result: EstimateData, domains: TableDomains) -> list[str]:
    """A result's notes, less those on the rows of `domains`, which a table words for itself."""
    said = domains.row_notes()
    return [note.for_readers for note in result.description.notes if note not in said]
