"""How results print. Each makes a `Layout` from its numbers, which is written as text or HTML.

A result that is a pandas object is a `PrintedFrame` or a `PrintedSeries`, with a `Caption`.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import pandas as pd

from pydesign._errors import SurveyError
from pydesign._types import Axes
from pydesign.output._document import Methods
from pydesign.output.formats._html import as_html
from pydesign.output.formats._text import as_text
from pydesign.output.tables._frames import frame_columns, layout_of
from pydesign.output.tables._layout import Column, Layout

_MOST_PRINTED = 60  # rows; a longer table shows its first and last ones


class Printed:
    """A result that prints as a table, and can go into a report."""

    def _printed(self) -> Layout:
        """The table that a terminal or a notebook shows."""
        raise NotImplementedError

    def _published(self) -> Layout:
        """The table that a report shows."""
        return self._printed()

    def _methods(self) -> list[Methods]:
        """What a report says of the samples behind the result."""
        return []

    def __repr__(self) -> str:
        return as_text(self._printed(), _MOST_PRINTED)

    def _repr_html_(self) -> str:
        return as_html(self._printed(), _MOST_PRINTED)


@dataclass(frozen=True, eq=False)
class Caption:
    """What a pandas result prints and plots with, besides its values."""

    title: str = ""
    notes: Sequence[str] = ()
    # Printed in place of the result's own columns, for as long as nobody has changed it.
    columns: Sequence[Column] | None = None
    labels: pd.Index | None = None  # the index in words
    draw: Callable[[pd.DataFrame, str, Axes | None], Axes] | None = None  # it must pickle
    methods: Callable[[], list[Methods]] = list

    def without_sample(self) -> Caption:
        """The same caption with the methods written out, so that a pickle holds no record."""
        return replace(self, methods=partial(list, self.methods()))


class _WithCaption(Printed):
    """What the printed frame and series share. pandas passes neither attribute on to a copy."""

    _caption = Caption()
    _as_made: Any = None  # the values that the caption was written for

    def _is_as_made(self) -> bool:
        return self._as_made is not None and bool(self._as_made.equals(self))

    def _methods(self) -> list[Methods]:
        return self._caption.methods()

    def _with_caption(self, caption: Caption, as_made: Any) -> Self:
        # pandas would take a plain assignment for an attempt to add a column.
        vars(self).update(_caption=caption, _as_made=as_made)
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        plain = self.copy(deep=False)  # type: ignore[attr-defined]
        return _unpickled, (type(self), plain, self._caption.without_sample(), self._as_made)


def _unpickled(kind: Any, plain: Any, caption: Caption, as_made: Any) -> Any:
    return kind(plain).__finalize__(plain)._with_caption(caption, as_made)


class PrintedFrame(_WithCaption, pd.DataFrame):  # type: ignore[misc]
    """A DataFrame that prints with a title and notes. What is derived from it is a plain one."""

    @classmethod
    def of(cls, values: pd.DataFrame, caption: Caption) -> PrintedFrame:
        return cls(values.copy())._with_caption(caption, values)

    @property
    def _constructor(self) -> type[pd.DataFrame]:
        return pd.DataFrame

    def _labels(self) -> pd.Index:
        labels = self._caption.labels
        return (
            labels if labels is not None and self.index.equals(self._as_made.index) else self.index
        )

    def _printed(self) -> Layout:
        caption = self._caption
        if caption.columns is not None and self._is_as_made():
            return layout_of(caption.title, self._labels(), caption.columns, caption.notes)
        return layout_of(caption.title, self.index, frame_columns(self, ""), caption.notes)

    @property
    def plot(self) -> Any:
        """Draw the results; takes ``ax=`` and returns the Axes."""
        draw = self._caption.draw
        if draw is None:
            return pd.DataFrame(self).plot

        def plot(ax: Axes | None = None, **others: Any) -> Axes:
            if others:
                raise SurveyError(
                    "This plot takes only ax=. For pandas' plots, use pd.DataFrame(result).plot."
                )
            return draw(pd.DataFrame(self).set_axis(self._labels()), self._caption.title, ax)

        return plot


class PrintedSeries(_WithCaption, pd.Series):  # type: ignore[misc]
    """A Series that prints as a row, with a title and notes. What is derived from it is plain."""

    @classmethod
    def of(cls, values: pd.Series, caption: Caption) -> PrintedSeries:
        return cls(values.copy())._with_caption(caption, values)

    @property
    def _constructor(self) -> type[pd.Series]:
        return pd.Series

    def _printed(self) -> Layout:
        caption = self._caption
        if caption.columns is not None and self._is_as_made():
            row = pd.Index([self._as_made.name])
            return layout_of(caption.title, row, caption.columns, caption.notes)
        return layout_of("", self.index, frame_columns(self.to_frame()))
