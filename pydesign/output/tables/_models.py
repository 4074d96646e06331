"""A model's coefficients as a table or a plot to publish.

The categories of a multinomial response, and the domains of models with `by`, are *panels*: groups
of columns in a table, and colours in a plot.
"""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import cast

import numpy as np
import pandas as pd

from pydesign._arrays import Bools, Floats, Ints
from pydesign._types import Axes
from pydesign.inference._estimate_data import EstimateData
from pydesign.inference._statistic import Statistic
from pydesign.models._coefficients import Coefficients
from pydesign.models._fitted import Fitted
from pydesign.models._meanings import CoefficientMeaning
from pydesign.models._outcomes import Mean, Ordered, Outcome, Unordered
from pydesign.models.likelihoods._glm import GeneralisedLinear
from pydesign.output.plots._grouped import Estimates, Groups, plot_rows
from pydesign.output.tables import _measures
from pydesign.output.tables._beside import side_by_side
from pydesign.output.tables._estimates import TableOptions, published_se
from pydesign.output.tables._layout import Column, Layout, Row
from pydesign.output.tables._measures import (
    error_field,
    interval_column,
    marked,
    number_field,
    pvalue_field,
)
from pydesign.output.text._estimates import cautions, published_notes
from pydesign.output.text._terms import expression_words, plot_label, reference_row, row_of
from pydesign.sample._labels import NO_LABELS

MEASURES = ("estimate", "se", "ci", "pvalue")
_REFERENCE = "Ref."
_PLURALS = {"exp(coefficient)": "Exponentiated coefficients", "Ratio of means": "Ratios of means"}


def _decimals(values: Floats, se: Floats, exp: bool) -> Ints:
    """The same for all, but more for a term whose units are so small that it would show as 0."""
    usable = np.isfinite(se) & (se > 1e-9 * np.abs(values))
    typical = np.full(len(se), np.median(se[usable]) if usable.any() else np.nan)
    common = 2 if exp else min(_measures.common_decimals(values, typical), 4)
    needed = -np.floor(np.log10(np.where(usable, 2 * se, 1.0)))
    return np.maximum(common, needed).astype(int)


def ratio_name(figures: EstimateData, outcome: Outcome) -> str:
    """A model for counts compares risks if each response is 0 or 1, and there is no exposure."""

    def is_of_risks(coefficients: Statistic) -> Bools:
        likelihood = cast(GeneralisedLinear, cast(Coefficients, coefficients).likelihood)
        is_yes_or_no = np.isin(likelihood.y, (0, 1)).all()
        return np.full(coefficients.size, is_yes_or_no and not np.any(likelihood.offset))

    is_log_linear = (
        isinstance(outcome, Mean) and outcome.family.is_count and outcome.family.link == "log"
    )
    are_risks = is_log_linear and np.all(np.asarray(figures.look_up(is_of_risks)))
    return "Risk ratio" if are_risks else outcome.ratio_name


