"""A model's coefficients as a frame, as printed text, and as a table or a plot to publish.

The categories of a multinomial response, and the domains of models with `by`, are *panels*: groups
of columns in a table, and colours in a plot.
"""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from pydesign._arrays import Floats, Ints
from pydesign._errors import SurveyError, format_label
from pydesign._types import Axes
from pydesign.inference._estimate_data import EstimateData
from pydesign.inference._row_labels import index_words
from pydesign.inference._widening import Widened
from pydesign.models._fitted import ModelData
from pydesign.models._outcomes import GLMOutcome, Ordered, Outcome, Survival, Unordered
from pydesign.models._term_tests import (
    coefficients_of,
    columns_of_terms,
    term_names,
    variable_pvalues,
)
from pydesign.output.plots._grouped import Estimates, Groups, plot_rows
from pydesign.output.tables import _measures
from pydesign.output.tables._beside import side_by_side
from pydesign.output.tables._estimates import TableOptions, published_se
from pydesign.output.tables._frames import layout_of, number_column, word_column
from pydesign.output.tables._layout import Column, Layout, Row
from pydesign.output.tables._measures import (
    error_field,
    interval_column,
    marked,
    number_field,
    pvalue_field,
)
from pydesign.output.text._conditions import column_words
from pydesign.output.text._estimates import published_cautions, published_notes, title_words
from pydesign.output.text._models import (
    plot_label,
    reference_row,
    response_words,
    row_of,
    term_words,
)
from pydesign.output.text._numbers import pvalue_text
from pydesign.sample._labels import NO_LABELS

MEASURES = ("estimate", "se", "ci", "pvalue", "term_pvalue")
_REFERENCE, _OVERALL, _ALL_TERMS = "Ref.", "Overall p-value", " (all terms)"
_PLAIN = {
    "InverseGaussian": "Inverse Gaussian",
    "NegativeBinomial": "Negative binomial",
    "cloglog": "complementary log-log",
    "inversepower": "inverse",
    "inversesquared": "inverse square",
    "sqrt": "square-root",
}
_NO_VARIATION = (
    "A standard error of 0 means that the sample shows no variation there, as in a perfect fit or "
    "a single cluster. It says nothing of the true error, so there is no p-value or interval."
)


def coefficient_frame(data: EstimateData, alpha: float, exp: bool) -> pd.DataFrame:
    """The coefficients, or their exponentials, with errors, tests and limits."""
    values, se, (lower, upper) = data.values, data.se, data.limits(alpha)
    if exp:
        with np.errstate(over="ignore", invalid="ignore"):
            values, lower, upper = np.exp([values, lower, upper])
            se = se * values
    columns = {"estimate": values, "se": se, "t": data.t, "pvalue": data.pvalue}
    return pd.DataFrame(columns | {"lower": lower, "upper": upper}, data.index.copy(), copy=True)


def _ratio_names(model: ModelData) -> tuple[str, str]:
    """What the exponential of a coefficient is called, in the singular and the plural."""
    outcome = model.first.outcome
    if isinstance(outcome, Survival):
        return "Hazard ratio", "Hazard ratios"
    if not isinstance(outcome, GLMOutcome) or outcome.family.link == "logit":
        return "Odds ratio", "Odds ratios"
    if outcome.family.link != "log":
        return "exp(coefficient)", "Exponentiated coefficients"
    if all(fitted.models_risks for fitted in model.fits):
        return "Risk ratio", "Risk ratios"
    if outcome.family.is_count:
        return "Rate ratio", "Rate ratios"
    return "Ratio of means", "Ratios of means"


# ----- as a model prints


def _outcome_note(outcomes: list[Outcome]) -> str:
    """From the response in each imputation."""
    outcome = outcomes[0]
    if isinstance(outcome, Ordered):
        order = " < ".join(map(str, outcome.categories))
        return f"Proportional odds of a higher category, in the order {order}."
    if isinstance(outcome, Unordered):
        return f"Log odds of each category against {format_label(outcome.base)}."
    if isinstance(outcome, Survival):
        events = np.mean([np.sum(getattr(each, "event", 0)) for each in outcomes])
        strata = f" Strata: {', '.join(outcome.strata)}." * bool(outcome.strata)
        return f"Events: {events:,.0f}.{strata} Ties: Efron's rule."
    assert isinstance(outcome, GLMOutcome)
    modelled = "" if outcome.success is None else f"Modelled: {outcome.name}[{outcome.success}]. "
    if outcome.trials is not None:
        modelled = f"Successes and failures: {outcome.name}. "
    return f"{modelled}Family: {outcome.family.name}. Link: {outcome.family.link_name}."


