"""A table as lines of text cells, which is all that most formats need of it."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import groupby
from typing import NamedTuple

from pydesign.output.tables._layout import Column, Layout, Row
from pydesign.output.text._characters import one_line, repeats_title

_FIRST_ROWS, _LAST_ROWS = 20, 10

Clean = Callable[[str], str]


class Span(NamedTuple):
    """A head above several columns."""

    text: str
    first: int  # counting the stub's columns too
    size: int


class Line(NamedTuple):
    """A line of the table's body: its labels, then its figures."""

    cells: list[str]
    row: int | None  # its place in the layout; None for a bare heading, or a gap
    is_heading: bool = False
    indent: int = 0  # the number of headings that it lies under
    opens_block: bool = False  # there is a space above it

    @property
    def span(self) -> int:
        """The columns that its first cell may take: a heading runs on over empty cells."""
        if not self.is_heading:
            return 1
        return next((k for k, cell in enumerate(self.cells) if k and cell), len(self.cells))


@dataclass(frozen=True, eq=False)
class Grid:
    """A `Layout` with its cells joined into text, and repeated labels left blank."""

    title: str
    spanners: list[list[Span]]  # from the top down; each level covers every column
    heads: list[str]
    lines: list[Line]
    stub_size: int
    flush_left: list[bool]
    notes: list[str]

    def widths(self, measure: Callable[[str], float], spanning: bool) -> list[float]:
        """The widest cell of each column, below its head. `spanning` lets headings run on."""
        rows = [[0.0] * len(self.heads)]
        for line in self.lines:
            rows.append([measure(cell) for cell in line.cells])
            runs_on = line.span > 1 and (spanning or line.row is None)
            rows[-1][0] = 0 if runs_on else rows[-1][0] + 2 * line.indent
        return [max(column) for column in zip(*rows, strict=True)]

    def flat_heads(self) -> list[str]:
        """For a format with one line of heads: each with its spanners before it."""
        parts = [[head] for head in self.heads]
        for level in reversed(self.spanners):
            for span in level:
                for k in range(span.first, span.first + span.size):
                    parts[k].insert(0, span.text)
        return [": ".join(filter(None, part)) for part in parts]


def _spanners(columns: Sequence[Column], stub_size: int, clean: Clean) -> list[list[Span]]:
    depth = max((len(column.spanners) for column in columns), default=0)
    above = [(*c.spanners, *[""] * (depth - len(c.spanners))) for c in columns]
    levels = []
    for level in range(depth):
        spans, first = [Span("", 0, stub_size)], stub_size
        for heads, run in groupby(heads[: level + 1] for heads in above):
            spans.append(Span(clean(heads[-1]), first, len(list(run))))
            first += spans[-1].size
        levels.append(spans)
    return levels


def _lines(layout: Layout, places: Sequence[int], clean: Clean) -> Iterator[Line]:
    """An outer label is shown where it changes, and a group's heading before its first row."""
    size = len(layout.stub) + len(layout.columns)
    previous = Row(())
    for place in places:
        row = layout.rows[place]
        outer = len(row.labels) - 1
        if row.section != previous.section:
            section = [clean(row.section), *[""] * (size - 1)]
            yield Line(section, None, True, opens_block=bool(previous.labels))
            previous = Row(())
        if row.group != previous.group or (row.group and row.subject != previous.subject):
            if row.group and not row.is_heading:
                heading = [clean(row.group), *[""] * (size - 1)]
                yield Line(heading, None, True, bool(row.section), bool(outer and previous.labels))
            previous = Row(())
        labels = [
            "" if k < outer and row.labels[: k + 1] == previous.labels[: k + 1] else label
            for k, label in enumerate(row.labels)
        ]
        cells = list(map(clean, labels + [column.text(place) for column in layout.columns]))
        opens = bool(outer and labels[0] and previous.labels and not row.group)
        indent = bool(row.section) + (bool(row.group) and not row.is_heading)
        yield Line(cells, place, row.is_heading, indent, opens)
        previous = row


def _worded_once(layout: Layout) -> Layout:
    """The table without the heads that would repeat a question's wording from its title."""
    stub = tuple("" if repeats_title(head, layout.title) else head for head in layout.stub)
    columns = layout.columns
    tops = {column.spanners[0] for column in columns if column.spanners} - {""}
    if len(tops) == 1 and repeats_title(tops.pop(), layout.title):
        columns = [replace(column, spanners=column.spanners[1:]) for column in columns]
    return replace(layout, stub=stub, columns=columns)


def grid_of(layout: Layout, most: int | None = None, clean: Clean = one_line) -> Grid:
    """A table of more than `most` rows shows its first and last ones.

    Every text goes through `clean`.
    """
    layout = _worded_once(layout)
    count, stub_size = len(layout.rows), len(layout.stub)
    heads = [clean(head) for head in (*layout.stub, *(c.head for c in layout.columns))]
    if most is None or count <= most:
        lines = list(_lines(layout, range(count), clean))
    else:
        gap = Line(["..."] * len(heads), None)
        last = range(count - _LAST_ROWS, count)
        lines = [*_lines(layout, range(_FIRST_ROWS), clean), gap, *_lines(layout, last, clean)]
        shown = f"Showing {_FIRST_ROWS + _LAST_ROWS} of {count:,} rows."
        layout = replace(layout, legend=(shown, *layout.legend))
    return Grid(
        title=clean(layout.title),
        spanners=_spanners(layout.columns, stub_size, clean),
        heads=heads,
        lines=lines,
        stub_size=stub_size,
        flush_left=[True] * stub_size + [column.is_words for column in layout.columns],
        notes=[clean(note) for note in layout.all_notes if note],
    )