@dataclass(frozen=True, eq=False)
class CoefficientTable:
    figures: EstimateData
    meanings: Sequence[CoefficientMeaning]
    fitted: Fitted  # with `by`, that of the first domain
    frame: pd.DataFrame  # as `to_frame` gives it
    exp: bool

    @cached_property
    def _numbers(self) -> pd.DataFrame:
        """An infinite coefficient is not shown, nor the ratio of 0 that it may give."""
        finite = np.isfinite(self.figures.values) & np.isfinite(self.frame["estimate"].to_numpy())
        return self.frame.mul(np.where(finite, 1.0, np.nan), axis=0)

    @property
    def _response(self) -> str:
        return self.fitted.outcome.name

    @cached_property
    def _measure(self) -> str:
        return ratio_name(self.figures, self.fitted.outcome) if self.exp else "Coefficient"

    @property
    def title(self) -> str:
        labels = self.figures.labels
        what = _PLURALS.get(self._measure, f"{self._measure}s")
        domain = self.figures.title.removeprefix(self.fitted.matrix.formula.text)
        return f"{what} for {expression_words(self._response, labels)}{domain}"

    @cached_property
    def _panels(self) -> tuple[Groups, list[Hashable]] | None:
        """With each panel's code."""
        index, labels = self.figures.index, self.figures.labels
        if not isinstance(index, pd.MultiIndex):
            return None
        outer = index.droplevel(-1)
        first = np.flatnonzero(~outer.duplicated())
        distinct = outer[first]
        words = [", ".join(w) for w in zip(*labels.of_index(distinct, self._response), strict=True)]
        names = labels.of_levels(outer)
        if isinstance(self.fitted.outcome, Unordered):
            names[-1] = expression_words(self._response, labels)
        return Groups(" and ".join(names), distinct.get_indexer(outer), words), list(distinct)

    def _slopes(self) -> Ints:
        """All the coefficients but intercepts and thresholds, unless there are no others."""
        has_parts = np.array([bool(meaning.parts) for meaning in self.meanings])
        return np.flatnonzero(has_parts | ~has_parts.any())

    def _columns(self, look: TableOptions) -> list[Column]:
        values, se, lower, upper, pvalue = (
            self._numbers[name].to_numpy()
            for name in ("estimate", "se", "lower", "upper", "pvalue")
        )
        se = np.where(np.isnan(published_se(self.figures)), np.nan, se)
        decimals = _decimals(values, se, self.exp) if look.digits is None else look.digits
        columns = {
            "estimate": Column.of(number_field("estimate", self._measure, values, decimals)),
            "se": Column.of(error_field("se", "SE", se, decimals)),
            "ci": interval_column(lower, upper, decimals, look.alpha),
            "pvalue": Column.of(pvalue_field(pvalue)),
        }
        return [columns[measure] for measure in look.measures]

    def _panel(self, columns: list[Column], coefficients: Ints) -> Layout:
        """Each reference level gets a row, before the levels that are compared with it."""
        labels, terms = self.figures.labels, self.figures.index.get_level_values(-1)
        lines: dict[object, tuple[Row, int]] = {}
        for place in coefficients:
            meaning = self.meanings[place]
            subject = row_of(meaning, NO_LABELS, self._response).group
            if reference := reference_row(meaning, labels):
                lines.setdefault(reference[0], (reference[1]._replace(subject=subject), -1))
            row = row_of(meaning, labels, self._response)
            lines[terms[place]] = (row._replace(subject=subject), place)
        rows, places = zip(*lines.values(), strict=True)
        first, *others = (column.take(places) for column in columns)
        columns = [marked(first, np.less(places, 0), _REFERENCE), *others]
        return Layout("", ("Term",), rows, pd.Index(list(lines), name="term"), columns)

    def _model_note(self) -> str:
        outcome, labels = self.fitted.outcome, self.figures.labels
        response = expression_words(self._response, labels)
        if isinstance(outcome, Mean):
            family = f"{outcome.family.name} model with the {outcome.family.link_name.lower()} link"
            if outcome.success is None:
                return f"{family}."
            return (
                f"{family}, for {response} being {labels.of_code(outcome.name, outcome.success)}."
            )
        if isinstance(outcome, Ordered):
            return f"Proportional-odds model, for a higher category of {response}."
        if isinstance(outcome, Unordered):
            base = labels.of_code(outcome.name, outcome.base)
            return f"Multinomial logit model, for each category against {base}."
        return "Cox proportional-hazards model, with Efron's rule for ties."

    def _notes(self) -> tuple[str, ...]:
        figures = self.figures
        df = " to ".join(dict.fromkeys(f"{df:,.4g}" for df in (figures.df.min(), figures.df.max())))
        degrees = f"Intervals and p-values use t on {df} degrees of freedom."
        notes = (*published_notes(figures), degrees, *cautions(figures), figures.method)
        return self._model_note(), *notes

    def layout(self, look: TableOptions, intercept: bool) -> Layout:
        shown = np.arange(len(self.meanings)) if intercept else self._slopes()
        columns = self._columns(look)
        if self._panels is None:
            table = self._panel(columns, shown)
        else:
            groups, codes = self._panels
            parts = {
                code: self._panel(columns, shown[groups.codes[shown] == k])
                for k, code in enumerate(codes)
                if k in groups.codes[shown]
            }
            heads = {code: (groups.name, w) for code, w in zip(codes, groups.labels, strict=True)}
            table = side_by_side(parts, "", heads)
        has_reference = _REFERENCE in (text for c in table.columns for text in c.fields[0].texts)
        legend = _measures.abbreviations(look.measures, *["Ref., reference level"] * has_reference)
        if self.exp and any(not self.meanings[place].parts for place in shown.tolist()):
            legend += ("An intercept or threshold is a baseline on this scale, and not a ratio.",)
        legend += _measures.missing_legend(table.columns)
        return replace(table, title=self.title, legend=legend, notes=self._notes())

    def plot(self, ax: Axes | None, alpha: float) -> Axes:
        shown, labels = self._slopes(), self.figures.labels
        rows = pd.factorize(self.figures.index.get_level_values(-1)[shown])[0]
        first = shown[np.unique(rows, return_index=True)[1]]
        words = [plot_label(self.meanings[place], labels, self._response) for place in first]
        hue = None if self._panels is None else self._panels[0]
        values, lower, upper = self._numbers[["estimate", "lower", "upper"]].to_numpy()[shown].T
        data = Estimates(
            values,
            lower,
            upper,
            title=self.title,
            measure=f"{self._measure}, with its {_measures.level_words(alpha)} confidence interval",
            along=Groups("", rows, words),
            hue=None if hue is None else hue._replace(codes=hue.codes[shown]),
        )
        return plot_rows(data, "point", ax, reference=float(self.exp), log=self.exp)
