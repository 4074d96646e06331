"""What a column's value labels say of it: categories or a number, and which codes are no answer."""

from __future__ import annotations

import re
import zlib
from collections.abc import Collection, Hashable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pydesign._arrays import Bools, Floats
from pydesign._errors import SurveyError, first_few, format_label, format_labels
from pydesign._sameness import as_stored
from pydesign.values._keys import Key, find

_NO_ANSWER = re.compile(
    r"\W*(don['’´`]?t know|do not know|dk|ref|refus\w*|no answer|niu|inapplicable|missing|unknown"
    r"|not (applicable|asked|stated|sure|in universe)|skipped|prefer not|can['’´`]?t remember)"
    r"(?![^\W_])",
    re.IGNORECASE,
)
_RESERVED_CODE = re.compile(r"[789]|(\d)\1+|9+\d")  # such as 8, 77, 95 and 9998
_RESERVED_GAP = 1.4  # 7 after a scale of 1 to 5
_LEADING_CODE = re.compile(r"\s*[\[(]?([-+]?\d+(?:\.\d+)?)(?![\w+%]|[-–.,]\d)[\])]?\s*[-–.:=]?\s*")


class Verdict(NamedTuple):
    """What labelling found in a column. It is saved with the sample, so it has no row's value."""

    is_categorical: bool
    suspect: tuple[Any, ...] = ()  # the labelled codes that seem to stand for no answer
    unlabelled: tuple[int, ...] = ()  # the `_checksum` of each category that had no label
    removed: tuple[Any, ...] = ()  # the labelled codes that have been made missing
    is_trusted: bool = False  # the user has said that no code is suspect


def _checksum(code: float) -> int:
    """A hash that tells a code again, and is too short to give a measured value away."""
    return zlib.crc32(repr(float(code) + 0.0).encode()) % 2**16


def _numbers(values: Collection[Any], dtype: Any = float) -> Floats:
    """Codes as floats, in the precision of `dtype`. One that is no number is NaN."""
    series = values if isinstance(values, pd.Series) else pd.Series(list(values), dtype=object)
    if series.dtype.kind not in "iuf":
        series = pd.to_numeric(series.astype(object), errors="coerce")
    return as_stored(series.to_numpy(dtype=float, na_value=np.nan), dtype)


def _held_numbers(column: pd.Series) -> Floats | None:
    """The distinct values of a column, or None if it holds anything but numbers, or nothing."""
    if column.dtype.kind not in "iufOU" or np.isnan(_numbers(column.iloc[:20].dropna())).any():
        return None
    try:
        distinct = column.drop_duplicates().dropna()
    except TypeError:  # lists, which the call that reads them refuses
        return None
    held = _numbers(distinct)
    is_boolean = distinct.iloc[:3].astype(object).infer_objects().dtype == bool
    return None if is_boolean or not len(held) or np.isnan(held).any() else held


def holds(column: pd.Series, codes: Collection[Any]) -> Bools:
    """The rows that hold one of these codes."""
    if column.dtype.kind in "iuf":
        return np.isin(_numbers(column), _numbers(codes, column.dtype))
    places, distinct = pd.factorize(column)
    found = find(distinct, codes)
    return np.isin(places, found[found >= 0])


def without_code(code: Any, text: str) -> str:
    """A label less its leading code: "Refused", for the label "-9. Refused" of −9."""
    leading = _LEADING_CODE.match(text)
    is_copy = leading and code is not None and _numbers([code])[0] == float(leading[1])
    return (text[leading.end() :] if leading and is_copy else text).strip()


def _is_whole_scale(end: int, codes: Floats) -> bool:
    """Whether the codes run in steps of 1 from −`end` to `end`, and no further. 0 may be absent."""
    steps = np.arange(1, end + 2)
    return all(np.array_equal(np.isin(side * steps, codes), steps <= end) for side in (-1, 1))


def _looks_reserved(code: float) -> bool:
    return bool(_RESERVED_CODE.fullmatch(f"{code:.15g}"))


def _is_set_apart(code: float, others: Floats) -> bool:
    """Whether a code such as 99 lies well above all `others`, but for more of its kind."""
    lower = others[others < code]
    if not len(lower) or code < _RESERVED_GAP * lower.max():
        return False
    return all(map(_looks_reserved, others[others > code]))


def _suspect_by_look(words: Mapping[float, str], unlabelled: Floats) -> list[float]:
    """The labelled codes whose words, sign or digits mark them as no answer."""
    suspect = [code for code, text in words.items() if _NO_ANSWER.match(text)]
    rest = np.setdiff1d(list(words), suspect)
    if not (unlabelled < 0).any():
        codes, end = np.r_[rest, unlabelled], 0
        while -(end + 1) in rest:
            end += 1
        suspect += list(rest[rest < (-end if _is_whole_scale(end, codes) else 0)])
    for code in filter(_looks_reserved, rest):
        if _is_set_apart(code, np.r_[np.setdiff1d(rest, suspect), unlabelled]):
            suspect.append(code)
    return suspect


