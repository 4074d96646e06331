"""Plain text, for a terminal or a log. Long labels are wrapped, and wide tables split."""

from __future__ import annotations

from collections.abc import Iterator

from wcwidth import width

from pydesign.output.formats._grid import Grid, Line, Span, grid_of
from pydesign.output.tables._layout import Layout
from pydesign.output.text._characters import one_line, printable, wrap

_PROSE = 96
_WIDEST_CELL = 64
_WIDEST_HEAD = 24  # unless its cells are wider
_WIDEST_PANEL = 160
_LARGEST_UNSPLIT = 4  # columns under one head
_GAP = "  "


def _for_terminal(text: str) -> str:
    """Stand-ins go in before anything is measured, so that the columns still line up."""
    return printable(one_line(text))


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


def _padded(text: str, room: int, side: str) -> list[str]:
    """A cell's lines, each `room` columns wide."""
    spare = room - width(text)
    if spare >= 0:
        return [_pad(text, spare, side)]
    return [_pad(piece, room - width(piece), side) for piece in wrap(text, room)]


def _pad(text: str, spare: int, side: str) -> str:
    before = 0 if side == "left" else spare if side == "right" else spare // 2
    return " " * before + text + " " * (spare - before)


def _joined(cells: list[list[str]], widths: list[int], from_top: bool) -> list[str]:
    """The lines of one row, whose cells start on the same line, or else end on it."""
    height = max(map(len, cells))
    if height > 1:
        blanks = ([" " * room] * (height - len(c)) for c, room in zip(cells, widths, strict=True))
        cells = [c + b if from_top else b + c for c, b in zip(cells, blanks, strict=True)]
    return [_GAP.join(pieces).rstrip() for pieces in zip(*cells, strict=True)]


def _header(texts: list[str], widths: list[int], sides: list[str]) -> list[str]:
    return _joined(list(map(_padded, texts, widths, sides)), widths, from_top=False)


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


def _body_line(line: Line, shown: list[int], widths: list[int], sides: list[str]) -> list[str]:
    margin = _GAP * line.indent
    if line.is_heading and line.row is None:
        return [margin + piece for piece in wrap(line.cells[0], _PROSE)]
    cells = list(map(_padded, [line.cells[k] for k in shown], widths, sides))
    if margin:
        pieces = _padded(line.cells[0], widths[0] - len(margin), "left")
        cells[0] = [margin + piece for piece in pieces]
    return _joined(cells, widths, from_top=True)


def _panel(grid: Grid, all_widths: list[int], shown: list[int]) -> Iterator[str]:
    widths = [all_widths[k] for k in shown]
    sides = ["left" if grid.flush_left[k] else "right" for k in shown]
    for level in grid.spanners:
        yield from filter(None, _spanning(level, all_widths, shown))
    yield from _header([grid.heads[k] for k in shown], widths, sides)
    yield "-" * _joint_width(widths)
    for line in grid.lines:
        yield from _body_line(line, shown, widths, sides)


def _runs(grid: Grid) -> list[list[int]]:
    """The columns in runs that are not split: a small group's, or a column and its headless one."""
    lowest = grid.spanners[-1] if grid.spanners else []
    small = (span for span in lowest if span.text and span.size <= _LARGEST_UNSPLIT)
    tied = {k for _, first, size in small for k in range(first + 1, first + size)}
    runs: list[list[int]] = []
    for column in range(grid.stub_size, len(grid.heads)):
        if not runs or (grid.heads[column] and column not in tied):
            runs.append([])
        runs[-1].append(column)
    return runs


def _panels(grid: Grid, widths: list[int]) -> list[list[int]]:
    """The columns of each panel. Every panel repeats the stub."""
    stub = list(range(grid.stub_size))
    panels = [stub.copy()]
    for run in _runs(grid):
        used = _joint_width([widths[column] for column in (*panels[-1], *run)])
        if used > _WIDEST_PANEL and panels[-1] != stub:
            panels.append(stub.copy())
        panels[-1] += run
    return panels


def as_text(layout: Layout, most: int | None = None) -> str:
    """The table as text. One of more than `most` rows shows its first and last ones."""
    grid = grid_of(layout, most, _for_terminal)
    widths = _widths(grid)
    panels = ("\n".join(_panel(grid, widths, shown)) for shown in _panels(grid, widths))
    notes = (line for note in grid.notes for line in wrap(note, _PROSE))
    return "\n".join([*wrap(grid.title, _PROSE), "\n\n".join(panels), *notes]).strip("\n")
