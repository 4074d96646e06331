"""Word, through python-docx: three rules, heads that repeat on each page, and real captions."""

from __future__ import annotations

import io
import re
from datetime import UTC, datetime
from typing import Any, NamedTuple

from pydesign._errors import SurveyError, import_extra
from pydesign.output._document import Document, Heading, Paragraph, Picture
from pydesign.output.formats._grid import Grid, Line, grid_of
from pydesign.output.formats._widths import fitted_widths, least_widths
from pydesign.output.tables._layout import Layout
from pydesign.output.text._characters import one_line

_MOST_COLUMNS = 63  # Word's own limit
_MOST_KEPT_TOGETHER = 35
# Lengths are in points. The text fits both A4 and US Letter.
_POINT = 12_700
_MARGIN, _UPRIGHT, _SIDEWAYS, _TALLEST_PICTURE = 72, 451, 648, 600
_PADDING, _INDENT = 7, 10
# A digit's width, as a share of the size of the type: Times' 0.5, and some to spare. Times is the
# font, since every system has one of the same widths, and a figure must not break in two.
_DIGIT = 0.55
_SIZES, _LEAST_UPRIGHT_SIZE = (10, 9, 8, 7, 6), 8


def _element(parent: Any, tag: str, **attributes: object) -> Any:
    """Add to the XML what python-docx has no property for."""
    from docx.oxml import OxmlElement
    from docx.oxml.ns import qn

    child = OxmlElement(f"w:{tag}")
    for name, value in attributes.items():
        child.set(qn(f"w:{name}"), str(value))
    parent.append(child)
    return child


def _new_file(name: str) -> Any:
    file = import_extra("docx", "office", "python-docx").Document()
    from docx.enum.style import WD_STYLE_TYPE
    from docx.shared import RGBColor

    facts, now = file.core_properties, datetime.now(UTC)
    facts.title, facts.author, facts.comments = name[:255], "", ""
    facts.created = facts.modified = now
    file.sections[0].left_margin = file.sections[0].right_margin = _MARGIN * _POINT
    file.styles["Normal"].font.name = "Times New Roman"
    for style, size, before, after in (
        ("Caption", 10.5, 12, 4),
        ("Table Text", 10, 1.5, 1.5),
        ("Table Note", 8.5, 2, 0),
    ):
        if style not in file.styles:
            added = file.styles.add_style(style, WD_STYLE_TYPE.PARAGRAPH)
            added.base_style = file.styles["Normal"]
        file.styles[style].font.size = int(size * _POINT)
        spacing = file.styles[style].paragraph_format
        spacing.space_before, spacing.space_after = int(before * _POINT), int(after * _POINT)
        spacing.line_spacing = 1
    for style in ("Title", "Heading 1", "Caption"):
        file.styles[style].font.color.rgb = RGBColor(0, 0, 0)
    file.styles["Caption"].paragraph_format.keep_with_next = True
    return file


class _MeasuredGrid(NamedTuple):
    grid: Grid
    digits: float  # the least width of all its columns

    @classmethod
    def of(cls, layout: Layout) -> _MeasuredGrid:
        grid = grid_of(layout)
        return cls(grid, sum(least_widths(grid)))

    def fits(self, room: float, size: int) -> bool:
        """Whether it fits in `room` points, in type of this size."""
        return self.digits * _DIGIT * size + _PADDING * len(self.grid.heads) <= room


def _turn_page(file: Any, sideways: bool, is_empty: bool) -> None:
    from docx.enum.section import WD_ORIENT

    orientation = WD_ORIENT.LANDSCAPE if sideways else WD_ORIENT.PORTRAIT
    if file.sections[-1].orientation != orientation:
        section = file.sections[-1] if is_empty else file.add_section()
        section.orientation = orientation
        section.page_width, section.page_height = section.page_height, section.page_width


