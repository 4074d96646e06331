"""Labels as integer codes."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pydesign._arrays import Ints, first_members, renumber
from pydesign._errors import SurveyError, first_few, format_label, warn
from pydesign._sameness import find_same
from pydesign.values._text import blank, is_text, parse

_UNSEEN = str.maketrans("", "", "\u200b\ufeff\xad")
_PADDED = re.compile(r"0*(\d+?)(?:\.0*)?")


class Key(NamedTuple):
    """A column of labels, as each row's place among the distinct ones."""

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


def _as_it_looks(label: Any) -> str:
    """A label less what a reader overlooks: its type, outer spaces and the coding of letters."""
    if isinstance(label, tuple):
        return "\0".join(map(_as_it_looks, label))
    text = str(label)
    if not text.isascii():
        text = unicodedata.normalize("NFKC", text).translate(_UNSEEN)
    return text.strip()


def loosely(label: Any) -> str:
    """What is left of an id whatever a file did to it: "03", 3 and "3.0 " all give "3"."""
    text = _as_it_looks(label)
    return number[1] if (number := _PADDED.fullmatch(text)) else text


def _may_be_untidy(labels: pd.Index) -> bool:
    """Whether labels could be blank or look alike. Numbers and most ids are quickly cleared."""
    plain = labels.categories if isinstance(labels, pd.CategoricalIndex) else labels
    if plain.dtype.kind not in "OUT":
        return False
    if labels.inferred_type != "string":
        return True
    values = labels.to_numpy(dtype=object).tolist()
    text = "".join(values)
    in_one_case = text in (text.upper(), text.lower())
    is_plain = text.isascii() and text.isprintable() and " " not in text
    return not (is_plain and in_one_case and all(values))


def _twins(name: Any, labels: pd.Index, any_case: bool) -> tuple[str, str] | None:
    """If some labels look alike: what is wrong, and how to make them the same."""
    text = [_as_it_looks(label) for label in labels.to_numpy(dtype=object)]
    folded = [label.casefold() for label in text] if any_case else text
    if len(set(folded)) == len(folded):
        return None
    places = np.flatnonzero(pd.Index(folded).duplicated(keep=False)).tolist()
    twins = [labels[place] for place in sorted(places, key=folded.__getitem__)]
    tidy = ".str.strip()" if all(isinstance(t, str) for t in twins) else ".astype(str).str.strip()"
    if len(set(folded)) < len(set(text)):
        tidy += ".str.upper()"
    if any(_as_it_looks(t) != t.strip() for t in twins if isinstance(t, str)):
        tidy += ".str.normalize('NFKC'), and take out any invisible marks"
        how, named = "look alike and are coded differently", map(ascii, map(str, twins))
    else:
        how, named = (
            f"differ only in {'case, ' * any_case}type or outer spaces",
            map(format_label, twins),
        )
    return (
        f"Column {format_label(name)} has labels that {how}: {first_few(named, len(twins))}.",
        f"If they are the same, tidy the column with {tidy}.",
    )


def refuse_twins(name: Any, labels: pd.Index, any_case: bool) -> None:
    """Refuse labels that look alike, which would split a stratum or a unit in two."""
    if _may_be_untidy(labels) and (found := _twins(name, labels, any_case)):
        raise SurveyError(f"{' '.join(found)} If they are not, give them plainly different names.")


def factorized(series: pd.Series, name: Any, **options: Any) -> tuple[Ints, pd.Index]:
    """`pd.factorize`, with a `SurveyError` for values that cannot be labels."""
    try:
        return pd.factorize(series, **options)
    except (TypeError, NotImplementedError):  # the second is Arrow's
        raise SurveyError(
            f"Column {format_label(name)} holds lists or other values that cannot be labels. Turn "
            "them into text or numbers."
        ) from None


def encode(series: pd.Series, name: Any, quiet: bool = False) -> Key:
    """Number a column's labels in sorted order. Blank text is missing.

    Labels that look alike are kept apart, with a warning unless `quiet`.
    """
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
    codes, labels = factorized(series, name)
    order = _order(labels)
    rank = np.full(len(labels) + 1, -1)  # the last entry serves the code −1
    if _may_be_untidy(labels):
        order = order[~blank(labels.to_numpy(dtype=object)[order])]
        if not quiet and (found := _twins(name, labels[order], any_case=True)):
            warn(" They are kept apart. ".join(found))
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
        ours_is_str, theirs_is_str = (
            np.array([isinstance(v, str) for v in side], dtype=bool) for side in (have, want)
        )
        differ = np.append(ours_is_str, False)[again] != theirs_is_str
        found = np.where((found < 0) & ~their_text & differ, again, found)
        # 0.1 finds the float32 nearest to it. Whole numbers were matched exactly above.
        near = np.append(usable, -1)[find_same(ours[usable], theirs)]
        as_text = np.append(ours_is_str, False)[near] & theirs_is_str
        found = np.where(
            (found < 0) & ~their_text & ~as_text & (theirs != np.floor(theirs)), near, found
        )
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
