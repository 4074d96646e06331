"""Choosing a format by a file's suffix, and writing the file whole or not at all."""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path

from pydesign._errors import SurveyError
from pydesign._files import as_path, replacing
from pydesign._types import FilePath
from pydesign.output._document import Document
from pydesign.output.formats._csv import csv_file
from pydesign.output.formats._excel import excel_file
from pydesign.output.formats._html import html_file
from pydesign.output.formats._latex import as_latex
from pydesign.output.formats._markdown import as_markdown
from pydesign.output.formats._word import word_file
from pydesign.output.tables._layout import Layout

_TABLES: dict[str, Callable[[Layout], bytes]] = {
    ".docx": lambda table: word_file(Document("", [table])),
    ".xlsx": lambda table: excel_file(Document("", [table])),
    ".tex": lambda table: as_latex(table).encode(),
    ".md": lambda table: as_markdown(table).encode(),
    ".html": lambda table: html_file(Document("", [table])),
    ".csv": csv_file,
}
_DOCUMENTS = {".html": html_file, ".docx": word_file, ".xlsx": excel_file}
# A report under any other name is HTML, but these names promise something else.
_OTHER_FORMATS = (
    ".pdf .ps .doc .docm .dotx .rtf .odt .pages .epub .xls .xlsm .xlsb .ods .numbers .csv .tsv "
    ".ppt .pptx .odp .key .tex .latex .md .markdown .qmd .rmd .rst .typ .txt .ipynb .json .xml "
    ".parquet .png .jpg .jpeg .svg"
)


def _suffix(path: Path) -> str:
    suffix = path.suffix.lower()
    return ".html" if suffix == ".htm" else suffix


def _write(path: Path, content: bytes) -> Path:
    with replacing(path) as file:
        file.write(content)
    return path


def save_table(table: Layout, path: FilePath) -> Path:
    target = as_path(path)
    if _suffix(target) not in _TABLES:
        raise SurveyError(
            f"The format of {target.name!r} is not known from its suffix. End the name in one of "
            f"{', '.join(_TABLES)}."
        )
    return _write(target, _TABLES[_suffix(target)](table))


def report_path(path: FilePath) -> Path:
    target = as_path(path)
    if _suffix(target) in _OTHER_FORMATS.split():
        raise SurveyError(
            f"A report cannot be written as {target.suffix}. End the name in one of "
            f"{', '.join(_DOCUMENTS)}; Word or a browser can then print it to PDF."
        )
    return target


def save_report(document: Document, target: Path) -> Path:
    return _write(target, _DOCUMENTS.get(_suffix(target), html_file)(document))
