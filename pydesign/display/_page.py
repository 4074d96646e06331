"""One self-contained HTML page."""

from __future__ import annotations

import base64
import io
import re
from html import escape
from typing import Any

_STYLE = """
body{font:16px/1.55 system-ui,-apple-system,"Segoe UI",sans-serif;color:#1c2329;background:#fff;
max-width:52rem;margin:2.5rem auto;padding:0 1.2rem;overflow-wrap:break-word}
h1{font-size:1.9rem;line-height:1.2;border-bottom:3px solid #0072B2;padding-bottom:.5rem}
h2{font-size:1.25rem;margin-top:2rem}
.pydesign{margin:1.5rem 0;overflow-x:auto;break-inside:avoid}
table{border-collapse:collapse;border-top:2px solid;border-bottom:2px solid;font-size:.93rem}
th,td{padding:.25rem .8rem}
thead th{border-bottom:1px solid}
tbody th{font-weight:500}
tbody tr:nth-child(even){background:#f3f6f8}
.notes{margin:.4rem 0}
img{display:block;max-width:100%;margin:1.5rem 0}
pre{white-space:pre-wrap}
"""


def text_html(text: str) -> str:
    """Paragraphs, split at blank lines. A line that starts with "# " is a heading."""
    pieces = []
    for block in re.split(r"\n\s*\n|^\s*(#+ .*)$", text, flags=re.M):
        if block and (block := block.strip()):
            heading = re.fullmatch(r"#+ (.*)", block)
            pieces.append(
                f"<h2>{escape(heading[1])}</h2>" if heading else f"<p>{escape(block)}</p>"
            )
    return "\n".join(pieces)


def figure_html(figure: Any) -> str:
    image = io.BytesIO()
    figure.savefig(image, format="png", dpi=160, bbox_inches="tight")
    titles = (ax.get_title(side) for ax in figure.axes for side in ("left", "center"))
    return (
        f'<img alt="{escape(" ".join(filter(None, titles)) or "A figure")}" '
        f'width="{figure.get_figwidth() * 96:.0f}" '
        f'src="data:image/png;base64,{base64.b64encode(image.getvalue()).decode()}">'
    )


def page(title: str, pieces: list[str]) -> str:
    body = "\n".join(pieces)
    return (
        '<!DOCTYPE html>\n<html lang="en">\n<head>\n<meta charset="utf-8">\n'
        '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
        f"<title>{escape(title)}</title>\n<style>{_STYLE}</style>\n</head>\n"
        f"<body>\n<h1>{escape(title)}</h1>\n{body}\n</body>\n</html>\n"
    )
