"""The numbers of a banner: each question's answers in each group, their bases, and who differs.

A base is the rows that answered, and its effective size is Kish's, (Σw)² / Σw². One cell exceeds
another of its grouping if their contrast has p < α. No such p-value is below the normal one of
difference / se, so only the pairs that pass that test need their degrees of freedom and limits.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pydesign._arrays import Array, Bools, Floats, Ints, divide
from pydesign._errors import SurveyError
from pydesign._limits import MOST_COLUMN_GROUPS
from pydesign.estimation._assembly import Labelled, assemble
from pydesign.estimation._domains import Options, TableDomains
from pydesign.estimation._groupings import estimated
from pydesign.estimation._questions import Question, as_each, read_questions
from pydesign.estimation._ratios import mean, share_of
from pydesign.estimation._shares import shares
from pydesign.inference._contrasts import summed
from pydesign.inference._estimate_data import EstimateData
from pydesign.inference._intervals import t_quantile
from pydesign.inference._sample_source import resting_on_one_cluster
from pydesign.inference._statistic import Statistic
from pydesign.sample._sample import Sample
from pydesign.variance._matrices import from_entries

SMALL_BASE, LEAST_TESTED_BASE = 100, 30  # effective sizes


def _set_shares(domains: TableDomains, question: Question) -> Iterator[Statistic]:
    ticks = np.array([domains.columns.numbers(each) for each in question.references])
    base = domains.without(domains.of_table(np.isnan(ticks).all(axis=0)))
    for members in (*([code] for code in question.codes), *question.nets.values()):
        chosen = ticks[[question.codes.index(member) for member in members]] == 1
        yield share_of(base, base.of_table(chosen.any(axis=0)))


def _code_shares(domains: TableDomains, question: Question) -> Iterator[Statistic]:
    """The share of each category, if the question has categories, and then of each net."""
    base, (key,) = domains.keys(*question.references)
    if question.kind == "categories":
        place = {code: k for k, code in enumerate(question.codes)}
        category = np.array([place[code] for code in key.labels], dtype=int)[key.codes]
        yield shares(base, category, len(place))
    for members in question.nets.values():
        yield share_of(base, np.array([code in members for code in key.labels], bool)[key.codes])


def _answers(domains: TableDomains, questions: Sequence[Question]) -> EstimateData:
    """Every row of every question in each domain. The level "row" numbers them."""
    numbers = [question.references[0] for question in questions if question.kind == "number"]
    means = iter(mean(domains, numbers).samples[0].statistics if numbers else ())
    statistics: list[Statistic] = []
    for question in questions:
        if question.kind == "number":
            statistics.append(next(means))
        if question.kind == "set":
            statistics += _set_shares(domains, question)
        elif question.kind == "categories" or question.nets:
            statistics += _code_shares(domains, question)
    ends = np.cumsum([statistic.width for statistic in statistics])
    parts = [
        Labelled(statistic, [("row", list(range(end - statistic.width, end)))])
        for statistic, end in zip(statistics, ends, strict=True)
    ]
    return assemble(domains.titled("Answers"), domains, parts)


def _effective_size(statistic: Statistic) -> Floats:
    base = statistic.domains
    return statistic.by_estimate(divide(base.total_weight**2, base.squared_weight))


@dataclass(frozen=True, eq=False)
class Banner:
    """The answers, whose arrays have a row for each column of the banner, with the whole first."""

    whole: TableDomains
    questions: list[Question]
    answers: EstimateData

    @property
    def rows(self) -> int:
        return sum(len(question.rows) for question in self.questions)

    def by_column(self, by_estimate: Any) -> Array:
        return np.reshape(by_estimate, (-1, self.rows))

    @property
    def columns(self) -> EstimateData:
        """The first answer of each column, whose labels are the column's."""
        return self.answers.take(np.arange(0, len(self.answers), self.rows))

    @cached_property
    def effective_n(self) -> Floats:
        sizes = self.answers.look_up(_effective_size)
        assert sizes is not None
        # Rounded, so that 30 equal weights do not come to just under 30.
        return self.by_column(np.round(sizes, 8))

    @cached_property
    def in_one_cluster(self) -> Bools:
        return self.by_column(resting_on_one_cluster(self.answers.uncertainty))

    def _pairs(self) -> tuple[Ints, Ints]:
        """The places of each two cells to compare: the higher, and the lower."""
        grouping = pd.factorize(self.columns.index.get_level_values(0))[0]
        first, second = np.nonzero(grouping[:, None] == grouping)
        is_tested = (self.effective_n >= LEAST_TESTED_BASE) & ~self.in_one_cluster
        values = np.where(is_tested, self.by_column(self.answers.values), np.nan)
        pair, row = np.nonzero(values[first] > values[second])
        return first[pair] * self.rows + row, second[pair] * self.rows + row

    def _gaps(self, higher: Ints, lower: Ints) -> EstimateData:
        count = len(higher)
        signs, pair = np.repeat([1.0, -1.0], count), np.tile(np.arange(count), 2)
        jacobian = from_entries(signs, np.r_[higher, lower], pair, (len(self.answers), count))
        return summed(self.answers, jacobian, pd.RangeIndex(count))

    def _significant(self, higher: Ints, lower: Ints, alpha: float) -> Bools:
        gaps = self._gaps(higher, lower)
        found = gaps.values > gaps.se * t_quantile(alpha, np.array([np.inf]))
        if found.any():
            found[found] = self._gaps(higher[found], lower[found]).pvalue < alpha
        return found

    def differences(self, alpha: float) -> tuple[Ints, Ints]:
        """The places among the answers of the higher and lower cell of each significant pair."""
        higher, lower = self._pairs()
        ends = np.cumsum([len(question.rows) for question in self.questions])
        question = np.searchsorted(ends, higher % self.rows, side="right")
        found = np.zeros(len(higher), dtype=bool)
        for number in np.unique(question):  # together, each pair would cost as much as all the rows
            own = question == number
            found[own] = self._significant(higher[own], lower[own], alpha)
        return higher[found], lower[found]


def banner(sample: Sample, questions: Any, by: Any, nets: object, where: Any) -> Banner:
    whole = TableDomains.of(sample, Options(where=where))
    if not whole.n[0]:
        raise SurveyError("There are no rows for a banner. Check the filter, and where=.")
    read = read_questions(whole, questions, nets)
    options = Options(as_each(sample, by), where, margins=True)
    found = Banner(whole, read, estimated(sample, options, _answers, read))
    if (count := len(found.answers) // found.rows - 1) > MOST_COLUMN_GROUPS:
        raise SurveyError(
            f"by has {count:,} groups, and the limit is {MOST_COLUMN_GROUPS}. Group its values, or "
            "use sampling_errors, which lists domains down the page."
        )
    return found
