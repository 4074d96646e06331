"""One term's coefficients across the domains of a model, as a table and as a forest plot.

Each grouping has a heading row, with the p-value that its domains' coefficients are equal.
"""

from __future__ import annotations

from collections.abc import Hashable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from pydesign._arrays import Ints
from pydesign._types import Axes
from pydesign.inference._row_labels import ALL, BY, DOMAIN, index_words
from pydesign.models._term_tests import interaction_pvalue
from pydesign.output.plots._forest import plot_forest
from pydesign.output.tables._estimates import TableOptions
from pydesign.output.tables._layout import Column, Layout, Row
from pydesign.output.tables._measures import level_words, number_field, pvalue_field, widened_legend
from pydesign.output.tables._models import CoefficientTable
from pydesign.output.text._conditions import column_words
from pydesign.output.text._estimates import title_words
from pydesign.output.text._models import plot_label, term_words

_INTERACTION = "p for interaction"


class _Domain(NamedTuple):
    grouping: Hashable
    label: Hashable
    heading: str  # none for the whole sample
    words: str
    is_margin: bool = False


class SubgroupTable(CoefficientTable):
    """The coefficients that were chosen, with a row for each in each domain."""

    def _domains(self) -> Iterator[_Domain]:
        """One for each fit."""
        index, labels = self.model.fitted_domains, self._data.labels
        groupings = self.model.description.groupings
        entries = zip(index, *index_words(index, labels, groupings), strict=True)
        for label, *words in entries:
            by, code = label if groupings else (":".join(map(str, index.names)), label)
            names = groupings[by].names if groupings else index.names
            heading = " and ".join(column_words(name, labels) for name in names if name is not None)
            is_margin = self.model.has_margins and ALL in (code if len(names) > 1 else [code])
            yield _Domain(by, code, heading, ", ".join(words[bool(groupings) :]), is_margin)

    def _coefficient_words(self, place: int) -> str:
        meaning, labels = self.model.meanings[place], self._data.labels
        words = plot_label(meaning, labels, self._response)
        if meaning.category is None:
            return words
        return f"{words}, for {labels.of_code(self._response, meaning.category)}"

    def layout(self, options: TableOptions, shown: Ints) -> Layout:
        data, domains = self._data, list(self._domains())
        sizes = [fitted.coefficients.size for fitted in self.model.fits]
        fit = np.repeat(np.arange(len(sizes)), sizes)[shown]
        assert isinstance(data.index, pd.MultiIndex)
        inner = data.index.droplevel(list(range(self.model.fitted_domains.nlevels)))[shown]
        term, terms = inner.to_flat_index().factorize()
        several, words = len(terms) > 1, [self._coefficient_words(place) for place in shown]
        grouping = pd.factorize(pd.Index([domains[k].grouping for k in fit], tupleize_cols=False))[
            0
        ]

        lines: list[tuple[Row, tuple[Hashable, ...], int, int]] = []
        pvalues: list[float] = []
        for own in (np.flatnonzero(grouping == k) for k in range(grouping.max() + 1)):
            by, _, heading, *_ = domains[fit[own[0]]]
            if heading:
                row = Row((heading, *[""] * several), heading, True, by)
                lines.append((row, (by, "", *[""] * several), -1, len(pvalues)))
                apart = own[[not domains[k].is_margin for k in fit[own]]]
                pvalues.append(interaction_pvalue(data, shown[apart], term[apart]))
            for k in own.tolist():
                domain = domains[fit[k]]
                row = Row((domain.words, *[words[k]] * several), heading, subject=by)
                lines.append((row, (by, domain.label, *[inner[k]] * several), k, -1))
        rows, keys, places, tests = zip(*lines, strict=True)

        n = np.array([each.nobs for each in self.model.singly])[fit]
        figures = [Column.of(number_field("n", "n", n)), *self.columns(options, shown)]
        opens_fit = np.diff(fit, prepend=-1) != 0
        once = [place if place >= 0 and opens_fit[place] else -1 for place in places]
        columns = [
            column.take(once if column.fields[0].name == "term_pvalue" else places)
            for column in figures
        ]
        tested = replace(pvalue_field(np.array(pvalues)), name="p_interaction", head=_INTERACTION)
        columns.append(Column.of(tested.take(tests)))
        levels = [
            pd.Index(k, dtype=object, tupleize_cols=False).factorize()
            for k in zip(*keys, strict=True)
        ]
        codes, labels = zip(*levels, strict=True)
        index = pd.MultiIndex(list(labels), list(codes), names=[BY, DOMAIN, *["term"] * several])
        interaction = (
            f"{_INTERACTION}: Wald test that the subgroups' separate fits have equal coefficients."
        )
        legend = (
            *self.legend(["n", *options.measures], columns, shown),
            interaction,
        )
        stub = ("Subgroup", *["Term"] * several)
        title = self._title("" if several else words[0])
        return Layout(title, stub, rows, index, columns, legend, self.notes(shown))

    def _title(self, term: str) -> str:
        labels = self._data.labels
        subject = term_words(self._response, labels) + f" ({term})" * bool(term)
        title = self.model.description.retitled(f"{self.names[1]} for ", subject).title
        return title_words(replace(title, by=(), in_turn=()), labels) + ", by subgroup"

    def plot(self, ax: Axes | None, shown: Ints) -> Axes:
        layout = self.layout(TableOptions(("estimate", "ci", "pvalue"), alpha=self.alpha), shown)
        measure = f"{self.names[0]}, with its {level_words(self.alpha)} confidence interval"
        key = widened_legend(self._widened(shown), with_pvalues=True)
        return plot_forest(layout, "\n".join([measure, *key]), ax, log=self.exp)
