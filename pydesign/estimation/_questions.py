"""Reading what a report's tables list: questions, with their nets, and groupings in turn."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import numpy as np
import pandas as pd

from pydesign._errors import SurveyError, format_label, format_labels, is_number
from pydesign._limits import MOST_DESCRIBED_CATEGORIES
from pydesign.estimation._domains import TableDomains
from pydesign.estimation._levels import Each
from pydesign.formula._references import is_list, name_of
from pydesign.sample._sample import Sample

_NUMBERS = ("integer", "floating", "mixed-integer-float", "decimal")
_OWN_ROWS = ("mean", "n", "effective_n")


def is_categorical(sample: Sample, reference: Any) -> bool:
    """Whether a column is text, True and False, a Categorical, or codes that mostly have labels."""
    series, labels = sample.columns.series(reference), sample.columns.value_labels(reference)
    is_number = series.dtype.kind in "iufmM" or pd.api.types.infer_dtype(series) in _NUMBERS
    if is_number and not (labels and labels.is_categorical):
        return False
    check_categories(sample, reference)
    return True


def check_categories(sample: Sample, reference: Any) -> None:
    if (count := len(sample.columns.key(reference).labels)) > MOST_DESCRIBED_CATEGORIES:
        raise SurveyError(
            f"Column {format_label(name_of(reference))} is taken as {count:,} categories, and "
            f"the limit is {MOST_DESCRIBED_CATEGORIES}. Group its values; or, if it is a number, "
            "pass it as a term, as in '~I(x)'."
        )


def as_each(sample: Sample, by: Any) -> Each:
    """`by` as groupings in turn: each item of a list, or each term of a formula, is one."""
    if isinstance(by, Each):
        return by
    groupings: list[Any] = []
    for item in by if isinstance(by, list) and by else [by]:
        is_one = isinstance(item, pd.Series) or (is_list(item) and isinstance(by, list))
        groupings += [item] if is_one else sample.columns.variables("by", item)
    return Each(tuple(groupings))


@dataclass(frozen=True, eq=False)
class Question:
    """A column of numbers or of categories, or a multi-select set of 0/1 columns."""

    name: Hashable
    kind: Literal["number", "categories", "set"]
    references: list[Any]
    codes: list[Hashable]  # of its rows: "mean", its categories, or its columns' names
    nets: Mapping[Hashable, list[Hashable]] = field(default_factory=dict)

    @property
    def rows(self) -> list[Hashable]:
        return [*self.codes, *self.nets]


def _is_several(value: object) -> bool:
    return isinstance(value, list | tuple | set | range | pd.Index | np.ndarray)


def _column_question(whole: TableDomains, reference: Any) -> Question:
    if not is_categorical(whole.sample, reference):
        return Question(name_of(reference), "number", [reference], ["mean"])
    _, (key,) = whole.keys(reference)
    if not len(key.labels):  # none of these rows was asked, so each category is unknown
        key = whole.categories(reference)
    return Question(name_of(reference), "categories", [reference], list(key.labels))


def _set_question(whole: TableDomains, title: Hashable, columns: Any) -> Question:
    references = whole.columns.variables(f"The set {format_label(title)}", columns)
    remedy = "A multi-select set takes columns of 0 and 1, or of True and False. Recode it."
    for reference in references:
        values = whole.of_table(whole.columns.numbers(reference, remedy))
        others = whole.table_rows((values != 0) & (values != 1) & ~np.isnan(values))
        whole.columns.refuse(reference, others, "is neither 0 nor 1", remedy)
    return Question(title, "set", references, list(map(name_of, references)))


def _net_codes(sample: Sample, question: Question, net: Hashable, members: Any) -> list[Hashable]:
    """The codes of a net's members, which may be given by their labels."""
    if question.kind == "set":
        known = {name: sample.labels.of_column(name) for name in question.codes}
    else:
        (reference,) = question.references
        dtype = sample.columns.series(reference).dtype
        listed = getattr(dtype, "categories", sample.columns.key(reference).labels)
        known = dict.fromkeys(listed, "") | dict(sample.labels.values.get(question.name, {}))
    codes = []
    for member in members if _is_several(members) else [members]:
        is_code = isinstance(member, Hashable) and member in known
        if is_code or (question.kind == "number" and is_number(member)):
            codes.append(member)
        elif labelled := [code for code, label in known.items() if label and label == member]:
            codes += labelled
        else:
            raise SurveyError(
                f"The net {format_label(net)} names {format_label(member)}, which "
                f"{format_label(question.name)} does not have. It has {format_labels(known, 12)}."
            )
    if not codes:
        raise SurveyError(f"The net {format_label(net)} is empty. List the answers that it joins.")
    return codes


def _with_nets(sample: Sample, question: Question, nets: object) -> Question:
    if not isinstance(nets, Mapping):
        raise SurveyError(
            f"The nets of {format_label(question.name)} must be a mapping from names to answers, "
            "such as {'Agree': [4, 5]}."
        )
    if taken := [net for net in nets if net in (*question.codes, *_OWN_ROWS)]:
        raise SurveyError(
            f"{format_label(question.name)} has a row {format_labels(taken)} already. Give the net "
            "another name."
        )
    return replace(question, nets={n: _net_codes(sample, question, n, nets[n]) for n in nets})


def read_questions(whole: TableDomains, items: Any, nets: object) -> list[Question]:
    """A banner's questions, with the categories that occur in these rows."""
    found: list[Question] = []
    for item in items if isinstance(items, list) and items else [items]:
        if isinstance(item, Mapping) and item:
            found += [_set_question(whole, title, columns) for title, columns in item.items()]
        else:
            references = whole.columns.variables("questions", item)
            found += [_column_question(whole, reference) for reference in references]
    names = pd.Index([question.name for question in found], tupleize_cols=False)
    if names.has_duplicates:
        repeated = format_labels(names[names.duplicated()].unique())
        raise SurveyError(f"The questions name {repeated} more than once. List each once.")
    nets = {} if nets is None else nets
    if not isinstance(nets, Mapping):
        raise SurveyError("nets takes a mapping by question, such as {'trust': {'Agree': [4, 5]}}.")
    if unknown := [name for name in nets if name not in list(names)]:
        raise SurveyError(
            f"nets names {format_labels(unknown)}, and the questions are {format_labels(names)}."
        )
    return [_with_nets(whole.sample, q, nets[q.name]) if q.name in nets else q for q in found]
