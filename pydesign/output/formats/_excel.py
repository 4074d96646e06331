"""Excel, through openpyxl: a sheet for each table.

A cell holds the unrounded number, and a number format that shows it as the other formats do.
"""

from __future__ import annotations

import io
import re
from typing import Any
from zipfile import ZIP_DEFLATED, ZipFile

import numpy as np
from wcwidth import width

from pydesign._errors import SurveyError, import_extra
from pydesign.output._document import Document, Heading, Paragraph, Picture
from pydesign.output.formats._grid import Grid, Line, grid_of
from pydesign.output.formats._widths import fitted_widths
from pydesign.output.tables._layout import Layout
from pydesign.output.tables._measures import WIDENED
from pydesign.output.text._characters import one_line, wrap

_MOST_ROWS, _MOST_COLUMNS = 1_000_000, 16_384
_MOST_CHARACTERS, _WIDEST_COLUMN = 32_767, 255
_LINE_HEIGHT, _TALLEST_ROW = 15, 409  # in points
_LINES_IN_A_ROW = 20  # of the 27 that fit, since lines break short and letters vary in width
_PAGE_WIDTH, _PROSE_WIDTH, _LEAST_WIDTH = 130, 72, 60  # in characters
_PIXELS_PER_INCH = 96
_OPENS_AN_ESCAPE = re.compile(r"_(?=x[0-9A-Fa-f]{4}_)")  # Excel reads _x0020_ as a space
_FIGURE = re.compile(r"(?P<mark>[^\d-]*)-?(?P<whole>[\d,]+)(?P<decimals>\.\d+)?(?P<power>e.*)?")


def _number_format(text: str) -> str:
    """The format that shows a number as `text` does."""
    if text.endswith(WIDENED):
        sections = _number_format(text.removesuffix(WIDENED)).split(";")
        return ";".join(f'{section}"{WIDENED}"' for section in sections)
    figure = _FIGURE.fullmatch(text)
    if figure is None:
        return "General"
    decimals = re.sub(r"\d", "0", figure["decimals"] or "")
    if figure["power"]:
        return f"0{decimals}E+00"
    if figure["mark"] in ("<", ">"):
        return f'[{text}]"{text}";0{decimals}'
    mark = f'"{figure["mark"]}"' if figure["mark"] else ""
    return mark + ("#,##0" if "," in figure["whole"] else "0") + decimals


