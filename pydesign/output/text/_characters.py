"""Users' text on its way to a page: what cannot be shown, and where it breaks."""

from __future__ import annotations

import re
import sys
from functools import lru_cache

import wcwidth

_BREAKS = re.compile(r"[\t\n\v\f\r\x85\u2028\u2029]+")
# A terminal obeys control characters, XML forbids them, and UTF-8 has no lone surrogates.
_UNPRINTABLE = re.compile(r"[\x00-\x1f\x7f-\x9f\ud800-\udfff\ufffe\uffff]")
_LONGEST_NAME = 20  # in characters
_IN_ASCII = {
    **dict.fromkeys("−–—", "-"),
    **dict.fromkeys("‘’′", "'"),
    **{"×": "x", "÷": "/", "…": "...", "≤": "<=", "≥": ">=", "±": "+/-", "†": "!", "·": "*"},
    **{"π": "pi", "χ": "chi", "²": "^2", "é": "e", "‡": "#", "∞": "inf"},
}


def one_line(text: object) -> str:
    """The text with a space for each line break, and control characters spelled out."""
    text = str(text)
    if text.isprintable():
        return text
    joined = _BREAKS.sub(" ", text)
    return _UNPRINTABLE.sub(lambda found: found[0].encode("unicode_escape").decode(), joined)


def printable(text: str) -> str:
    """The text, with stand-ins for the characters that standard output cannot encode."""
    if text.isascii():
        return text
    encoding = getattr(sys.stdout, "encoding", None)

    def stand_in(character: str) -> str:
        if can_encode(character):
            return character
        return _IN_ASCII.get(character) or character.encode("unicode_escape").decode()

    def can_encode(piece: str) -> bool:
        try:
            piece.encode(encoding if isinstance(encoding, str) else "utf-8")
        except (UnicodeError, LookupError):
            return False
        return True

    return text if can_encode(text) else "".join(map(stand_in, text))


@lru_cache(maxsize=256)  # this is slow, and result after result has the same notes
def _broken(text: str, most: int) -> tuple[str, ...]:
    return tuple(wcwidth.wrap(text, max(most, 1), break_on_hyphens=False) or [""])


def wrap(text: str, most: int) -> list[str]:
    """One or more lines of at most `most` columns, broken at spaces where there are any."""
    return [text] if wcwidth.width(text) <= most else list(_broken(text, most))


def repeats_title(head: str, title: str) -> bool:
    """Whether a head is a question's wording, rather than a short name, and the title has it."""
    is_wording = len(head.split()) > 2 or len(head) > _LONGEST_NAME or head.endswith("?")
    return is_wording and head in title
