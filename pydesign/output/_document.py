"""The parts of a document, which HTML, Word and Excel each write in their own way."""

from __future__ import annotations

import io
import re
from dataclasses import dataclass
from typing import TYPE_CHECKING, TypeAlias

from pydesign.output.tables._layout import Layout
from pydesign.output.text._characters import one_line

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_DOTS_PER_INCH = 200


@dataclass(frozen=True)
class Heading:
    text: str


@dataclass(frozen=True)
class Paragraph:
    text: str


@dataclass(frozen=True)
class Picture:
    png: bytes
    inches: float  # its width
    description: str

    @classmethod
    def of(cls, figure: Figure) -> Picture:
        image = io.BytesIO()
        figure.savefig(image, format="png", dpi=_DOTS_PER_INCH, bbox_inches="tight")
        titles = (ax.get_title(side) for ax in figure.axes for side in ("left", "center"))
        description = one_line(" ".join(filter(None, titles))) or "A figure"
        return cls(image.getvalue(), figure.get_figwidth(), description)


Block: TypeAlias = Heading | Paragraph | Picture | Layout


@dataclass(frozen=True)
class Document:
    title: str  # empty for a table by itself
    blocks: list[Block]

    @property
    def name(self) -> str:
        """What a window's title bar shows."""
        titles = (block.title for block in self.blocks if isinstance(block, Layout))
        return one_line(self.title or next(titles, "") or "Table")


@dataclass(frozen=True, eq=False)
class Methods:
    """What a report says of the sample behind a result. It holds words and no data."""

    sample: str  # results with the same one share a paragraph
    design: str
    variance: str
    sampled_rows: int
    rows: int | None  # that the result rests on
    weighting: Layout | None  # the weights at each step


def text_blocks(text: str) -> list[Block]:
    """Paragraphs, split at blank lines. A line that starts with "# " is a heading."""
    blocks: list[Block] = []
    for piece in re.split(r"\n\s*\n|^[ \t]*(#+ .*)$", text, flags=re.M):
        if piece and (piece := piece.strip()):
            heading = re.fullmatch(r"#+ (.*)", piece)
            joined = one_line(re.sub(r"\s*\n\s*", " ", piece))
            blocks.append(Heading(one_line(heading[1])) if heading else Paragraph(joined))
    return blocks