def _stored(text: str) -> str:
    stored = _OPENS_AN_ESCAPE.sub("_x005F_", text)
    if (length := len(stored.encode("utf-16-le")) // 2) > _MOST_CHARACTERS:
        raise SurveyError(
            f"The text that starts {text[:30]!r} has {length:,} characters, and a cell of Excel "
            f"holds {_MOST_CHARACTERS:,}. Shorten it, or save it as .docx or .html."
        )
    return stored


def _put_text(sheet: Any, row: int, column: int, text: str, **alignment: Any) -> Any:
    from openpyxl.styles import Alignment

    cell = sheet.cell(row, column)
    if text:
        cell.value = _stored(text)
        cell.data_type = "s"  # openpyxl would take "=1+1" for a formula, and "#N/A" for an error
        cell.quotePrefix = text.startswith(("=", "+", "-", "@"))  # and Excel, once it is edited
    cell.alignment = Alignment(**{"vertical": "top", "wrap_text": True} | alignment)
    return cell


def _make_room(sheet: Any, row: int, text: str, room: float, enlarged: float = 1) -> None:
    """Excel does not fit a row's height to merged cells."""
    height = min(enlarged * _LINE_HEIGHT * len(wrap(text, max(int(room), 1))), _TALLEST_ROW)
    sheet.row_dimensions[row].height = max(height, sheet.row_dimensions[row].height or 0)


def _put_prose(
    sheet: Any, first: int, text: str, widths: list[float], size: float = 11, **font: Any
) -> int:
    """Text too long for one row runs on over the next. Returns the last row that it takes."""
    from openpyxl.styles import Font

    room, enlarged = sum(widths) * 11 / size, max(size / 11, 1)
    pieces = wrap(text, int(min(room, _WIDEST_COLUMN) * _LINES_IN_A_ROW / enlarged))
    for row, piece in enumerate(pieces, first):
        _put_text(sheet, row, 1, piece).font = Font(name="Calibri", size=size, **font)
        if len(widths) > 1:
            sheet.merge_cells(start_row=row, start_column=1, end_row=row, end_column=len(widths))
        _make_room(sheet, row, piece, room, enlarged)
    return row


def _rule(sheet: Any, row: int, first: int, last: int, side: str) -> None:
    from openpyxl.styles import Border, Side

    for column in range(first, last + 1):
        cell = sheet.cell(row, column)
        sides = {"top": cell.border.top, "bottom": cell.border.bottom, side: Side("thin")}
        cell.border = Border(**sides)


def _put_header(sheet: Any, top: int, grid: Grid, widths: list[float]) -> int:
    """Returns the row of the lowest heads."""
    from openpyxl.styles import Font

    bold = Font(name="Calibri", size=11, bold=True)
    for row, level in enumerate(grid.spanners, top):
        for text, first, size in (span for span in level if span.text):
            cell = _put_text(sheet, row, first + 1, text, horizontal="center", vertical="bottom")
            cell.font = bold
            if size > 1:
                sheet.merge_cells(None, row, first + 1, row, first + size)
            _make_room(sheet, row, text, sum(widths[first : first + size]))
            _rule(sheet, row, first + 1, first + size, "bottom")
    row = top + len(grid.spanners)
    for column, (text, left) in enumerate(zip(grid.heads, grid.flush_left, strict=True), 1):
        side = "left" if left else "right"
        _put_text(sheet, row, column, text, horizontal=side, vertical="bottom").font = bold
    _rule(sheet, top, 1, len(widths), "top")
    _rule(sheet, row, 1, len(widths), "bottom")
    return row


def _put_line(sheet: Any, row: int, line: Line, layout: Layout, grid: Grid) -> None:
    from openpyxl.styles import Alignment, Font

    values = [np.nan] * grid.stub_size
    values += [np.nan if line.row is None else c.fields[0].values[line.row] for c in layout.columns]
    for k, (text, value) in enumerate(zip(line.cells, values, strict=True)):
        if np.isfinite(value):
            cell = sheet.cell(row, k + 1, float(value))
            cell.number_format, cell.alignment = _number_format(text), Alignment(vertical="top")
        elif text:
            side, indent = "left" if grid.flush_left[k] else "right", 0 if k else line.indent
            wraps = k > 0 or line.span == 1
            _put_text(sheet, row, k + 1, text, horizontal=side, indent=indent, wrap_text=wraps)
    if line.is_heading:
        sheet.cell(row, 1).font = Font(name="Calibri", size=11, bold=True)


def _prepare(sheet: Any, widths: list[float]) -> None:
    from openpyxl.utils import get_column_letter

    for column, room in enumerate(widths, 1):
        sheet.column_dimensions[get_column_letter(column)].width = room
    sheet.sheet_view.showGridLines = False
    sheet.sheet_properties.pageSetUpPr.fitToPage = True
    sheet.page_setup.fitToHeight = 0
    sheet.page_setup.orientation = "landscape" if sum(widths) > 100 else "portrait"


def _column_widths(grid: Grid) -> list[float]:
    """A column of very long text is widened, since its rows cannot be made taller."""
    widths = [room + 3 for room in fitted_widths(grid, _PAGE_WIDTH)]
    stretch = max(1, _LEAST_WIDTH / sum(widths))
    return [
        min(max(stretch * room, longest / _LINES_IN_A_ROW), _WIDEST_COLUMN)
        for room, longest in zip(widths, grid.widths(width, spanning=True), strict=True)
    ]


def _put_table(sheet: Any, layout: Layout) -> None:
    layout = layout.unjoined()
    if len(layout.rows) > _MOST_ROWS or len(layout.stub) + len(layout.columns) > _MOST_COLUMNS:
        raise SurveyError(
            f"A sheet is limited to {_MOST_ROWS:,} rows and {_MOST_COLUMNS:,} columns. Save the "
            "table as .csv."
        )
    grid = grid_of(layout)
    widths = _column_widths(grid)
    _prepare(sheet, widths)
    top = 1 + (_put_prose(sheet, 1, grid.title, widths, bold=True, size=12) if grid.title else 0)
    row = _put_header(sheet, top, grid, widths)
    sheet.freeze_panes, sheet.print_title_rows = f"A{row + 1}", f"{top}:{row}"
    for line in grid.lines:
        row += 1
        _put_line(sheet, row, line, layout, grid)
    _rule(sheet, row, 1, len(widths), "bottom")
    for note in grid.notes:
        row = _put_prose(sheet, row + 1, note, widths, size=9)


def _put_picture(sheet: Any, picture: Picture) -> None:
    from openpyxl.drawing.image import Image

    image = Image(io.BytesIO(picture.png))
    scale = picture.inches * _PIXELS_PER_INCH / image.width
    image.width, image.height = scale * image.width, scale * image.height
    sheet.add_image(image, "A1")
    _prepare(sheet, [])


def _put_report(book: Any, document: Document) -> None:
    """The first sheet has the text, with a link to each table and figure in its place."""
    from openpyxl.worksheet.hyperlink import Hyperlink

    front, widths = book.active, [float(_PROSE_WIDTH)]
    front.title = "Report"
    _prepare(front, widths)
    row = _put_prose(front, 1, one_line(document.title), widths, bold=True, size=16)
    tables = figures = 0
    for block in document.blocks:
        row += 2 if isinstance(block, Heading) else 1
        if isinstance(block, Heading):
            row = _put_prose(front, row, block.text, widths, bold=True, size=13)
            continue
        if isinstance(block, Paragraph):
            row = _put_prose(front, row, block.text, widths)
            continue
        if isinstance(block, Layout):
            tables += 1
            sheet = book.create_sheet(f"Table {tables}")
            _put_table(sheet, block)
            text = one_line(block.title) or sheet.title
        else:
            figures += 1
            sheet = book.create_sheet(f"Figure {figures}")
            _put_picture(sheet, block)
            text = f"{sheet.title}. {block.description}"
        link = front.cell(row, 1)
        link.hyperlink = Hyperlink(link.coordinate, location=f"'{sheet.title}'!A1")
        row = _put_prose(front, row, text, widths, color="0563C1", underline="single")


def _zipped(book: Any) -> bytes:
    """The workbook's bytes, made in memory.

    This needs a private module of openpyxl. Every public way to save passes each sheet through a
    temporary file, which a full disk cuts short in silence.
    """
    from openpyxl.drawing.spreadsheet_drawing import SpreadsheetDrawing
    from openpyxl.worksheet._writer import WorksheetWriter
    from openpyxl.writer.excel import ExcelWriter

    content = io.BytesIO()
    archive = ZipFile(content, "w", ZIP_DEFLATED)

    class InMemory(ExcelWriter):
        def write_worksheet(self, sheet: Any) -> None:
            sheet._drawing = SpreadsheetDrawing()
            sheet._drawing.images = sheet._images
            writer = WorksheetWriter(sheet, io.BytesIO())
            writer.write()
            sheet._rels = writer._rels
            archive.writestr(sheet.path[1:], writer.read())
            self.manifest.append(sheet)

    InMemory(book, archive).save()
    return content.getvalue()


def excel_file(document: Document) -> bytes:
    book = import_extra("openpyxl", "office").Workbook()
    book.properties.title, book.properties.creator = document.name[:255], None
    only = document.blocks[0] if len(document.blocks) == 1 and not document.title else None
    if isinstance(only, Layout):
        book.active.title = "Table"
        _put_table(book.active, only)
    else:
        _put_report(book, document)
    return _zipped(book)
