"""HTML: a table for a notebook or a web page, and a whole page that needs no other file."""

from __future__ import annotations

import base64
from dataclasses import replace
from html import escape

from pydesign.output._document import Block, Document, Heading, Paragraph, Picture
from pydesign.output.formats._grid import Grid, Line, Span, grid_of
from pydesign.output.formats._widths import squeezed_widths
from pydesign.output.tables._layout import Layout
from pydesign.output.text._characters import one_line

_PAGE_STYLE = """
body{font:16px/1.55 system-ui,-apple-system,"Segoe UI",sans-serif;color:#1c2329;background:#fff;
max-width:58rem;margin:2.5rem auto;padding:0 1.2rem;overflow-wrap:break-word}
h1{font-size:1.9rem;line-height:1.2;border-bottom:3px solid #0072B2;padding-bottom:.5rem}
h2{font-size:1.25rem;margin-top:2rem}
.pydesign{margin:1.5rem 0;break-inside:avoid}
.notes{font-size:.85em;opacity:.8;margin:-1.1rem 0 1.5rem}
table{font-size:.93rem;line-height:1.35}
img{display:block;max-width:100%;margin:1.5rem 0}
"""
# A table carries its own styles, since notebooks and mail programs drop a style sheet.
_TABLE_STYLE = "border-collapse:collapse;min-width:26em;font-variant-numeric:tabular-nums"
_CAPTION_STYLE = "caption-side:top;text-align:left;font-weight:600;color:inherit;padding:.4em 0"
# A note fills the table's width, and does not add to it.
_NOTE_STYLE = "width:0;min-width:100%;white-space:normal;font-size:.85em;opacity:.8"
_UNBROKEN = ";white-space:nowrap"
_PIXELS_PER_INCH = 96
_PAGE_WIDTH, _PADDING = 66, 2  # in digits, of the Word document that Quarto or pandoc makes


def _safe(text: str) -> str:
    # A notebook would read a pair of dollar signs, or \( and \), as mathematics.
    return escape(text).replace("$", "<span>$</span>").replace("\\", "<span>\\</span>")


def _style(flush_left: bool, more: str) -> str:
    return f'style="padding:.25em .6em;text-align:{"left" if flush_left else "right"};{more}"'


def _columns(grid: Grid) -> str:
    """Each column's share of a page. Without them, pandoc makes all the columns as wide."""
    room = _PAGE_WIDTH - _PADDING * len(grid.heads)
    widths = [width + _PADDING for width in squeezed_widths(grid, room)]
    whole = sum(widths)
    # A browser goes by the style, and so still fits each column to its text.
    columns = (f'<col width="{width / whole:.1%}" style="width:auto">' for width in widths)
    return f"<colgroup>{''.join(columns)}</colgroup>"


def _spanner(span: Span) -> str:
    if not span.text:
        return f'<td colspan="{span.size}"></td>'
    return (
        f'<th colspan="{span.size}" scope="colgroup" style="padding:.25em .6em 0;'
        'text-align:center;vertical-align:bottom">'
        f'<div style="border-bottom:1px solid;padding-bottom:.2em">{_safe(span.text)}</div></th>'
    )


def _head(text: str, flush_left: bool) -> str:
    style = "vertical-align:bottom;border-bottom:1px solid" + _UNBROKEN * (len(text) <= 10)
    return f'<th scope="col" {_style(flush_left, style)}>{_safe(text)}</th>'


def _header(grid: Grid) -> str:
    rows = [map(_spanner, level) for level in grid.spanners]
    rows.append(map(_head, grid.heads, grid.flush_left))
    return "".join(f"<tr>{''.join(row)}</tr>" for row in rows)


def _line(grid: Grid, line: Line) -> str:
    top = "vertical-align:top" + ";padding-top:.7em" * line.opens_block
    weight = f"{top};font-weight:400"
    span = f' colspan="{line.span}"' * (line.span > 1)
    first = _style(
        True, weight + f";padding-left:{0.6 + 1.2 * line.indent:g}em" * bool(line.indent)
    )
    label = _safe(line.cells[0])
    if line.is_heading:
        label = f"<strong>{label}</strong>"  # a style would be lost on the way to Word
    cells = [f'<th scope="row"{span} {first}>{label}</th>']
    for k in range(line.span, len(line.cells)):
        text, left = _safe(line.cells[k]), grid.flush_left[k]
        if k < grid.stub_size:
            cells.append(f'<th scope="row" {_style(left, weight)}>{text}</th>')
        else:
            wraps = left and grid.heads[k]  # a headless column holds marks, and not prose
            cells.append(f"<td {_style(left, top + _UNBROKEN * (not wraps))}>{text}</td>")
    return f"<tr>{''.join(cells)}</tr>"


def _foot(grid: Grid) -> str:
    rows = (
        f'<tr><td colspan="{len(grid.heads)}" style="padding:.15em 0;text-align:left">'
        f'<div style="{_NOTE_STYLE}">{_safe(note)}</div></td></tr>'
        for note in grid.notes
    )
    return f"<tfoot>{''.join(rows)}</tfoot>" if grid.notes else ""


def as_html(layout: Layout, most: int | None = None) -> str:
    """The title and the notes are inside the table, which is all that Quarto takes to Word."""
    grid = grid_of(layout, most)
    caption = f'<caption style="{_CAPTION_STYLE}">{_safe(grid.title)}</caption>' * bool(grid.title)
    body = "\n".join(_line(grid, line) for line in grid.lines)
    return (
        '<div class="pydesign" style="overflow-x:auto">\n'
        f'<table style="{_TABLE_STYLE}">{caption}{_columns(grid)}\n'
        f'<thead style="border-top:2px solid">{_header(grid)}</thead>\n'
        f'<tbody style="border-bottom:2px solid">\n{body}\n</tbody>{_foot(grid)}</table></div>'
    )


def _block(block: Block) -> str:
    if isinstance(block, Heading):
        return f"<h2>{escape(block.text)}</h2>"
    if isinstance(block, Paragraph):
        return f"<p>{escape(block.text)}</p>"
    if isinstance(block, Picture):
        return (
            f'<img alt="{escape(block.description)}" width="{block.inches * _PIXELS_PER_INCH:.0f}" '
            f'src="data:image/png;base64,{base64.b64encode(block.png).decode()}">'
        )
    # Below the table, the notes are not in the way of a program that reads its figures.
    notes = "<br>".join(_safe(one_line(note)) for note in block.all_notes if note)
    table = as_html(replace(block, legend=(), notes=()))
    return f'{table}\n<p class="notes">{notes}</p>' if notes else table


def html_file(document: Document) -> bytes:
    heading = [f"<h1>{escape(one_line(document.title))}</h1>"] if document.title else []
    body = "\n".join([*heading, *map(_block, document.blocks)])
    return (
        '<!DOCTYPE html>\n<html lang="en">\n<head>\n<meta charset="utf-8">\n'
        '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
        f"<title>{escape(document.name)}</title>\n<style>{_PAGE_STYLE}</style>\n</head>\n"
        f"<body>\n{body}\n</body>\n</html>\n"
    ).encode()
