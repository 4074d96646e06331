"""LaTeX, with booktabs' rules. A table too long for a page is a longtable."""

from __future__ import annotations

import re
import unicodedata

from pydesign.output.formats._grid import Grid, Line, Span, grid_of
from pydesign.output.formats._widths import fitted_widths, least_widths, set_width
from pydesign.output.tables._layout import Layout

_MOST_ON_A_PAGE = 40
# Each size of type, and how many characters of it fit on a line of about 15 cm.
_SIZES = {"small": 90, "footnotesize": 98, "scriptsize": 106, "tiny": 126}
_PADDING = 1.6  # of a column, in characters
_EM_PER_CHARACTER = 0.5

_ESCAPES = str.maketrans(
    {character: f"\\{character}" for character in "&%$#_{}"}
    # After \\, a bracket or a star would be read as its argument.
    | {character: f"{{{character}}}" for character in "[]*"}
    | {
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
        "`": r"\textasciigrave{}",
        '"': "''",
        "†": r"\dag{}",
    }
)
_MATHEMATICS = {
    **{"−": "-", "×": r"\times", "≤": r"\le", "≥": r"\ge", "≦": r"\le", "≧": r"\ge", "≠": r"\ne"},
    **{"⩽": r"\le", "⩾": r"\ge", "≈": r"\approx", "∼": r"\sim", "≃": r"\simeq", "≡": r"\equiv"},
    **{"≪": r"\ll", "≫": r"\gg", "∓": r"\mp", "⋅": r"\cdot", "∙": r"\bullet", "∗": r"\ast"},
    **{"∞": r"\infty", "√": r"\surd", "∑": r"\Sigma", "∏": r"\Pi", "∆": r"\Delta", "∝": r"\propto"},
    **{"∂": r"\partial", "∈": r"\in", "∉": r"\notin", "∩": r"\cap", "∪": r"\cup", "⊂": r"\subset"},
    **{"∅": r"\emptyset", "∧": r"\wedge", "∨": r"\vee", "′": "'", "″": "''", "ℓ": r"\ell"},
    **{"↔": r"\leftrightarrow", "⇒": r"\Rightarrow", "⇔": r"\Leftrightarrow", "★": r"\star"},
}
_GREEK = "αβγδεζηθικλμνξπρστυφχψωΓΔΘΛΞΠΣΦΨΩ"
# What pdfLaTeX reads besides ASCII: with its default fonts, and with T1's.
_PLAIN = re.compile(r"[\x00-\x7f\xa0-\u017e\u0218-\u021b\u2010-\u2016‘’“”‡•…‰⁄€₩₫₦₱฿№™℃←↑→↓◦]")
_IN_T1 = frozenset("«»ÐÞðþĄąĐđĘęĮįŊŋŲų‚„‹›")
_IN_NEITHER = frozenset("ĦħĸĿŀŉŦŧ")


def _greek(letter: str) -> str:
    *_, case, _, name = unicodedata.name(letter).replace("LAMDA", "LAMBDA").split()
    return f"$\\{name.lower() if case == 'SMALL' else name.title()}$"


def _is_for_pdflatex(character: str) -> bool:
    return character in _IN_T1 or bool(_PLAIN.match(character) and character not in _IN_NEITHER)


def _spelled(character: str) -> str:
    """A symbol in LaTeX's own commands, if they have it."""
    if character in _MATHEMATICS:
        return f"${_MATHEMATICS[character]}$"
    if _is_for_pdflatex(character):
        return character
    kind = unicodedata.decomposition(character).partition(" ")[0]
    plain = unicodedata.normalize("NFKC", character)
    if kind in ("<sub>", "<super>"):
        return f"\\text{kind[1:-1]}script{{{_safe(plain)}}}"
    if kind == "<fraction>":  # as plain digits, 1⅓ would read as 11/3
        top, _, bottom = plain.partition("⁄")
        return f"\\textsuperscript{{{top}}}⁄\\textsubscript{{{bottom}}}"
    if unicodedata.category(character) == "Cf" and character not in "\u200c\u200d":
        return ""  # unseen, and unlike those two, no part of any script's spelling
    # Such as a thin space, a ligature or a Roman numeral. A circled digit is not that digit.
    is_same = kind != "<circle>" and all(map(_is_for_pdflatex, plain))
    return _safe(plain) if is_same else character


def _safe(text: str) -> str:
    escaped = unicodedata.normalize("NFC", text).translate(_ESCAPES)
    return re.sub(r"-(?=-)", "-{}", re.sub(r"[^\x00-\x7f]", lambda c: _spelled(c[0]), escaped))


def _with_its_needs(lines: list[str], packages: str) -> str:
    """The table, below a comment that says how to compile it."""
    text = "\n".join(lines) + "\n"
    foreign = {c for c in set(text) if not _is_for_pdflatex(c)} - set(_GREEK)
    # Letters that stand alone are symbols. In Greek words they are text, and need a Greek font.
    if not any(unicodedata.name(c, "").startswith("GREEK") for c in foreign):
        text = text.translate({ord(letter): _greek(letter) for letter in _GREEK})
    if foreign:
        packages += ", and XeLaTeX or LuaLaTeX with a font (fontspec) that has the table's letters"
    elif _IN_T1 & set(text):
        packages += r", and \usepackage[T1]{fontenc}"
    return f"% Needs {packages}.\n{text}"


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
    first = _boxed(line.cells[0], sum(widths[: line.span]) - 2 * line.indent, "t", "raggedright")
    first = r"\quad " * line.indent + (f"\\textbf{{{first}}}" if line.is_heading else first)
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
        lines = _long(_safe(grid.title), columns, header, body, notes, size)
        return _with_its_needs(lines, r"\usepackage{booktabs, longtable}, two runs of LaTeX")
    lines = _floating(_safe(grid.title), columns, header + body, notes, size)
    return _with_its_needs(lines, r"\usepackage{booktabs}")