class _TableWriter:
    def __init__(self, file: Any, measured: _MeasuredGrid, room: float) -> None:
        self.grid = grid = measured.grid
        self.size = next((size for size in _SIZES if measured.fits(room, size)), _SIZES[-1])
        character = _DIGIT * self.size
        widths = fitted_widths(grid, (room - _PADDING * len(grid.heads)) / character)
        self.table = file.add_table(0, len(widths))
        self.table.autofit = False
        margins = _element(self.table._tbl.tblPr, "tblCellMar")
        for side in ("left", "right"):
            _element(margins, side, w=10 * _PADDING, type="dxa")  # in twentieths of a point
        # Word insists on the order of a table's properties.
        self.table._tbl.tblPr.xpath("w:tblLook")[0].addprevious(margins)
        points = [width * character + _PADDING for width in widths]
        stretch = max(1, 0.6 * room / sum(points))  # so that the caption does not dwarf it
        for column, width in zip(self.table.columns, points, strict=True):
            column.width = int(stretch * width * _POINT)
        self.style = file.styles["Table Text"].style_id

    def _new_row(self, is_header: bool = False) -> list[Any]:
        row = self.table.add_row()
        properties = row._tr.get_or_add_trPr()
        _element(properties, "cantSplit")
        if is_header:
            _element(properties, "tblHeader")
        return list(row.cells)

    def _write(self, cell: Any, text: str, side: str, bold: bool, keep: bool) -> Any:
        from docx.enum.text import WD_ALIGN_PARAGRAPH

        paragraph = cell.paragraphs[0]
        paragraph._p.style = self.style  # by name, each cell would search all the styles
        paragraph.alignment = getattr(WD_ALIGN_PARAGRAPH, side)
        if keep:
            paragraph.paragraph_format.keep_with_next = True
        run = paragraph.add_run(text)
        if bold:
            run.bold = True
        if self.size != _SIZES[0]:
            run.font.size = self.size * _POINT
        return paragraph

    @staticmethod
    def _rule(cell: Any, **eighths_of_a_point: int) -> None:
        borders = _element(cell._tc.get_or_add_tcPr(), "tcBorders")
        for side, size in eighths_of_a_point.items():
            _element(borders, side, val="single" if size else "nil", sz=size, color="000000")

    def _head(self, cell: Any, text: str, side: str, **rules: int) -> Any:
        self._rule(cell, **rules)
        _element(cell._tc.get_or_add_tcPr(), "vAlign", val="bottom")
        return self._write(cell, text, side, bold=True, keep=True)

    def header(self) -> None:
        top = 8
        for level in self.grid.spanners:
            cells = self._new_row(is_header=True)
            for text, first, size in level:
                cell = cells[first].merge(cells[first + size - 1]) if size > 1 else cells[first]
                paragraph = self._head(cell, text, "CENTER", top=top)
                if text:
                    _underline(paragraph)
            top = 0
        cells = self._new_row(is_header=True)
        for cell, text, left in zip(cells, self.grid.heads, self.grid.flush_left, strict=True):
            self._head(cell, text, "LEFT" if left else "RIGHT", top=top, bottom=4)

    def line(self, line: Line, is_last: bool) -> None:
        cells = self._new_row()
        if line.span > 1:
            cells[0] = cells[0].merge(cells[line.span - 1])
        keep = is_last or line.span > 1 or len(self.grid.lines) <= _MOST_KEPT_TOGETHER
        for k in (0, *range(line.span, len(cells))):
            left, bold = self.grid.flush_left[k], line.is_heading and k == 0
            text = line.cells[k] if left else re.sub(r"(?<!e)-(?=\d)", "−", line.cells[k])
            paragraph = self._write(cells[k], text, "LEFT" if left else "RIGHT", bold, keep)
            if line.indent and k == 0:
                paragraph.paragraph_format.left_indent = line.indent * _INDENT * _POINT
            if line.opens_block:
                paragraph.paragraph_format.space_before = 6 * _POINT
            if is_last:
                self._rule(cells[k], bottom=8)


def _underline(paragraph: Any) -> None:
    """A paragraph's rule stops at the cell's padding, which leaves a gap between two spanners."""
    properties = paragraph._p.get_or_add_pPr()
    borders = _element(properties, "pBdr")
    _element(borders, "bottom", val="single", sz=4, space=2, color="000000")
    properties.jc.addprevious(borders)  # Word insists on the order


def _add_table(file: Any, measured: _MeasuredGrid, room: float) -> None:
    grid = measured.grid
    if len(grid.heads) > _MOST_COLUMNS:
        raise SurveyError(
            f"The table has {len(grid.heads)} columns, and Word allows {_MOST_COLUMNS}. Move fewer "
            "levels across, or save it as .xlsx."
        )
    if grid.title:
        file.add_paragraph(grid.title, "Caption")
    writer = _TableWriter(file, measured, room)
    writer.header()
    for number, line in enumerate(grid.lines, 1):
        writer.line(line, is_last=number == len(grid.lines))
    # Without a paragraph between them, Word would join this table to the next.
    notes = [file.add_paragraph(note, "Table Note") for note in grid.notes or [""]]
    for note in notes[:-1]:
        note.paragraph_format.keep_with_next = True
    notes[-1].paragraph_format.space_after = 12 * _POINT


def _add_picture(file: Any, picture: Picture) -> None:
    shape = file.add_picture(io.BytesIO(picture.png))
    scale = min(1, _UPRIGHT * _POINT / shape.width, _TALLEST_PICTURE * _POINT / shape.height)
    shape.width, shape.height = int(scale * shape.width), int(scale * shape.height)
    shape._inline.docPr.set("descr", picture.description)


def _add(file: Any, block: Heading | Paragraph | Picture | _MeasuredGrid, room: float) -> None:
    if isinstance(block, _MeasuredGrid):
        _add_table(file, block, room)
    elif isinstance(block, Heading):
        file.add_heading(block.text, 1)
    elif isinstance(block, Paragraph):
        file.add_paragraph(block.text)
    else:
        _add_picture(file, block)


def word_file(document: Document) -> bytes:
    file = _new_file(document.name)
    if document.title:
        file.add_heading(one_line(document.title), 0)
    blocks = [_MeasuredGrid.of(b) if isinstance(b, Layout) else b for b in document.blocks]
    sideways = [
        isinstance(block, _MeasuredGrid) and not block.fits(_UPRIGHT, _LEAST_UPRIGHT_SIZE)
        for block in (*blocks, None)
    ]
    for place, block in enumerate(blocks):
        turned = sideways[place + isinstance(block, Heading)]  # a heading stays with what follows
        _turn_page(file, turned, is_empty=place == 0)
        _add(file, block, _SIDEWAYS if turned else _UPRIGHT)
    content = io.BytesIO()
    file.save(content)
    return content.getvalue()
