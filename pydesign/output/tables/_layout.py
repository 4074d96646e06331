"""What a table holds, whatever it is written to.

A `Field` is one measure: a number and its text for each row. A printed `Column` shows one field,
or joins several, as in "31.8 (1.5)". Pages show the columns; spreadsheets and `to_frame` show the
fields, so that every number stays a number.
"""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from pydesign._arrays import Floats

NOT_AVAILABLE = "–"


@dataclass(frozen=True, eq=False)
class Field:
    name: Hashable  # in `to_frame`
    head: str  # in a spreadsheet
    values: Floats  # NaN where the text stands alone: a word, a symbol or a blank
    texts: Sequence[str]

    @classmethod
    def of_words(cls, head: str, texts: Sequence[str]) -> Field:
        return cls(head, head, np.full(len(texts), np.nan), texts)

    def take(self, places: Sequence[int]) -> Field:
        """These rows; −1 gives a blank."""
        values = np.append(self.values, np.nan)[list(places)]
        return replace(self, values=values, texts=[self.texts[k] if k >= 0 else "" for k in places])


@dataclass(frozen=True, eq=False)
class Column:
    head: str
    fields: tuple[Field, ...]
    template: str = "{}"
    spanners: tuple[str, ...] = ()  # the headers above it, from the top down
    keys: tuple[Hashable, ...] = ()  # the codes that they stand for
    is_words: bool = False  # and so set flush left
    # What the symbols of this column's group say, for the formats that have no symbols.
    flags: Field | None = None
    row_templates: Sequence[str] = ()  # in place of `template`, where rows join different fields
    plain_spanners: tuple[str, ...] = ()  # without their counts, if the spanners have any

    @classmethod
    def of(cls, field: Field, is_words: bool = False) -> Column:
        return cls(field.head, (field,), is_words=is_words)

    def text(self, row: int) -> str:
        """The cell's text. A row with no number shows only its first field's word or symbol."""
        template = self.row_templates[row] if self.row_templates else self.template
        if template == "{}" or all(np.isnan(field.values[row]) for field in self.fields):
            return self.fields[0].texts[row]
        return template.format(*(field.texts[row] for field in self.fields))

    def take(self, places: Sequence[int]) -> Column:
        fields = tuple(field.take(places) for field in self.fields)
        templates = self.row_templates and [self.row_templates[k] for k in places]
        flags = self.flags and self.flags.take(places)
        return replace(self, fields=fields, flags=flags, row_templates=templates)

    def unjoined(self, with_flags: bool) -> list[Column]:
        """A column for each field."""
        alone = replace(self, template="{}", flags=None, row_templates=())
        columns = [replace(alone, head=field.head, fields=(field,)) for field in self.fields]
        if with_flags and self.flags:
            columns += [replace(alone, head=self.flags.head, fields=(self.flags,), is_words=True)]
        return columns

    def under(self, spanners: tuple[str, ...], keys: tuple[Hashable, ...]) -> Column:
        """The same column below more spanners."""
        return replace(
            self,
            spanners=(*spanners, *self.spanners),
            keys=(*keys, *self.keys),
            plain_spanners=self.plain_spanners and (*spanners, *self.plain_spanners),
        )


class Row(NamedTuple):
    """A row's labels. The *stub* is the columns of labels at the table's left."""

    labels: tuple[str, ...]  # one for each column of the stub
    group: str = ""  # the heading that it is indented under
    is_heading: bool = False  # the row is its group's heading, and has figures of its own
    subject: Hashable = None  # the variable behind the words, which another variable may share
    section: str = ""  # a heading above several groups


@dataclass(frozen=True, eq=False)
class Layout:
    title: str
    stub: tuple[str, ...]  # the heads of the columns of labels
    rows: Sequence[Row]
    index: pd.Index  # the rows' codes
    columns: Sequence[Column]
    legend: tuple[str, ...] = ()  # notes that the cells cannot be read without
    notes: tuple[str, ...] = ()
    column_levels: tuple[str, ...] = ()  # names for those of `to_frame`

    @property
    def all_notes(self) -> tuple[str, ...]:
        return (*self.legend, *self.notes)

    def take(self, places: Sequence[int]) -> Layout:
        return replace(
            self,
            rows=[self.rows[k] for k in places],
            index=self.index[list(places)],
            columns=[column.take(places) for column in self.columns],
        )

    def unjoined(self, with_flags: bool = False) -> Layout:
        """The same table with a column for each field."""
        columns = [each for column in self.columns for each in column.unjoined(with_flags)]
        return replace(self, columns=columns)

    def to_frame(self) -> pd.DataFrame:
        columns = self.unjoined(with_flags=True).columns
        cells = (c.fields[0].texts if c.is_words else c.fields[0].values for c in columns)
        frame = pd.DataFrame(dict(enumerate(cells)), self.index.copy(), copy=True)
        depth = max((len(column.keys) for column in columns), default=0)
        names = [(*c.keys, *[""] * (depth - len(c.keys)), c.fields[0].name) for c in columns]
        flat = pd.Index([name[0] for name in names], tupleize_cols=False)
        frame.columns = pd.MultiIndex.from_tuples(names) if depth else flat
        return frame.rename_axis(columns=self.column_levels) if self.column_levels else frame
