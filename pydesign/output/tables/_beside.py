"""Several tables as one: side by side with their rows matched, or stacked with their columns."""

from __future__ import annotations

from collections import Counter
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple, TypeVar

import numpy as np
import pandas as pd

from pydesign._errors import SurveyError, format_labels, warn
from pydesign.output.tables._layout import Column, Field, Layout, Row

_Key = TypeVar("_Key", bound=Hashable)

# ----- side by side


class _Identity(NamedTuple):
    """What a row is matched by, from one table to another."""

    row: Row
    code: Hashable  # only where the words are not enough
    repeat: int  # how many rows of its table were the same


def _variables(table: Layout) -> list[Hashable]:
    """The code of each row's variable, if the table has variables down its side."""
    names = [name for name in ("variable", "term") if list(table.index.names).count(name) == 1]
    return list(table.index.get_level_values(names[0])) if names else [None] * len(table.rows)


def _rows_with_subjects(tables: Sequence[Layout]) -> list[Sequence[Row]]:
    """Each table's rows, marked with their variables.

    Tables of one variable each are left unmarked, so that their rows match whatever it is called.
    """
    variables = [_variables(table) for table in tables]
    if all(len(set(own)) == 1 for own in variables):
        return [table.rows for table in tables]
    return [
        [
            row._replace(subject=row.subject or name)
            for row, name in zip(table.rows, own, strict=True)
        ]
        for table, own in zip(tables, variables, strict=True)
    ]


def _identities(tables: Sequence[Layout]) -> list[list[_Identity]]:
    """Each row's identity. Samples may differ in their codes, which count only if labels repeat."""
    rows = _rows_with_subjects(tables)
    unclear = {row for own in rows for row, count in Counter(own).items() if count > 1}
    found: list[list[_Identity]] = []
    for table, own in zip(tables, rows, strict=True):
        seen: Counter[tuple[Row, Hashable]] = Counter()
        found.append([])
        for row, code in zip(own, table.index, strict=True):
            key = row, code if row in unclear else None
            found[-1].append(_Identity(*key, seen[key]))
            seen[key] += 1
    return found


def _interleaved(lists: Sequence[Sequence[_Key]]) -> list[_Key]:
    """Every item once. A new one goes before the next one of its list that is already placed."""
    merged: list[_Key] = []
    for identities in lists:
        placed = set(merged)
        waiting: list[_Key] = []
        before: dict[_Key, list[_Key]] = {}
        for identity in identities:
            if identity in placed:
                before[identity], waiting = waiting, []
            else:
                waiting.append(identity)
        merged = [new for old in merged for new in (*before.get(old, ()), old)] + waiting
    return merged


def _merged(lists: list[list[_Identity]]) -> list[_Identity]:
    """Every row once. The rows of one group, or of one outer label, stay together."""
    merged = _interleaved(lists)
    first: dict[tuple[object, ...], int] = {}
    ranks = {}
    for place, identity in enumerate(merged):
        row = identity.row
        outer = row.labels[0] if len(row.labels) > 1 else identity
        path = (row.section, (row.group, row.subject) if row.group else outer, *row.labels[:-1])
        ranks[identity] = [first.setdefault(path[: k + 1], place) for k in range(len(path))]
    return sorted(merged, key=lambda identity: (ranks[identity], not identity.row.is_heading))


def _stub(tables: Sequence[Layout]) -> tuple[str, ...]:
    stubs = list(dict.fromkeys(table.stub for table in tables))
    described = format_labels([" and ".join(stub) for stub in stubs])
    if len({len(stub) for stub in stubs}) > 1:
        raise SurveyError(
            f"These tables have different kinds of row ({described}), so they cannot stand side by "
            "side. Use the same by= in each, or move a level across with table(columns=)."
        )
    heads = [list(dict.fromkeys(filter(None, level))) for level in zip(*stubs, strict=True)]
    if any(len(names) > 1 for names in heads):
        warn(
            f"The tables' rows are of different things ({described}), and are matched by their "
            "labels alone. If they are the same thing, give them one name with svy.label."
        )
    return tuple(" / ".join(names) for names in heads)


def said_once(notes: Mapping[str, Sequence[str]]) -> tuple[str, ...]:
    """Each note once. One that does not hold for every table names those that it is about."""
    owners: dict[str, list[str]] = {}
    for name, own in notes.items():
        for note in dict.fromkeys(own):
            owners.setdefault(note, []).append(name)
    together: dict[str, list[str]] = {}
    for note, who in owners.items():
        if len(who) < len(notes):
            together.setdefault(", ".join(who), []).append(note)
    particular = (f"{names}: {' '.join(own)}" for names, own in together.items())
    return (*particular, *(note for note, who in owners.items() if len(who) == len(notes)))


