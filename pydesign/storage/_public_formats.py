"""Writing a plain table as CSV, Parquet, Stata or SPSS, and what each format forbids."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, BinaryIO

import numpy as np
import pandas as pd

from pydesign._errors import SurveyError, format_label, format_labels, import_extra, is_number
from pydesign.sample._labels import SampleLabels


def _refuse_repeated(names: list[str], compared: list[str]) -> None:
    repeats = pd.Index(compared).duplicated(keep=False)
    if twice := dict.fromkeys(name for name, is_ in zip(names, repeats, strict=True) if is_):
        raise SurveyError(
            f"The names {format_labels(twice)} would clash in the file. Rename those columns, or "
            "leave them out with columns=."
        )


class TableFormat:
    """A format that takes any name, and holds no labels."""

    def check_names(self, names: list[str]) -> None:
        _refuse_repeated(names, names)

    def write(self, table: pd.DataFrame, labels: SampleLabels, file: BinaryIO) -> None:
        raise NotImplementedError


class Csv(TableFormat):
    def write(self, table: pd.DataFrame, labels: SampleLabels, file: BinaryIO) -> None:
        table.to_csv(file, index=False, encoding="utf-8")


class Parquet(TableFormat):
    def write(self, table: pd.DataFrame, labels: SampleLabels, file: BinaryIO) -> None:
        arrow, parquet = (import_extra(name, "io") for name in ("pyarrow", "pyarrow.parquet"))
        try:
            converted = arrow.Table.from_pandas(table, preserve_index=False)
        except (arrow.ArrowException, OverflowError) as error:
            raise SurveyError(
                f"Parquet cannot hold one of the columns ({error}). Turn it into text or numbers."
            ) from error
        parquet.write_table(converted, file)


def _cut(text: str, most_bytes: int) -> str:
    return text.encode()[:most_bytes].decode(errors="ignore")


@dataclass(frozen=True)
class LabelledFormat(TableFormat):
    """A statistical package's format, which pyreadstat writes."""

    program: str
    writer: str
    name_pattern: str
    name_rule: str
    longest_name: int  # these three are in bytes
    longest_label: int
    longest_value_label: int
    ignores_case: bool
    labels_any_code: bool  # and not only whole numbers

    def check_names(self, names: list[str]) -> None:
        _refuse_repeated(names, [name.casefold() for name in names] if self.ignores_case else names)
        if wrong := [
            name
            for name in names
            if not re.fullmatch(self.name_pattern, name) or len(name.encode()) > self.longest_name
        ]:
            raise SurveyError(
                f"{self.program} does not allow the names {format_labels(wrong)}. A name has up to "
                f"{self.longest_name} {self.name_rule}, and is no reserved word. Rename those "
                "columns, or write .csv or .parquet."
            )

    def _storable(self, column: pd.Series) -> pd.Series:
        """The column as doubles, text or dates, which are all that these formats have."""
        if isinstance(column.dtype, pd.CategoricalDtype):
            column = column.astype(object)
        if isinstance(column.dtype, pd.DatetimeTZDtype):
            column = column.dt.tz_localize(
                None
            )  # they have no time zones, so keep the clock's time
        kind = pd.api.types.infer_dtype(column)
        if kind == "integer" and not column.dropna().between(-(2**53), 2**53).all():
            problem = "whole numbers of so many digits"
        elif kind in ("integer", "floating", "mixed-integer-float", "boolean", "decimal", "empty"):
            return pd.Series(column.to_numpy(dtype=float, na_value=np.nan))
        elif kind == "string":
            return column.astype(object).where(column.notna(), "")
        elif kind == "datetime64":  # pyreadstat can misread a unit other than these
            fits = column.dropna().dt.year.between(1678, 2261).all()
            return column.dt.as_unit("ns" if fits else "us")
        elif kind in ("datetime", "date", "time"):
            return column
        elif kind == "interval":  # as from pd.cut
            return column.map(str).astype(object).where(column.notna(), "")
        else:
            problem = f"{kind} values"
        raise SurveyError(
            f"Column {format_label(column.name)} holds {problem}, which a {self.program} file "
            "cannot. Turn it into text, with .astype(str)."
        )

    def _value_labels(self, texts: Mapping[Any, str], column: pd.Series) -> dict[Any, str]:
        """The labels of those codes that the format can label in this column."""
        cut = {code: _cut(text, self.longest_value_label) for code, text in texts.items()}
        if column.dtype.kind != "f":
            return {k: v for k, v in cut.items() if isinstance(k, str) and self.labels_any_code}
        numbers = {float(k): v for k, v in cut.items() if is_number(k) or isinstance(k, bool)}
        if self.labels_any_code:
            return numbers
        return {int(k): v for k, v in numbers.items() if k.is_integer() and abs(k) < 2e9}

    def write(self, table: pd.DataFrame, labels: SampleLabels, file: BinaryIO) -> None:
        readstat = import_extra("pyreadstat", "io")
        table = pd.DataFrame({name: self._storable(table[name]) for name in table})
        variables = {k: _cut(text, self.longest_label) for k, text in labels.variables.items()}
        values = {k: self._value_labels(texts, table[k]) for k, texts in labels.values.items()}
        try:
            getattr(readstat, self.writer)(
                table,
                file.name,
                column_labels=[variables.get(name) for name in table],
                variable_value_labels={name: texts for name, texts in values.items() if texts},
            )
        except (readstat.ReadstatError, readstat.PyreadstatError) as error:
            raise SurveyError(
                f"The {self.program} file cannot be written ({error}). Mend that, or write .csv "
                "or .parquet. Any file already there is unchanged."
            ) from error


_STATA_WORDS = "_all|_b|byte|_coef|_cons|double|float|if|in|int|long|_n|_N|_pi|_pred|_rc|_skip"
FORMATS: dict[str, TableFormat] = {
    ".csv": Csv(),
    ".parquet": Parquet(),
    ".dta": LabelledFormat(
        "Stata",
        "write_dta",
        name_pattern=rf"(?!(?:{_STATA_WORDS}|str\d+|strL|using|with)$)[^\W\d]\w*",
        name_rule="letters, digits and underscores, starts with no digit",
        longest_name=32,
        longest_label=80,
        longest_value_label=32_000,
        ignores_case=False,
        labels_any_code=False,
    ),
    ".sav": LabelledFormat(
        "SPSS",
        "write_sav",
        name_pattern=r"(?i)(?!(?:all|and|by|eq|ge|gt|le|lt|ne|not|or|to|with)$)[^\W\d_][\w.@#$]*(?<!\.)",
        name_rule="letters, digits, underscores and inner dots, starts with a letter",
        longest_name=64,
        longest_label=255,
        longest_value_label=120,
        ignores_case=True,
        labels_any_code=True,
    ),
}
