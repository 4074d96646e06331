"""What a result says about itself, apart from its numbers: its title and its notes."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Literal, NamedTuple

import pandas as pd

from pydesign._errors import first_few

_MOST_NAMED = 5

# ----- titles


class Name(NamedTuple):
    """A column in a title, where its label can stand for it."""

    column: Hashable


class Condition(NamedTuple):
    """A query in a title, where words can stand for it."""

    query: str


Phrase = tuple["str | Name | Title", ...]


def listed(columns: Sequence[Hashable], separator: str = ", ") -> Phrase:
    """The first few columns by name, and a count of the rest."""
    pieces: list[str | Name] = []
    for column in columns[:_MOST_NAMED]:
        pieces += [separator, Name(column)]
    others = len(columns) - _MOST_NAMED
    return (*pieces[1:], *([f" and {others:,} more"] if others > 0 else []))


@dataclass(frozen=True)
class Title:
    """The parts of "Mean of y, by g, where x > 0".

    The title of a function of results has no measure of its own. Its subject holds their titles.
    """

    measure: str  # "Mean of "
    subject: Phrase = ()  # the variables, with any words between and after them
    by: tuple[Hashable, ...] = ()
    where: str | None = None
    domain: str = ""  # "Sex = Women", for the result of one domain of a `by`
    is_average: bool = False  # a mean or a proportion, which "y (%)" says well enough
    in_turn: tuple[tuple[Hashable, ...], ...] = ()  # the groupings of `each`, in place of `by`
    margins: tuple[Hashable, ...] | None = None  # the columns that were given one, if that is known

    @classmethod
    def joining(cls, *parts: str | Name | Title) -> Title:
        """The title of something made from other results, such as ("exp(", title, ")")."""
        return cls("", parts)

    def _pieces(self, omit_average: bool = False) -> Iterator[str | Name | Condition | None]:
        """The words in order. None stands before the clauses of `by` and `where`."""
        if self.measure and not (omit_average and self.is_average):
            yield self.measure
        for place, part in enumerate(self.subject):
            if isinstance(part, Title):
                yield from part._pieces(omit_average and not place and not self.measure)
            else:
                yield part
        if self.domain:
            yield f", for {self.domain}"
        if self.by or self.in_turn or self.where is not None:
            yield None
        if self.by:
            yield from Title(", by ", listed(self.by, " and "))._pieces()
        for place, columns in enumerate(self.in_turn):
            yield from Title("; by " if place else ", by ", listed(columns, " and "))._pieces()
        if self.where is not None:
            yield from (", where ", Condition(self.where))

    def _margins(self) -> list[tuple[Hashable, ...]]:
        inner = (own for part in self.subject if isinstance(part, Title) for own in part._margins())
        return [*inner] if self.margins is None else [self.margins, *inner]

    def may_have_margin(self, column: Hashable) -> bool:
        """Whether a label "All" of this column could be a margin, and not a value in the data."""
        known = self._margins()
        return not known or any(column in own for own in known)

    @property
    def columns(self) -> list[Hashable]:
        """The columns that it names, in order."""
        return [piece.column for piece in self._pieces() if isinstance(piece, Name)]

    def text(
        self,
        name: Callable[[Hashable], str] = str,
        unit: str = "",
        omit_average: bool = False,
        condition: Callable[[str], str] = str,
    ) -> str:
        """The title, with each column's `name`. A `unit` goes before `by` and `where`."""
        pieces = [*self._pieces(omit_average), None]
        pieces[pieces.index(None)] = unit
        named = (name(p.column) if isinstance(p, Name) else p for p in pieces)
        return "".join(condition(p.query) if isinstance(p, Condition) else p or "" for p in named)


# ----- notes


class Note(NamedTuple):
    """A sentence below a result. Code chooses among notes by their kind, never by their text."""

    text: str
    kind: Literal["remark", "domain", "one cluster", "evident"] = "remark"
    published: str = ""  # its words in a table for readers, if `text` names our arguments
    groups: tuple[str, ...] = ()  # those that lie in one cluster
    # The one grouping of `each` that it is about, and its own words there.
    grouping: tuple[Hashable, Note] | None = None

    @property
    def for_readers(self) -> str:
        return self.published or self.text


def domain_note(inside: float, sampled: int) -> Note:
    """A published table replaces this with the count of rows that were used."""
    return Note(f"Domain: {inside:,.0f} of {sampled:,} sampled rows.", "domain")


def lone_groups_note(groups: Sequence[str]) -> Note:
    """Why what rests on these groups, which each lie in one cluster, is NaN."""
    named = first_few(groups, len(groups), "; ") + " each" * (len(groups) > 1)
    fact = (
        f"The rows of {named} lie within one sampled unit, which cannot show their error. So what "
        "rests on them has no standard error, limits or p-value."
    )
    advice = "Join them to another group, or leave them out."
    return Note(f"{fact} {advice}", "one cluster", fact, tuple(groups))


@dataclass(frozen=True)
class Description:
    """A result's title and notes, and the facts that decide how it is worded and shown."""

    title: Title
    notes: tuple[Note, ...] = ()
    how: str = ""  # how the variance was found, if not by linearising or replicating
    linear: bool = True  # nothing but sums and multiples has been applied to the statistics
    two_way: bool = False  # it prints with the last level of its index across
    survival: bool = False  # it is drawn as steps over the level "time"
    # By level and label of the index: words for what is no column or code, such as a model's term.
    wording: Mapping[tuple[Hashable, Hashable], str] = field(default_factory=dict)
    # After `by=each(...)`, by label of the level "by": the domains that it alone would have.
    groupings: Mapping[Hashable, pd.Index] = field(default_factory=dict)

    @property
    def note_texts(self) -> list[str]:
        return [note.text for note in self.notes]

    def retitled(self, measure: str, *subject: str | Name | Title) -> Description:
        """The description of another statistic of the same rows and domains."""
        title = replace(self.title, measure=measure, subject=subject, is_average=False)
        return replace(self, title=title)
