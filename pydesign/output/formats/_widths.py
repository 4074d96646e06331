"""Sharing a page's width among the columns of a table. Widths are counted in digits."""

from __future__ import annotations

from wcwidth import width

from pydesign.output.formats._grid import Grid

_WIDEST_LABEL = 45
_NARROWEST_LABEL = 19
_WIDEST_WORD = 18
_BOLD = 1.12
_NARROW, _WIDE = frozenset(" \u00a0.,:;'|()[]-/fijlrt"), frozenset("%mwMW<>=−")


def set_width(text: str) -> float:
    """About how wide the text is in proportional type."""
    narrow = sum(character in _NARROW for character in text)
    wide = sum((character in _WIDE) + character.isupper() for character in text)
    return width(text) - 0.4 * narrow + 0.4 * wide


def _longest_word(text: str) -> float:
    return min(max(map(set_width, text.split(" "))), _WIDEST_WORD)


def _under_spanners(grid: Grid, widths: list[float], wrapped: bool) -> list[float]:
    """The widths, increased where a spanner is wider than the columns below it."""
    for level in reversed(grid.spanners):
        for text, first, size in level:
            needed = _longest_word(text) if wrapped else min(set_width(text), _WIDEST_LABEL)
            short = max(_BOLD * needed - sum(widths[first : first + size]), 0)
            widths[first : first + size] = [w + short / size for w in widths[first : first + size]]
    return widths


def _cell_widths(grid: Grid) -> list[float]:
    widths = grid.widths(set_width, spanning=True)
    if any(line.is_heading for line in grid.lines):
        widths[0] *= _BOLD
    return widths


def least_widths(grid: Grid) -> list[float]:
    """The narrowest that each column can be, with labels and heads wrapped but no figure."""
    widths = [
        max(min(cells, _NARROWEST_LABEL) if left else cells, _BOLD * _longest_word(head), 2)
        for cells, head, left in zip(_cell_widths(grid), grid.heads, grid.flush_left, strict=True)
    ]
    return _under_spanners(grid, widths, wrapped=True)


def fitted_widths(grid: Grid, room: float) -> list[float]:
    """Widths that wrap as little as `room` allows. They exceed it if even the least widths do."""
    least = least_widths(grid)
    wanted = [
        max(narrow, min(max(cells, _BOLD * set_width(head)), _WIDEST_LABEL))
        for narrow, cells, head in zip(least, _cell_widths(grid), grid.heads, strict=True)
    ]
    wanted = _under_spanners(grid, wanted, wrapped=False)
    if sum(wanted) <= max(room, sum(least)):
        return wanted
    share = max(room - sum(least), 0) / (sum(wanted) - sum(least))
    return [narrow + share * (wide - narrow) for narrow, wide in zip(least, wanted, strict=True)]


def squeezed_widths(grid: Grid, room: float) -> list[float]:
    """Widths for type that cannot shrink: if nothing else fits, every cell wraps at its spaces."""
    if sum(least_widths(grid)) <= room:
        return fitted_widths(grid, room)
    cells = grid.widths(_longest_word, spanning=True)
    return [max(cell, _longest_word(head)) for cell, head in zip(cells, grid.heads, strict=True)]