def _fit_notes(model: ModelData) -> list[str]:
    fitted = model.first
    note = _outcome_note([each.outcome for each in model.each_fit])
    if model.domains is not None:  # thresholds and events differ by domain, as the counts do
        return [note] if fitted.outcome.has_intercept else []
    missing = round(float(np.mean(np.hstack([each.domains.missing for each in model.each_fit]))))
    rows = f"{model.nobs:,}" + f" ({missing:,} missing)" * (missing > 0)
    return [f"{note} No. observations: {rows}. Df residuals: {model.df_resid:g}."]


def printed_model(model: ModelData, numbers: pd.DataFrame, exp: bool) -> Layout:
    """The table in statsmodels' style, from the `numbers` that `to_frame` gives."""
    data = model.coefficients
    first = _ratio_names(model)[0].lower() if exp else "coef"
    heads = {"estimate": first, "se": "std err", "t": "t", "lower": "[0.025", "upper": "0.975]"}
    columns = [number_column(head, numbers[name]) for name, head in heads.items()]
    pvalues = numbers["pvalue"].to_numpy()
    columns.insert(3, number_column("P>|t|", pvalues, pvalue_text(pvalues)))
    notes = [*_fit_notes(model), *data.description.note_texts]
    if widening := _measures.widened_legend(data.widened, with_pvalues=True):
        marks = numbers.index.isin(data.index[data.widened.any])
        columns.append(word_column("", np.where(marks, _measures.WIDENED, "").tolist()))
        notes += widening
    if ((data.variances == 0) & ~data.exact).any():
        notes.append(_NO_VARIATION)
    title = f"Survey {model.first.outcome.heading}: {data.title}"
    return layout_of(title, NO_LABELS.printed(numbers.index), columns, [*notes, data.method])


# ----- as a table or a plot to publish


def _decimals(values: Floats, se: Floats, exp: bool) -> Ints:
    """Decimals by coefficient: the same for all, but more for one that would show as 0."""
    usable = np.isfinite(se) & (se > 1e-9 * np.abs(values))
    typical = np.full(len(se), np.median(se[usable]) if usable.any() else np.nan)
    common = 2 if exp else min(_measures.common_decimals(values, typical), 4)
    needed = -np.floor(np.log10(np.where(usable, 2 * se, 1.0)))
    return np.maximum(common, needed).astype(int)


class _Line(NamedTuple):
    row: Row
    place: int = -1  # of its coefficient, if it has one
    test: int = -1  # of a coefficient whose variable's p-value it shows


