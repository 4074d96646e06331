"""The words that tables, plots and reports use for a sample's columns and their codes."""

from __future__ import annotations

from collections.abc import Collection, Hashable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from pydesign._errors import is_number
from pydesign._sameness import as_written
from pydesign.columns._columns import Columns
from pydesign.values._value_labels import ValueLabels, Verdict, judge

MISSING_WORD = "Missing"


def is_missing(code: object) -> bool:
    return code is None or code is pd.NA or code is pd.NaT or code != code


def _has_single_precision(index: pd.Index) -> bool:
    """Whether pandas might print one of its labels as the likes of 0.10000000149."""
    levels = index.levels if isinstance(index, pd.MultiIndex) else [index]
    mixed = [each for each in levels if each.dtype.kind in "fO" and each.inferred_type != "string"]
    codes = (code for level in mixed for code in level.dropna())
    return any(as_written(code) != float(code) for code in codes if is_number(code))


def code_words(code: object) -> str:
    """A code that has no label, as a reader would write it: 2 for 2.0, and a day for midnight."""
    if is_missing(code):
        return MISSING_WORD
    if isinstance(code, float | np.floating) and code.is_integer() and abs(float(code)) < 1e15:
        return f"{code:z.0f}"
    if isinstance(code, pd.Timestamp) and code == code.normalize():
        return str(code.date())
    if isinstance(code, tuple):
        return ", ".join(map(code_words, code))
    return str(as_written(code))


@dataclass(frozen=True, eq=False)
class SampleLabels:
    """A sample's variable labels and value labels."""

    variables: Mapping[Any, str] = field(default_factory=dict)
    # By column, and then by code. The code of a missing value is None.
    values: Mapping[Any, Mapping[Any, str]] = field(default_factory=dict)
    # By column. One that held no numbers when it was labelled is judged whenever it is read.
    verdicts: Mapping[Any, Verdict] = field(default_factory=dict)

    def judged(self, data: pd.DataFrame) -> SampleLabels:
        """These labels, with a verdict on each of this table's columns that still lacks one."""
        single = set(data.columns.drop_duplicates(keep=False))
        new = {
            column: verdict
            for column, texts in self.values.items()
            if column in single and column not in self.verdicts
            if (verdict := judge(texts, data[column]))
        }
        return replace(self, verdicts={**self.verdicts, **new})

    def of_column(self, column: Hashable) -> str:
        return self.variables.get(column, str(column))

    def of_code(self, column: Hashable, code: Hashable) -> str:
        known = self.values.get(column, {})
        if isinstance(code, bool | np.bool_) and not any(isinstance(k, bool) for k in known):
            return str(code)  # True equals 1, but after `sex == 2` it does not mean what 1 did
        found = known.get(None if is_missing(code) else code) or known.get(as_written(code))
        return found or code_words(code)

    def are_codes(self, level: pd.Index) -> bool:
        """Whether a level's entries stand for categories, and so have no place on a scale."""
        verdict = self.verdicts.get(level.name)
        return bool(verdict and (verdict.is_categorical or level.isin(verdict.suspect).any()))

    def of_index(self, index: pd.Index, counted: Hashable = None) -> list[list[str]]:
        """For each level of a result's index, the words for each entry.

        A level is named for its column, except that "variable" lists columns, and "category" has
        the codes of that variable, or else of the column `counted`.
        """
        levels = [index.get_level_values(k) for k in range(index.nlevels)]
        owners = next((list(x) for x in levels if x.name == "variable"), [counted] * len(index))
        words = []
        for level in levels:
            if level.name == "variable" and "variable" not in self.values:
                words.append([self.variables.get(name) or code_words(name) for name in level])
            elif level.name == "category" and "category" not in self.values:
                words.append(list(map(self.of_code, owners, level)))
            else:
                words.append([self.of_code(level.name, code) for code in level])
        return words

    def of_levels(self, index: pd.Index) -> list[str]:
        return ["" if name is None else self.of_column(name) for name in index.names]

    def printed(self, index: pd.Index, counted: Hashable = None) -> pd.Index:
        """The index in words; or as it is, if there are no labels and it prints well."""
        if not self.variables and not self.values and not _has_single_precision(index):
            return index
        words = pd.MultiIndex.from_arrays(
            self.of_index(index, counted), names=self.of_levels(index)
        )
        return words if index.nlevels > 1 else words.get_level_values(0)


NO_LABELS = SampleLabels()


class CheckedLabels(Mapping[Any, ValueLabels]):
    """By column: its value labels, as far as they fit what a table holds now.

    A file may have hundreds, so each column is checked only when a call reads it. `words` is for
    that call's results to print with. It is mended as columns are checked, and keeps no table.
    """

    def __init__(
        self, given: SampleLabels, data: pd.DataFrame, unworded: Collection[Hashable] = ()
    ) -> None:
        self._given, self._columns = given, Columns(data)
        self._checked: dict[Any, ValueLabels] = {}
        self._texts = {name: each for name, each in given.values.items() if name not in unworded}
        self._verdicts: dict[Any, Verdict] = {}
        self.words = SampleLabels(given.variables, self._texts, self._verdicts)

    def __getitem__(self, name: Any) -> ValueLabels:
        if name not in self._checked:
            texts, verdict = self._given.values[name], self._given.verdicts.get(name)
            found = self._checked[name] = ValueLabels.of(self._columns.series(name), texts, verdict)
            if name in self._texts:
                self._texts[name], self._verdicts[name] = found.texts, found.verdict
        return self._checked[name]

    def __iter__(self) -> Iterator[Any]:
        return filter(self._columns.has, self._given.values)

    def __len__(self) -> int:
        return len(list(iter(self)))
