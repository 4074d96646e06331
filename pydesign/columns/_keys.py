"""Labels as integer codes."""

from __future__ import annotations

import unicodedata
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pydesign._arrays import Ints, first_members, renumber
from pydesign._errors import SurveyError, first_few, show, warn
from pydesign.columns._text import blank, is_text, parse

_UNSEEN = str.maketrans("\xa0\u202f", "  ", "\u200b\ufeff\xad")


class Key(NamedTuple):
    codes: Ints  # by row; −1 if missing
    labels: pd.Index  # those that occur, sorted
    complete: bool = True


def _order(labels: pd.Index) -> Ints:
    # Numbers sort as numbers, even when they came as text.
    if is_text(labels) and not parse(labels[:5])[1].any() and not (read := parse(labels))[1].any():
        return np.argsort(read[0], kind="stable")
    try:
        return labels.argsort(kind="stable")
    except TypeError:
        return labels.map(str).argsort(kind="stable")


def _as_it_looks(text: str) -> str:
    """Text less what a reader cannot see: how accents are coded, and spaces of odd or no width."""
    return unicodedata.normalize("NFC", text).translate(_UNSEEN).strip()


def _are_plainly_tidy(labels: pd.Index) -> bool:
    """A quick way to clear most ids: text in one case, none of it empty, with no spaces at all."""
    if labels.inferred_type != "string":
        return False
    values = labels.to_numpy(dtype=object).tolist()
    text = "".join(values)
    in_one_case = text in (text.upper(), text.lower())
    return text.isascii() and text.isprintable() and " " not in text and in_one_case and all(values)


def _warn_of_near_twins(name: Any, labels: pd.Index) -> None:
    text = [str(label).strip().casefold() for label in labels.to_numpy(dtype=object)]
    if not "".join(text).isascii():
        text = [_as_it_looks(label) for label in text]
    if len(set(text)) == len(text):
        return
    places = np.flatnonzero(pd.Index(text).duplicated(keep=False)).tolist()
    twins = [labels[place] for place in sorted(places, key=text.__getitem__)]
    if any(_as_it_looks(str(label)) != str(label).strip() for label in twins):
        warn(
            f"Column {show(name)} has labels that look alike and are coded differently: "
            f"{first_few((ascii(str(label)) for label in twins), len(twins))}. They are kept "
            "apart; if they are the same, tidy the column with .str.normalize('NFKC'), and take "
            "out any invisible marks."
        )
    else:
        warn(
            f"Column {show(name)} has labels that differ only in case, type or outer spaces: "
            f"{first_few(map(show, twins), len(twins))}. They are kept apart; if they are the "
            "same, tidy the column."
        )


def encode(series: pd.Series, name: Any) -> Key:
    """Number a column's labels in sorted order. Blank text is missing."""
    dtype = series.dtype
    if isinstance(dtype, np.dtype) and dtype.kind == "i" and len(series):
        values = series.to_numpy()
        low = int(values.min())
        high = int(values.max())
        # Integers that lie close together need no hashing.
        if high - low < 4 * len(values) + 2**16:
            shifted = values.astype(np.int64, copy=False) - low
            codes, present = renumber(shifted, high - low + 1)
            return Key(codes, pd.Index((present + low).astype(dtype)))
    try:
        codes, labels = pd.factorize(series)
    except TypeError:
        raise SurveyError(
            f"Column {show(name)} holds lists or other values that cannot be labels. Turn them "
            "into text or numbers."
        ) from None
    order = _order(labels)
    rank = np.full(len(labels) + 1, -1)  # the last entry serves the code −1
    plain = labels.categories if isinstance(labels, pd.CategoricalIndex) else labels
    if plain.dtype.kind in "OUT" and not _are_plainly_tidy(labels):
        order = order[~blank(labels.to_numpy(dtype=object)[order])]
        _warn_of_near_twins(name, labels[order])
    rank[order] = np.arange(len(order))
    codes = rank[codes]
    return Key(codes, labels[order], bool(codes.min(initial=0) >= 0))


def nest(outer: Ints | None, count: int, keys: Sequence[Key]) -> tuple[Ints | None, int]:
    """Number the combinations that occur, in sorted order. No key may be missing."""
    for key in keys:
        if outer is None:
            outer, count = key.codes, len(key.labels)
        else:
            joined = outer * len(key.labels)
            joined += key.codes
            outer, present = renumber(joined, count * len(key.labels))
            count = len(present)
    return outer, count


def combined(keys: Sequence[Key]) -> Key:
    """Several keys as one, whose labels are tuples. A row that lacks any of them is missing."""
    present = np.logical_and.reduce([key.codes >= 0 for key in keys])
    rows = None if present.all() else np.flatnonzero(present)
    keys = [narrowed(key, rows) for key in keys]
    cell, count = nest(None, 1, keys)
    assert cell is not None
    first = first_members(cell, count)
    tuples = zip(*(key.labels.take(key.codes[first]) for key in keys), strict=True)
    labels = pd.Index(list(tuples), dtype=object, tupleize_cols=False)
    if rows is None:
        return Key(cell, labels)
    codes = np.full(len(present), -1)
    codes[rows] = cell
    return Key(codes, labels, complete=False)


def narrowed(key: Key, rows: Ints | None) -> Key:
    """A key for some rows, none of them missing, with only the labels that they hold."""
    if rows is None:
        return key
    codes, present = renumber(key.codes[rows], len(key.labels))
    return Key(codes, key.labels[present])


def find(labels: pd.Index, wanted: Any) -> Ints:
    """Where each wanted label is among `labels`, or −1. The text "7" finds the number 7."""
    if isinstance(wanted, pd.Index) and labels.inferred_type == wanted.inferred_type == "string":
        return labels.get_indexer(wanted)
    have, want = (pd.Index(list(v), dtype=object, tupleize_cols=False) for v in (labels, wanted))
    found = have.get_indexer(want)
    if (found < 0).any():
        (ours, our_text), (theirs, their_text) = parse(have), parse(want)
        usable = np.flatnonzero(~our_text & ~pd.Index(ours).duplicated(keep=False))
        again = np.append(usable, -1)[pd.Index(ours[usable]).get_indexer(pd.Index(theirs))]
        # Two different texts, such as "07" and "7", stay different.
        ours_is_str, theirs_is_str = ([isinstance(v, str) for v in side] for side in (have, want))
        differ = np.append(ours_is_str, False)[again] != np.array(theirs_is_str)
        found = np.where((found < 0) & ~their_text & differ, again, found)
    return found


def find_tuples(keys: Sequence[tuple[Any, ...]], columns: Sequence[Any]) -> Ints:
    """For each row of these columns of labels, its place among `keys`, or −1."""
    ours, theirs = [], []
    for place, column in enumerate(columns):
        codes, distinct = pd.factorize(column)
        ours.append(codes)
        theirs.append(find(distinct, [key[place] for key in keys]))
    places = {key: k for k, key in enumerate(zip(*theirs, strict=True))}
    return np.array([places.get(key, -1) for key in zip(*ours, strict=True)], dtype=int)
