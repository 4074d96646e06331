"""Plain text, for a terminal or a log. Long labels are wrapped, and wide tables split."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from itertools import zip_longest

from wcwidth import width

from pydesign.output.formats._grid import Grid, Line, Span, grid_of
from pydesign.output.tables._layout import Layout
from pydesign.output.text._characters import printable, wrap

_PROSE = 96
_WIDEST_CELL = 64
_WIDEST_HEAD = 24  # unless its cells are wider
_WIDEST_PANEL = 160
_GAP = "  "


def _encodable(grid: Grid) -> Grid:
    """Stand-ins go in before anything is measured, so that the columns still line up."""
    return replace(
        grid,
        title=printable(grid.title),
        spanners=[[s._replace(text=printable(s.text)) for s in level] for level in grid.spanners],
        heads=[printable(head) for head in grid.heads],
        lines=[line._replace(cells=[printable(c) for c in line.cells]) for line in grid.lines],
        notes=[printable(note) for note in grid.notes],
    )


def _joint_width(widths: list[int]) -> int:
    return sum(widths) + len(_GAP) * (len(widths) - 1)


def _widths(grid: Grid) -> list[int]:
    widths = [
        max(min(int(cells), _WIDEST_CELL), min(width(head), _WIDEST_HEAD), 1)
        for cells, head in zip(grid.widths(width, spanning=False), grid.heads, strict=True)
    ]
    for level in reversed(grid.spanners):
        for text, first, size in level:
            short = min(width(text), _WIDEST_HEAD) - _joint_width(widths[first : first + size])
            widths[first] += max(short, 0)
    return widths


def _pad(text: str, room: int, side: str) -> str:
    spare = room - width(text)
    before = {"left": 0, "centre": spare // 2, "right": spare}[side]
    return " " * before + text + " " * (spare - before)


def _side_by_side(cells: list[list[str]], widths: list[int], sides: list[str]) -> Iterator[str]:
    for pieces in zip_longest(*cells, fillvalue=""):
        yield _GAP.join(map(_pad, pieces, widths, sides)).rstrip()


def _header(texts: list[str], widths: list[int], sides: list[str]) -> Iterator[str]:
    """Wrapped heads end on the same line."""
    cells = list(map(wrap, texts, widths))
    height = max(map(len, cells))
    return _side_by_side([[""] * (height - len(cell)) + cell for cell in cells], widths, sides)


def _spanning(level: list[Span], widths: list[int], shown: list[int]) -> Iterator[str]:
    texts, rooms = [], []
    for text, first, size in level:
        if covered := [widths[k] for k in shown if first <= k < first + size]:
            texts.append(text)
            rooms.append(_joint_width(covered))
    sides = ["centre"] * len(texts)
    yield from _header(texts, rooms, sides)
    rules = ["-" * room if text else "" for text, room in zip(texts, rooms, strict=True)]
    yield from _header(rules, rooms, sides)


def _body_line(line: Line, shown: list[int], widths: list[int], sides: list[str]) -> Iterator[str]:
    if line.is_heading and line.row is None:
        return iter(wrap(line.cells[0], _PROSE))
    cells = [wrap(line.cells[k], room) for k, room in zip(shown, widths, strict=True)]
    if line.is_indented:
        cells[0] = [_GAP + piece for piece in wrap(line.cells[0], widths[0] - len(_GAP))]
    return _side_by_side(cells, widths, sides)


def _panel(grid: Grid, all_widths: list[int], shown: list[int]) -> Iterator[str]:
    widths = [all_widths[k] for k in shown]
    sides = ["left" if grid.flush_left[k] else "right" for k in shown]
    for level in grid.spanners:
        yield from _spanning(level, all_widths, shown)
    yield from _header([grid.heads[k] for k in shown], widths, sides)
    yield "-" * _joint_width(widths)
    for line in grid.lines:
        yield from _body_line(line, shown, widths, sides)


def _panels(widths: list[int], stub_size: int) -> list[list[int]]:
    """The columns of each panel. Every panel repeats the stub."""
    stub = list(range(stub_size))
    panels = [stub.copy()]
    for column in range(stub_size, len(widths)):
        is_full = _joint_width([widths[k] for k in (*panels[-1], column)]) > _WIDEST_PANEL
        if is_full and panels[-1] != stub:
            panels.append(stub.copy())
        panels[-1].append(column)
    return panels


def as_text(layout: Layout, most: int | None = None) -> str:
    grid = _encodable(grid_of(layout, most))
    widths = _widths(grid)
    panels = ("\n".join(_panel(grid, widths, shown)) for shown in _panels(widths, grid.stub_size))
    notes = (line for note in grid.notes for line in wrap(note, _PROSE))
    return "\n".join([*wrap(grid.title, _PROSE), "\n\n".join(panels), *notes]).strip("\n")
