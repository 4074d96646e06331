"""What a result says about itself, apart from its numbers."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

_MOST_NAMED = 5


class Name(NamedTuple):
    """A column in a title, where its label can stand for it."""

    column: Hashable


Title = tuple[str | Name, ...]


def listed(columns: Sequence[Hashable], separator: str = ", ") -> Title:
    pieces: list[str | Name] = []
    for column in columns[:_MOST_NAMED]:
        pieces += [separator, Name(column)]
    others = len(columns) - _MOST_NAMED
    return (*pieces[1:], *([f" and {others:,} more"] if others > 0 else []))


@dataclass(frozen=True)
class Description:
    words: Title
    notes: tuple[str, ...] = ()
    how: str = ""  # how the variance was found, if not by linearising or replicating
    linear: bool = True  # nothing but sums and multiples has been applied to the statistics
    two_way: bool = False  # it prints with the last level of its index across
    survival: bool = False  # it is drawn as steps over the level "time"
    # By level and label of the index: words for what is no column or code, such as a model's term.
    wording: Mapping[tuple[Hashable, Hashable], str] = field(default_factory=dict)

    def title(self, name: Callable[[Hashable], str] = str) -> str:
        return "".join(name(w.column) if isinstance(w, Name) else w for w in self.words)