def judge(texts: Mapping[Any, str], column: pd.Series, is_trusted: bool = False) -> Verdict | None:
    """The verdict on a column of numbers. None for any other column."""
    held = _held_numbers(column)
    if held is None:
        return None
    numbers = zip(_numbers(texts, column.dtype), texts, strict=True)
    codes = {number: code for number, code in numbers if not np.isnan(number)}
    bare = {number: without_code(code, texts[code]) for number, code in codes.items()}
    words = {number: text for number, text in bare.items() if text}
    has_words = np.isin(held, list(words))
    unlabelled = np.r_[held[~has_words], [number for number in bare if number not in words]]
    suspect = [] if is_trusted else _suspect_by_look(words, unlabelled)
    answers = has_words[~np.isin(held, suspect)]
    is_categorical = bool(3 * answers.sum() > 2 * len(answers))
    if not is_trusted and not is_categorical and len(unlabelled):
        above = [code for code in np.setdiff1d(list(words), suspect) if code > unlabelled.max()]
        suspect += above[1:]  # the first is the scale's end, or a top code
    known = held[~np.isin(held, list(codes))] if is_categorical else held[:0]
    return Verdict(
        is_categorical,
        tuple(codes[number] for number in sorted(suspect)),
        tuple(sorted(map(_checksum, known))),
        is_trusted=is_trusted,
    )


@dataclass(frozen=True, eq=False)
class ValueLabels:
    """One column's labels, by code, with the verdict on it."""

    column: Hashable
    texts: Mapping[Any, str]
    verdict: Verdict

    @classmethod
    def of(
        cls, column: pd.Series, texts: Mapping[Any, str], verdict: Verdict | None
    ) -> ValueLabels:
        """The labels that fit the column as it is now. Without a `verdict`, it is judged here."""
        if verdict is None:
            return cls(column.name, texts, judge(texts, column) or Verdict(is_categorical=True))
        if verdict.is_categorical and (held := _held_numbers(column)) is not None:
            unlabelled = held[~np.isin(held, _numbers(texts, column.dtype))]
            if not all(_checksum(code) in verdict.unlabelled for code in unlabelled):
                # It was recoded, so that 1 may no longer mean what it did.
                texts = {code: texts[code] for code in verdict.suspect}
                verdict = Verdict(False, verdict.suspect)
        return cls(column.name, texts, verdict)

    @property
    def is_categorical(self) -> bool:
        return self.verdict.is_categorical

    @property
    def suspect(self) -> tuple[Any, ...]:
        return self.verdict.suspect

    def codes_of(self, label: str) -> list[Any]:
        """The codes that have this label, with or without its leading code."""
        texts = {code: text for code, text in self.texts.items() if code is not None}
        found = [code for code, text in texts.items() if text.strip() == label.strip()]
        found = found or [code for code, text in texts.items() if without_code(code, text) == label]
        if not found:
            known = f"Its labels are {format_labels(dict.fromkeys(texts.values()), 20)}. " * bool(
                texts
            )
            raise SurveyError(
                f"No code of column {format_label(self.column)} has the label {label!r}. "
                f"{known}Use a label as it is written, or the code itself."
            )
        if set(found) <= set(self.verdict.removed):
            raise SurveyError(
                f"The code for {label!r} in column {format_label(self.column)} was made missing, "
                "so no row holds it. Use isna(), or the sample from before label(missing=)."
            )
        return found

    def refuse_suspect(self, in_use: pd.Series, in_summary: bool = False) -> None:
        """Refuse to use the size or order of these values of the column, if any is suspect.

        Values `in_summary` went into the likes of x.mean(), which `where=` does not restrict.
        """
        if not self.suspect or not (is_suspect := holds(in_use, self.suspect)).any():
            return
        found = in_use[is_suspect].drop_duplicates()
        codes = [code for code in self.suspect if holds(found, [code]).any()]
        labelled = first_few((f"{format_label(c)} ({self.texts[c]!r})" for c in codes), len(codes))
        name = format_label(self.column)
        rows = "rows that the query or term summarises" if in_summary else "rows in use"
        remedy = "leave them out of the summary" if in_summary else "leave those rows out"
        raise SurveyError(
            f"Column {name} holds {labelled} in {is_suspect.sum():,} of the {rows}. That "
            "looks like a code for no answer, which has no size or order. Make it missing with "
            f"svy.label(missing={{{name}: [{format_labels(codes, len(codes))}]}}), or {remedy}. "
            f"If it is a true value, say so with svy.label(missing={{{name}: []}})."
        )

    @property
    def is_no_or_yes(self) -> bool:
        """Whether the only answers are 0 for "No" and 1 for "Yes"."""
        answers = (code for code in self.texts if code not in self.suspect)
        words = {code: without_code(code, self.texts[code]).casefold() for code in answers}
        return words == {0: "no", 1: "yes"}

    def ends(self, column: pd.Series) -> str:
        """The lowest and highest labelled answers held, as in "1 (Never) to 4 (Always)"."""
        answers = [code for code in self.texts if code not in self.suspect]
        numbers = _numbers(answers, column.dtype)
        held = np.flatnonzero(np.isin(numbers, _numbers(column.drop_duplicates())))
        ranked = held[np.argsort(numbers[held])]
        ends = (answers[k] for k in dict.fromkeys([*ranked[:1], *ranked[-1:]]))
        return " to ".join(
            f"{format_label(code)} ({without_code(code, self.texts[code])})" for code in ends
        )

    def suspect_last(self, key: Key) -> Key:
        """The column's key, with suspect codes after the others. A Categorical keeps its order."""
        if not self.suspect or isinstance(key.labels, pd.CategoricalIndex):
            return key
        order = np.argsort(holds(key.labels.to_series(), self.suspect), kind="stable")
        if (np.diff(order) > 0).all():
            return key
        return Key(np.append(np.argsort(order), -1)[key.codes], key.labels[order], key.complete)
