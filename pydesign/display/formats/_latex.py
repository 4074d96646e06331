"""LaTeX, with booktabs' rules. A table too long for a page is a longtable."""

from __future__ import annotations

import re
import unicodedata

from pydesign.display._grid import Grid, Line, Span, grid_of
from pydesign.display._layout import Layout
from pydesign.display.formats._widths import fitted_widths, least_widths, set_width

_MOST_ON_A_PAGE = 40
# Each size of type, and how many characters of it fit on a line of about 15 cm.
_SIZES = {"small": 90, "footnotesize": 98, "scriptsize": 106, "tiny": 126}
_PADDING = 1.6  # of a column, in characters
_EM_PER_CHARACTER = 0.5

_GREEK = "αβγδεζηθικλμνξπρστυφχψωΓΔΘΛΞΠΣΦΨΩ"


def _greek(letter: str) -> str:
    *_, case, _, name = unicodedata.name(letter).replace("LAMDA", "LAMBDA").split()
    return f"$\\{name.lower() if case == 'SMALL' else name.title()}$"


_ESCAPES = str.maketrans(
    {character: f"\\{character}" for character in "&%$#_{}"}
    # After \\, a bracket or a star would be read as its argument.
    | {character: f"{{{character}}}" for character in "[]*"}
    | {letter: _greek(letter) for letter in _GREEK}
    | {
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
        "`": r"\textasciigrave{}",
        '"': "''",
        "−": "$-$",
        "×": r"$\times$",
        "≤": r"$\le$",
        "≥": r"$\ge$",
        "′": "$'$",
        "†": r"\dag{}",
    }
)


def _safe(text: str) -> str:
    return re.sub(r"-(?=-)", "-{}", text.translate(_ESCAPES))


def _boxed(text: str, room: float, anchor: str, alignment: str) -> str:
    """The text, wrapped if it is wider than `room`."""
    if set_width(text) <= room + 0.01:
        return _safe(text)
    size = f"{room * _EM_PER_CHARACTER:.1f}em"
    return f"\\parbox[{anchor}]{{{size}}}{{\\{alignment}\\strut {_safe(text)}\\strut}}"


def _spanning(level: list[Span], widths: list[float]) -> list[str]:
    cells, rules = [], []
    for text, first, size in level:
        room = sum(widths[first : first + size]) + _PADDING * (size - 1)
        cells.append(f"\\multicolumn{{{size}}}{{c}}{{{_boxed(text, room, 'b', 'centering')}}}")
        rules += [f"\\cmidrule(lr){{{first + 1}-{first + size}}}"] if text else []
    return [" & ".join(cells) + r" \\", " ".join(rules)]


def _header(grid: Grid, widths: list[float]) -> list[str]:
    heads = (
        _boxed(head, room, "b", "raggedright" if left else "raggedleft")
        for head, room, left in zip(grid.heads, widths, grid.flush_left, strict=True)
    )
    spanners = (line for level in grid.spanners for line in _spanning(level, widths))
    return [r"\toprule", *spanners, " & ".join(heads) + r" \\", r"\midrule"]


def _line(grid: Grid, line: Line, widths: list[float]) -> str:
    first = _boxed(
        line.cells[0], sum(widths[: line.span]) - 2 * line.is_indented, "t", "raggedright"
    )
    first = f"\\textbf{{{first}}}" if line.is_heading else r"\quad " * line.is_indented + first
    if line.span > 1:
        first = f"\\multicolumn{{{line.span}}}{{l}}{{{first}}}"
    others = [
        _boxed(text, room, "t", "raggedright") if left else _safe(re.sub(r"(?<!e)-", "−", text))
        for text, room, left in zip(line.cells, widths, grid.flush_left, strict=True)
    ]
    ending = r" \\*" if line.span > 1 else r" \\"  # no page ends on a heading
    return (
        "\\addlinespace\n" * line.opens_block + " & ".join([first, *others[line.span :]]) + ending
    )


def _floating(title: str, columns: str, rules: list[str], notes: list[str], size: str) -> list[str]:
    caption = [f"\\caption{{{title}}}", r"\smallskip"] if title else []
    table = [f"\\begin{{tabular}}{{{columns}}}", *rules, r"\bottomrule", r"\end{tabular}"]
    return [
        r"% Needs \usepackage{booktabs}.",
        r"\begin{table}[htbp]",
        r"\centering",
        *caption,
        size,
        *table,
        *notes,
        r"\end{table}",
    ]


def _long(
    title: str, columns: str, header: list[str], body: list[str], notes: list[str], size: str
) -> list[str]:
    caption = [f"\\caption{{{title}}} \\\\"] if title else []
    return [
        r"% Needs \usepackage{booktabs, longtable}, and two runs of LaTeX.",
        r"\begingroup",
        size,
        f"\\begin{{longtable}}{{{columns}}}",
        *(*caption, *header, r"\endfirsthead"),
        *(*header, r"\endhead"),
        *(r"\bottomrule", r"\endfoot"),
        *body,
        r"\end{longtable}",
        *notes,
        r"\endgroup",
    ]


def as_latex(layout: Layout) -> str:
    grid = grid_of(layout)
    padding = _PADDING * len(grid.heads)
    needed = sum(least_widths(grid)) + padding
    font = next((name for name, room in _SIZES.items() if needed <= room), "tiny")
    widths = fitted_widths(grid, _SIZES[font] - padding)
    size = f"\\{font}\\setlength{{\\tabcolsep}}{{0.4em}}"
    columns = "".join("l" if left else "r" for left in grid.flush_left)
    header = _header(grid, widths)
    body = [_line(grid, line, widths) for line in grid.lines]
    notes = []
    if grid.notes:
        text = "\\par\n".join(map(_safe, grid.notes))
        notes = [
            r"\par\smallskip\noindent",
            f"\\parbox{{\\linewidth}}{{\\footnotesize {text}}}\\par",
        ]
    if len(body) > _MOST_ON_A_PAGE:
        return "\n".join(_long(_safe(grid.title), columns, header, body, notes, size)) + "\n"
    return "\n".join(_floating(_safe(grid.title), columns, header + body, notes, size)) + "\n"