def _with_words_of(tables: Mapping[Hashable, Layout], joined: Layout, title: str | None) -> Layout:
    """The joined table with their notes, and with their title if they all have the same."""
    if title is None:
        titles = {table.title for table in tables.values()}
        title = titles.pop() if len(titles) == 1 else ""
    legend = said_once({str(name): table.legend for name, table in tables.items()})
    notes = said_once({str(name): table.notes for name, table in tables.items()})
    return replace(joined, title=title, legend=legend, notes=notes)


def side_by_side(
    tables: Mapping[Hashable, Layout],
    title: str | None,
    heads: Mapping[Hashable, tuple[str, ...]] | None = None,
) -> Layout:
    """One table of them all. `heads` go above each one's columns, in place of its name."""
    stub = _stub(list(tables.values()))
    identities = dict(zip(tables, _identities(list(tables.values())), strict=True))
    rows = _merged(list(identities.values()))
    columns = []
    codes: dict[_Identity, Hashable] = {}
    for name, table in tables.items():
        place = {identity: k for k, identity in enumerate(identities[name])}
        places = [place.get(identity, -1) for identity in rows]
        above = (str(name),) if heads is None else heads[name]
        columns += [column.take(places).under(above, (name,)) for column in table.columns]
        codes = dict(zip(identities[name], table.index, strict=True)) | codes
    index = pd.Index([codes[identity] for identity in rows])
    first = next(iter(tables.values()))
    if index.nlevels == first.index.nlevels:
        index = index.set_names(first.index.names)
    layout = Layout("", stub, [identity.row for identity in rows], index, columns)
    return _with_words_of(tables, layout, title)


# ----- one below another


def _by_label(table: Layout) -> dict[Hashable, Column]:
    """The table's columns, by all that their heads say and by how many before said the same."""
    seen: Counter[Hashable] = Counter()
    found: dict[Hashable, Column] = {}
    for column in table.columns:
        measures = tuple(field.name for field in column.fields)
        label = column.plain_spanners or column.spanners, column.head, measures
        found[label, seen[label]] = column
        seen[label] += 1
    return found


def _joined_fields(fields: Sequence[Field]) -> Field:
    texts = [text for field in fields for text in field.texts]
    return replace(fields[0], values=np.concatenate([f.values for f in fields]), texts=texts)


def _joined_column(parts: Sequence[Column | None], sizes: Sequence[int]) -> Column:
    """One column of those of several tables, with blanks for a table that has none."""
    given = [part for part in parts if part is not None]
    first, flag = given[0], next((part.flags for part in given if part.flags), None)
    sized = [(part or first.take([-1] * n), n) for part, n in zip(parts, sizes, strict=True)]
    fields = zip(*(part.fields for part, _ in sized), strict=True)
    counts_differ = any(part.spanners != first.spanners for part, _ in sized)
    return replace(
        first,
        fields=tuple(map(_joined_fields, fields)),
        flags=flag and _joined_fields([part.flags or flag.take([-1] * n) for part, n in sized]),
        row_templates=[t for part, n in sized for t in part.row_templates or [part.template] * n],
        spanners=first.plain_spanners if counts_differ else first.spanners,
    )


def _padded(labels: Sequence[_Key], size: int) -> tuple[_Key | str, ...]:
    return (*labels, *[""] * (size - len(labels)))


def _stacked_index(tables: Mapping[Hashable, Layout]) -> pd.MultiIndex:
    """The tables' names, and then their own levels, which keep the names that all agree on."""
    depth = max(table.index.nlevels for table in tables.values())
    keys = [
        (name, *_padded(key if table.index.nlevels > 1 else (key,), depth))
        for name, table in tables.items()
        for key in table.index
    ]
    names = zip(*(_padded(table.index.names, depth) for table in tables.values()), strict=True)
    agreed = [level[0] if len(set(level)) == 1 else None for level in names]
    return pd.MultiIndex.from_tuples(keys, names=[None, *agreed])


def one_below_another(tables: Mapping[Hashable, Layout], title: str | None) -> Layout:
    """One table of them all, each under its name."""
    depth = max(len(table.stub) for table in tables.values())
    has_groups = any(row.group for table in tables.values() for row in table.rows)
    rows = []
    for name, table in tables.items():
        for row in table.rows:
            heading = ": ".join(filter(None, (str(name), row.section)))
            placed = row._replace(section=heading) if has_groups else row._replace(group=heading)
            rows.append(placed._replace(labels=_padded(row.labels, depth)))
    labelled, sizes = list(map(_by_label, tables.values())), [len(t.rows) for t in tables.values()]
    columns = [
        _joined_column([own.get(label) for own in labelled], sizes)
        for label in _interleaved([list(own) for own in labelled])
    ]
    heads = zip(*(_padded(table.stub, depth) for table in tables.values()), strict=True)
    stub = tuple(level[0] if len(set(level)) == 1 else "" for level in heads)
    return _with_words_of(tables, Layout("", stub, rows, _stacked_index(tables), columns), title)
