"""`HypothesisTest`: the result of a test."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import pandas as pd

from pydesign.inference._description import Note
from pydesign.inference._hypothesis import HypothesisTestData
from pydesign.inference._row_labels import index_words
from pydesign.output._document import Methods
from pydesign.output.tables._frames import frame_columns, layout_of
from pydesign.output.tables._layout import Layout
from pydesign.output.text._estimates import title_words
from pydesign.output.text._methods import methods_of
from pydesign.output.text._printed import Printed
from pydesign.sample._labels import NO_LABELS, SampleLabels

_HEADS = {
    "estimate": "Estimate",
    "se": "SE",
    "statistic": "Statistic",
    "df_num": "Numerator df",
    "df_denom": "Denominator df",
    "pvalue": "p-value",
}
_NO_TEST = (
    "There is no p-value where the sample shows no variation, or has too few clusters, degrees of "
    "freedom or categories for the test."
)


class HypothesisTest(Printed):
    """The result of `chi2`, `ttest`, `ranktest`, `Estimate.test` or `Model.term_test`.

    With `by`, each attribute holds one value for each domain.

    Examples
    --------
    >>> nhanes = pds.datasets.nhanes()
    >>> sample = nhanes.svy.declare(ids="SDMVPSU", strata="SDMVSTRA", weights="WTMEC2YR")
    >>> sample.svy.ttest("HI_CHOL ~ RIAGENDR").df
    15.0
    """

    def __init__(self, data: HypothesisTestData) -> None:
        self._data = data

    def _read(self, column: str) -> Any:
        values = self._data.table[column]
        return values.copy() if self._data.by_domain else float(values.iloc[0])

    @property
    def statistic(self) -> float | pd.Series:
        """F, or t.

        Examples
        --------
        >>> test = pd.DataFrame({"y": [3, 5, 4, 8]}).svy.declare(fpc=100).svy.ttest("y ~ 1")
        >>> round(test.statistic, 2)
        4.72
        """
        return self._read("statistic")

    @property
    def df(self) -> float | tuple[float, ...] | pd.Series | pd.DataFrame:
        """The degrees of freedom: for F, those of the numerator and the denominator.

        Examples
        --------
        >>> test = pd.DataFrame({"y": [3, 5, 4, 8]}).svy.declare(fpc=100).svy.ttest("y ~ 1")
        >>> test.df
        2.0
        """
        if "df" in self._data.table:
            return self._read("df")
        pair = ["df_num", "df_denom"]
        return self.to_frame()[pair] if self._data.by_domain else tuple(map(self._read, pair))

    @property
    def pvalue(self) -> float | pd.Series:
        """The chance of a statistic as extreme, under the null hypothesis. Two-sided, for t.

        Examples
        --------
        >>> test = pd.DataFrame({"y": [3, 5, 4, 8]}).svy.declare(fpc=100).svy.ttest("y ~ 1")
        >>> round(test.pvalue, 3)
        0.042
        """
        return self._read("pvalue")

    @property
    def method(self) -> str:
        """The estimator and the variance formula, in words.

        Examples
        --------
        >>> test = pd.DataFrame({"y": [3, 5, 4, 8]}).svy.declare(fpc=100).svy.ttest("y ~ 1")
        >>> "linearised" in test.method
        True
        """
        return self._data.method

    def to_frame(self) -> pd.DataFrame:
        """The results as a table. A t-test adds the estimate tested and its standard error.

        Examples
        --------
        >>> test = pd.DataFrame({"y": [3, 5, 4, 8]}).svy.declare(fpc=100).svy.ttest("y ~ 1")
        >>> list(test.to_frame())
        ['estimate', 'se', 'statistic', 'df', 'pvalue']
        """
        return self._data.table.copy()

    def _methods(self) -> list[Methods]:
        return [methods_of(context) for context in self._data.contexts]

    @property
    def _labels(self) -> SampleLabels:
        return self._data.contexts[0].labels if self._data.contexts else NO_LABELS

    def _layout(self, title: str, notes: list[str]) -> Layout:
        data, index = self._data, self._data.table.index
        if groupings := data.description.groupings:
            words = index_words(index, self._labels, groupings)
            index = pd.MultiIndex.from_arrays(words, names=index.names)
        elif data.by_domain:
            index = self._labels.printed(index)
        return layout_of(title, index, frame_columns(data.table), [*dict.fromkeys(notes)])

    @property
    def _notes(self) -> list[Note]:
        untested = [Note(_NO_TEST)] * bool(self._data.table["pvalue"].isna().any())
        return [*self._data.description.notes, *self._data.cautions, *untested]

    def _published(self) -> Layout:
        title = title_words(self._data.description.title, self._labels)
        layout = self._layout(title, [note.for_readers for note in self._notes])
        columns = [replace(c, head=_HEADS.get(c.head, c.head)) for c in layout.columns]
        return replace(layout, columns=columns)

    def _printed(self) -> Layout:
        title = self._data.description.title.text(self._labels.of_column)
        return self._layout(title, [*(note.text for note in self._notes), self._data.method])