@dataclass(frozen=True, eq=False)
class CoefficientTable:
    """A model's coefficients with their terms in words, from which a table or a plot is made."""

    model: ModelData
    alpha: float
    exp: bool

    @property
    def _data(self) -> EstimateData:
        return self.model.coefficients

    @cached_property
    def numbers(self) -> pd.DataFrame:
        """The coefficient frame, with NaN for an infinite coefficient and for its ratio of 0."""
        frame = coefficient_frame(self._data, self.alpha, self.exp)
        finite = np.isfinite(self._data.values) & np.isfinite(frame["estimate"].to_numpy())
        return frame.mul(np.where(finite, 1.0, np.nan), axis=0)

    @property
    def _response(self) -> str:
        return self.model.first.outcome.name

    @cached_property
    def names(self) -> tuple[str, str]:
        return _ratio_names(self.model) if self.exp else ("Coefficient", "Coefficients")

    @property
    def title(self) -> str:
        labels = self._data.labels
        response = term_words(self._response, labels)
        description = self.model.description.retitled(f"{self.names[1]} for ", response)
        return title_words(description.title, labels)

    @cached_property
    def _panels(self) -> tuple[Groups, list[Hashable]] | None:
        """The panel of each coefficient, and each panel's code; None if there is one panel."""
        index, labels = self._data.index, self._data.labels
        if not isinstance(index, pd.MultiIndex):
            return None
        outer = index.droplevel(-1)
        first = np.flatnonzero(~outer.duplicated())
        distinct = outer[first]
        groupings = self.model.description.groupings
        entries = zip(*index_words(distinct, labels, groupings, self._response), strict=True)
        words = [", ".join(dict.fromkeys(entry) if groupings else entry) for entry in entries]
        names = [column_words(name, labels) for name in outer.names]
        names = ["Subgroup", *names[2:]] if groupings else names
        if isinstance(self.model.first.outcome, Unordered):
            names[-1] = term_words(self._response, labels)
        return Groups(" and ".join(names), distinct.get_indexer(outer), words), list(distinct)

    def chosen(self, term: object, intercept: bool) -> Ints:
        """The coefficients of a term; or else all, with or without intercepts and thresholds."""
        if term is not None:
            pairs = zip(
                self.model.fits, columns_of_terms(self.model, term_names(term)), strict=True
            )
            found = np.concatenate([coefficients_of(fitted, held) for fitted, held in pairs])
            if not found.any():
                raise SurveyError(
                    f"The term {term!r} has one category here, and so no coefficient."
                )
            return np.flatnonzero(found)
        has_parts = np.array([bool(meaning.parts) for meaning in self.model.meanings])
        return np.flatnonzero(has_parts | ~has_parts.any() | intercept)

    def _widened(self, shown: Ints | slice) -> Widened:
        return Widened(*(cause[shown] for cause in self._data.widened))

    def columns(self, options: TableOptions, shown: Ints | slice = slice(None)) -> list[Column]:
        """A column for each measure, with a row for each coefficient that is `shown`."""
        values, se, lower, upper, pvalue = (
            self.numbers[name].to_numpy()[shown]
            for name in ("estimate", "se", "lower", "upper", "pvalue")
        )
        se = np.where(np.isnan(published_se(self._data)[shown]), np.nan, se)
        decimals = _decimals(values, se, self.exp) if options.digits is None else options.digits
        columns = {
            "estimate": Column.of(number_field("estimate", self.names[0], values, decimals)),
            "se": Column.of(error_field("se", "SE", se, decimals)),
            "ci": interval_column(lower, upper, decimals, options.alpha),
            "pvalue": Column.of(pvalue_field(pvalue)),
        }
        if marked_one := next((m for m in ("ci", "pvalue") if m in options.measures), None):
            columns[marked_one] = _measures.marked_widened(
                columns[marked_one], self._widened(shown)
            )
        if "term_pvalue" in options.measures:
            field = pvalue_field(variable_pvalues(self.model)[shown])
            columns["term_pvalue"] = Column.of(replace(field, name="term_pvalue", head=_OVERALL))
        return [columns[measure] for measure in options.measures]

    @cached_property
    def _terms_by_variable(self) -> dict[frozenset[Hashable], set[str]]:
        found: dict[frozenset[Hashable], set[str]] = {}
        for meaning in self.model.meanings:
            found.setdefault(frozenset(meaning.variables), set()).add(meaning.term)
        return found

    def _lines(self, coefficients: Ints, tested: bool) -> dict[Hashable, _Line]:
        """One panel's rows. A reference level gets one, before those compared with it.

        If variables are `tested`, the first row of each is a heading, which can hold its p-value.
        """
        labels, terms = self._data.labels, self._data.index.get_level_values(-1)
        lines: dict[Hashable, _Line] = {}
        seen: set[frozenset[Hashable]] = {frozenset()}
        for place in coefficients:
            meaning = self.model.meanings[place]
            subject = row_of(meaning, NO_LABELS, self._response).group
            row = row_of(meaning, labels, self._response)._replace(subject=subject)
            test = -1 if not tested or frozenset(meaning.variables) in seen else place
            seen.add(frozenset(meaning.variables))
            if test >= 0 and len(self._terms_by_variable[frozenset(meaning.variables)]) > 1:
                words = " × ".join(column_words(name, labels) for name in meaning.variables)
                key = ":".join(map(str, meaning.variables)) + _ALL_TERMS
                heading = Row((words + _ALL_TERMS,), words + _ALL_TERMS, True, key)
                lines[key], test = _Line(heading, -1, test), -1
            elif test >= 0 and not row.is_heading:
                heading = row._replace(labels=(row.group,), is_heading=True)
                lines[meaning.term], test = _Line(heading, -1, test), -1
            if reference := reference_row(meaning, labels):
                lines.setdefault(reference[0], _Line(reference[1]._replace(subject=subject)))
            lines[terms[place]] = _Line(row, place, test)
        return lines

    def _panel(self, columns: dict[str, Column], coefficients: Ints, tested: bool) -> Layout:
        lines = self._lines(coefficients, "term_pvalue" in columns)
        rows, places, tests = zip(*lines.values(), strict=True)
        is_reference = np.less(places, 0) & ~np.array([row.is_heading for row in rows])
        first = next((name for name in columns if name != "term_pvalue"), None)
        shown = {
            name: own.take(tests if name == "term_pvalue" else places)
            for name, own in columns.items()
        }
        if first is not None:
            shown[first] = marked(shown[first], is_reference, _REFERENCE)
        if not tested:
            shown.pop("term_pvalue", None)
        return Layout("", ("Term",), rows, pd.Index(list(lines), name="term"), list(shown.values()))

    def _ends_its_fit(self, place: int) -> bool:
        """Whether a coefficient is in its fit's last panel. A test covers all the categories."""
        ends = np.cumsum([fitted.coefficients.size for fitted in self.model.fits])
        last = ends[np.searchsorted(ends, place, side="right")] - 1
        return bool(self.model.meanings[place].category == self.model.meanings[last].category)

    def _model_note(self) -> str:
        outcome, labels = self.model.first.outcome, self._data.labels
        response = term_words(self._response, labels)
        if isinstance(outcome, GLMOutcome):
            name, link = outcome.family.name, outcome.family.link_name.lower()
            family = f"{_PLAIN.get(name, name)} model with the {_PLAIN.get(link, link)} link"
            if outcome.success is None:
                return f"{family}."
            return f"{family}, for {response_words(self.model)}."
        if isinstance(outcome, Ordered):
            return f"Proportional-odds model, for a higher category of {response}."
        if isinstance(outcome, Unordered):
            base = labels.of_code(outcome.name, outcome.base)
            return f"Multinomial logit model, for each category against {base}."
        assert isinstance(outcome, Survival)
        strata = " and ".join(term_words(name, labels) for name in outcome.strata)
        stratified = f" stratified by {strata}" * bool(strata)
        return f"Cox proportional-hazards model{stratified}, with Efron's rule for ties."

    def notes(self, shown: Ints) -> tuple[str, ...]:
        data = self._data.take(shown)
        ends = data.df.min(), data.df.max()
        df = " to ".join(dict.fromkeys(f"{df:,.1f}".removesuffix(".0") for df in ends))
        degrees = f"Intervals and p-values use t on {df} degrees of freedom."
        notes = (*published_notes(data), degrees, *published_cautions(data))
        return self._model_note(), *notes

    def legend(
        self, measures: Sequence[str], columns: Sequence[Column], shown: Ints, *own: str
    ) -> tuple[str, ...]:
        """The abbreviations, with any of the table's `own`, and the key to its marks."""
        legend = list(_measures.abbreviations(measures, *own))
        if "term_pvalue" in measures:
            legend.append(f"{_OVERALL}: Wald test of all the terms of a variable or interaction.")
        if "ci" in measures or "pvalue" in measures:
            widened = self._widened(shown)
            legend += _measures.widened_legend(widened, "pvalue" in measures, "ci" in measures)
        return *legend, *_measures.missing_legend(columns)

    def layout(self, options: TableOptions, shown: Ints) -> Layout:
        columns = dict(zip(options.measures, self.columns(options), strict=True))
        if self._panels is None:
            table = self._panel(columns, shown, tested=True)
        else:
            groups, codes = self._panels
            members = {code: shown[groups.codes[shown] == k] for k, code in enumerate(codes)}
            parts = {
                code: self._panel(columns, own, self._ends_its_fit(own[0]))
                for code, own in members.items()
                if len(own)
            }
            heads = {code: (groups.name, w) for code, w in zip(codes, groups.labels, strict=True)}
            table = side_by_side(parts, "", heads)
        has_reference = any(self.model.meanings[place].has_reference for place in shown.tolist())
        legend = self.legend(
            options.measures, table.columns, shown, *["Ref., reference level"] * has_reference
        )
        if self.exp and any(not self.model.meanings[place].parts for place in shown.tolist()):
            legend += ("An intercept or threshold is a baseline on this scale, and not a ratio.",)
        return replace(table, title=self.title, legend=legend, notes=self.notes(shown))

    def plot(self, ax: Axes | None, shown: Ints) -> Axes:
        labels = self._data.labels
        rows = pd.factorize(self._data.index.get_level_values(-1)[shown])[0]
        first = shown[np.unique(rows, return_index=True)[1]]
        words = [plot_label(self.model.meanings[place], labels, self._response) for place in first]
        hue = None if self._panels is None else self._panels[0]
        values, lower, upper = self.numbers[["estimate", "lower", "upper"]].to_numpy()[shown].T
        level = _measures.level_words(self.alpha)
        data = Estimates(
            values,
            lower,
            upper,
            title=self.title,
            measure=f"{self.names[0]}, with its {level} confidence interval",
            along=Groups("", rows, words),
            hue=None if hue is None else hue._replace(codes=hue.codes[shown]),
        )
        return plot_rows(data, "point", ax, reference=float(self.exp), log=self.exp)
