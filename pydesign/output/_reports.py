"""Making one document of several results: numbered tables, notes said once, and the methods."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

from pydesign._errors import plural
from pydesign.output._document import Block, Heading, Methods, Paragraph
from pydesign.output.tables._layout import Layout

_OWN_NUMBER = re.compile(r"Table ([A-Z]?[\d.]*\d[a-z]?)\b")


class Item(NamedTuple):
    """A part of a report, with the descriptions of the samples behind it."""

    block: Block
    methods: Sequence[Methods] = ()


def _tables_words(numbers: Sequence[str]) -> str:
    *others, last = numbers
    return f"Tables {', '.join(others)} and {last}" if others else f"Table {last}"


class _Numbering:
    """Gives each table the next number that is free, unless its title has one already."""

    def __init__(self, tables: Sequence[Layout]) -> None:
        own = (_OWN_NUMBER.match(table.title) for table in tables)
        self._taken, self._last = {found[1] for found in own if found}, 0

    def numbered(self, table: Layout) -> tuple[str, Layout]:
        if own := _OWN_NUMBER.match(table.title):
            self._last = int(own[1]) if own[1].isdigit() else self._last
            return own[1], table
        self._last += 1
        while str(self._last) in self._taken:
            self._last += 1
        self._taken.add(str(self._last))
        title = f"Table {self._last}" + f". {table.title}" * bool(table.title)
        return str(self._last), replace(table, title=title)


def _rows_sentence(uses: Sequence[Methods]) -> str:
    counts = sorted({use.rows for use in uses if use.rows is not None})
    if not counts:
        return ""
    if counts == [uses[0].sampled_rows]:
        return "The analyses use every observation."
    used = f"{counts[0]:,}" + f" to {counts[-1]:,}" * (len(counts) > 1)
    return (
        f"The analyses use {used} of the observations; the others stay in the design, so that the "
        "standard errors are those of a subpopulation."
    )


def _variance_sentences(uses: Sequence[tuple[str, Methods]]) -> Iterator[str]:
    """How variances were found. If one sample had several formulas, each names its tables."""
    tables: dict[str, list[str]] = {}
    for number, use in uses:
        tables.setdefault(use.variance, []).append(number)
    for words, numbers in tables.items():
        where = _tables_words(list(dict.fromkeys(numbers)))
        yield words if len(tables) == 1 else f"In {where}, {words[0].lower()}{words[1:]}"


def _methods_blocks(uses: list[tuple[str, Methods]], numbering: _Numbering) -> Iterator[Block]:
    by_sample: dict[str, list[tuple[str, Methods]]] = {}
    for number, use in uses:
        by_sample.setdefault(use.sample, []).append((number, use))
    for own in by_sample.values():
        numbers = list(dict.fromkeys(number for number, _ in own))
        methods = [use for _, use in own]
        subject = "The sample" + f" behind {_tables_words(numbers)}" * (len(by_sample) > 1)
        sentences = [f"{subject} has {plural(methods[0].sampled_rows, 'observation')}."]
        sentences += [methods[0].design, _rows_sentence(methods), *_variance_sentences(own)]
        weighting: list[Block] = []
        if methods[0].weighting is not None:
            number, table = numbering.numbered(methods[0].weighting)
            sentences.append(f"Table {number} shows the weights at each step.")
            weighting.append(table)
        yield from (Paragraph(" ".join(filter(None, sentences))), *weighting)


def _repeated_notes(tables: Sequence[tuple[str, Layout]]) -> dict[str, list[str]]:
    """The notes that several tables have, with those tables' numbers."""
    numbers: dict[str, list[str]] = {}
    for number, table in tables:
        for note in dict.fromkeys(filter(None, table.notes)):
            numbers.setdefault(note, []).append(number)
    return {note: where for note, where in numbers.items() if len(where) > 1}


def _notes_blocks(repeated: dict[str, list[str]]) -> Iterator[Block]:
    together: dict[str, list[str]] = {}
    for note, numbers in repeated.items():
        together.setdefault(_tables_words(numbers), []).append(note)
    for tables, notes in together.items():
        yield Paragraph(f"For {tables}: {' '.join(notes)}")


def composed(items: Sequence[Item]) -> list[Block]:
    """The report's blocks: the items, then the notes that tables share, then the methods."""
    blocks = [item.block for item in items]
    numbering = _Numbering([block for block in blocks if isinstance(block, Layout)])
    tables = {k: numbering.numbered(b) for k, b in enumerate(blocks) if isinstance(b, Layout)}
    repeated = _repeated_notes(list(tables.values()))
    for place, (_, table) in tables.items():
        blocks[place] = replace(table, notes=tuple(n for n in table.notes if n not in repeated))
    if repeated:
        blocks += [Heading("Notes to the tables"), *_notes_blocks(repeated)]
    uses = [(number, use) for place, (number, _) in tables.items() for use in items[place].methods]
    if uses:
        blocks += [Heading("Methods"), *_methods_blocks(uses, numbering)]
    return blocks
