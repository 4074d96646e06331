"""Markdown, as a pipe table. It has no spanning heads, so each head names its group."""

from __future__ import annotations

import re

from wcwidth import width

from pydesign.output.formats._grid import Line, grid_of
from pydesign.output.tables._layout import Layout

# Every dialect reads an entity, but they differ on which characters a backslash escapes.
_ENTITIES = {"&": "&amp;", "<": "&lt;", "$": "&#36;", "~": "&#126;", "^": "&#94;", "@": "&#64;"}
# An underscore inside a word is not emphasis, and "<0.001" is no tag.
_MARKUP = re.compile(r"[\\`*\[\]{}|&$~^@]|<(?!\d)|(?<![^\W_])_|_(?![^\W_])")
_OPENS_A_BLOCK = re.compile(r"^(\d*)([#>+\-=:]|(?<=\d)[.)](?= ))")
_WIDEST_PADDING = 40


def _safe(text: str) -> str:
    return _MARKUP.sub(lambda found: _ENTITIES.get(found[0], f"\\{found[0]}"), text.strip())


def _paragraph(text: str) -> str:
    return _OPENS_A_BLOCK.sub(lambda found: f"{found[1]}&#{ord(found[2])};", _safe(text))


def _cells(line: Line) -> list[str]:
    first, *others = map(_safe, line.cells)
    if line.is_heading and first:
        first = f"**{first}**"
    return ["&emsp;" * line.indent + first, *others]


def as_markdown(layout: Layout) -> str:
    grid = grid_of(layout)
    rows = [[_safe(head) for head in grid.flat_heads()], *map(_cells, grid.lines)]
    widths = [
        min(max(3, *map(width, column)), _WIDEST_PADDING) for column in zip(*rows, strict=True)
    ]

    def padded(text: str, room: int, flush_left: bool) -> str:
        spare = " " * (room - width(text))
        return text + spare if flush_left else spare + text

    rule = [
        ":".ljust(room, "-") if left else ":".rjust(room, "-")
        for room, left in zip(widths, grid.flush_left, strict=True)
    ]
    rows.insert(1, rule)
    table = "\n".join(
        f"| {' | '.join(map(padded, row, widths, grid.flush_left))} |" for row in rows
    )
    title = [f"**{_safe(grid.title)}**"] if grid.title.strip() else []
    return "\n\n".join([*title, table, *map(_paragraph, grid.notes)]) + "\n"
