"""Sharing a page's width among the columns of a table. Widths are counted in characters."""

from __future__ import annotations

from pydesign.display._characters import width
from pydesign.display._grid import Grid

_WIDEST_LABEL = 45
_NARROWEST_LABEL = 16
_WIDEST_WORD = 16


def _longest_word(text: str) -> int:
    return min(max(map(width, text.split()), default=0), _WIDEST_WORD)


def _under_spanners(grid: Grid, widths: list[float], wrapped: bool) -> list[float]:
    for level in reversed(grid.spanners):
        for text, first, size in level:
            needed = _longest_word(text) if wrapped else min(width(text), _WIDEST_LABEL)
            short = max(needed + 1 - sum(widths[first : first + size]), 0)
            widths[first : first + size] = [w + short / size for w in widths[first : first + size]]
    return widths


def least_widths(grid: Grid) -> list[float]:
    """With labels and heads wrapped. A figure is never broken."""
    widths: list[float] = [
        max(min(cells, _NARROWEST_LABEL) if left else cells, _longest_word(head) + 1, 2)
        for cells, head, left in zip(grid.widths(), grid.heads, grid.flush_left, strict=True)
    ]
    return _under_spanners(grid, widths, wrapped=True)


def fitted_widths(grid: Grid, room: float) -> list[float]:
    """As near to unwrapped as `room` allows. They add up to more if even the least widths do."""
    least = least_widths(grid)
    wanted = [
        max(narrow, min(max(cells, width(head) + 1), _WIDEST_LABEL))
        for narrow, cells, head in zip(least, grid.widths(), grid.heads, strict=True)
    ]
    wanted = _under_spanners(grid, wanted, wrapped=False)
    if sum(wanted) <= max(room, sum(least)):
        return wanted
    share = max(room - sum(least), 0) / (sum(wanted) - sum(least))
    return [narrow + share * (wide - narrow) for narrow, wide in zip(least, wanted, strict=True)]
