"""A model's coefficients as a frame, as printed text, and as a table or a plot to publish.

The categories of a multinomial response, and the domains of models with `by`, are *panels*: groups
of columns in a table, and colours in a plot.
"""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from pydesign._arrays import Floats, Ints
from pydesign._errors import format_label
from pydesign._types import Axes
from pydesign.inference._estimate_data import EstimateData
from pydesign.models._fitting import ModelData
from pydesign.models._outcomes import GLMOutcome, Ordered, Outcome, Survival, Unordered
from pydesign.output.plots._grouped import Estimates, Groups, plot_rows
from pydesign.output.tables import _measures
from pydesign.output.tables._beside import side_by_side
from pydesign.output.tables._estimates import TableOptions, published_se
from pydesign.output.tables._frames import layout_of, number_column
from pydesign.output.tables._layout import Column, Layout, Row
from pydesign.output.tables._measures import (
    error_field,
    interval_column,
    marked,
    number_field,
    pvalue_field,
)
from pydesign.output.text._estimates import cautions, published_notes
from pydesign.output.text._numbers import pvalue_text
from pydesign.output.text._terms import (
    expression_words,
    plot_label,
    reference_row,
    row_of,
)
from pydesign.sample._labels import NO_LABELS

MEASURES = ("estimate", "se", "ci", "pvalue")
_REFERENCE = "Ref."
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


def _outcome_note(outcome: Outcome) -> str:
    if isinstance(outcome, Ordered):
        order = " < ".join(map(str, outcome.categories))
        return f"Proportional odds of a higher category, in the order {order}."
    if isinstance(outcome, Unordered):
        return f"Log odds of each category against {format_label(outcome.base)}."
    if isinstance(outcome, Survival):
        return f"Events: {outcome.event.sum():,}. Ties: Efron's rule."
    assert isinstance(outcome, GLMOutcome)
    modelled = "" if outcome.success is None else f"Modelled: {outcome.name}[{outcome.success}]. "
    if outcome.trials is not None:
        modelled = f"Successes and failures: {outcome.name}. "
    return f"{modelled}Family: {outcome.family.name}. Link: {outcome.family.link_name}."


def _fit_notes(model: ModelData) -> list[str]:
    fitted = model.first
    note = _outcome_note(fitted.outcome)
    if model.domains is not None:  # thresholds and events differ by domain, as the counts do
        return [note] if fitted.outcome.has_intercept else []
    missing = int(np.sum(fitted.domains.missing))
    rows = f"{len(fitted.domains):,}" + f" ({missing:,} missing)" * (missing > 0)
    return [f"{note} No. observations: {rows}. Df residuals: {fitted.coefficients.df[0]:g}."]


def printed_model(model: ModelData, numbers: pd.DataFrame, exp: bool) -> Layout:
    """The table in statsmodels' style, from the `numbers` that `to_frame` gives."""
    data = model.coefficients
    first = _ratio_names(model)[0].lower() if exp else "coef"
    heads = {"estimate": first, "se": "std err", "t": "t", "lower": "[0.025", "upper": "0.975]"}
    columns = [number_column(head, numbers[name]) for name, head in heads.items()]
    pvalues = numbers["pvalue"].to_numpy()
    columns.insert(3, number_column("P>|t|", pvalues, pvalue_text(pvalues)))
    notes = [*_fit_notes(model), *data.description.note_texts]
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
    def _numbers(self) -> pd.DataFrame:
        """The coefficient frame, with NaN for an infinite coefficient and for its ratio of 0."""
        frame = coefficient_frame(self._data, self.alpha, self.exp)
        finite = np.isfinite(self._data.values) & np.isfinite(frame["estimate"].to_numpy())
        return frame.mul(np.where(finite, 1.0, np.nan), axis=0)

    @property
    def _response(self) -> str:
        return self.model.first.outcome.name

    @cached_property
    def _names(self) -> tuple[str, str]:
        return _ratio_names(self.model) if self.exp else ("Coefficient", "Coefficients")

    @property
    def title(self) -> str:
        labels = self._data.labels
        response = expression_words(self._response, labels)
        description = self.model.description.retitled(f"{self._names[1]} for ", response)
        return description.title.text(labels.of_column)

    @cached_property
    def _panels(self) -> tuple[Groups, list[Hashable]] | None:
        """The panel of each coefficient, and each panel's code; None if there is one panel."""
        index, labels = self._data.index, self._data.labels
        if not isinstance(index, pd.MultiIndex):
            return None
        outer = index.droplevel(-1)
        first = np.flatnonzero(~outer.duplicated())
        distinct = outer[first]
        words = [", ".join(w) for w in zip(*labels.of_index(distinct, self._response), strict=True)]
        names = labels.of_levels(outer)
        if isinstance(self.model.first.outcome, Unordered):
            names[-1] = expression_words(self._response, labels)
        return Groups(" and ".join(names), distinct.get_indexer(outer), words), list(distinct)

    def _slopes(self) -> Ints:
        """All the coefficients but intercepts and thresholds, unless there are no others."""
        has_parts = np.array([bool(meaning.parts) for meaning in self.model.meanings])
        return np.flatnonzero(has_parts | ~has_parts.any())

    def _columns(self, options: TableOptions) -> list[Column]:
        values, se, lower, upper, pvalue = (
            self._numbers[name].to_numpy()
            for name in ("estimate", "se", "lower", "upper", "pvalue")
        )
        se = np.where(np.isnan(published_se(self._data)), np.nan, se)
        decimals = _decimals(values, se, self.exp) if options.digits is None else options.digits
        columns = {
            "estimate": Column.of(number_field("estimate", self._names[0], values, decimals)),
            "se": Column.of(error_field("se", "SE", se, decimals)),
            "ci": interval_column(lower, upper, decimals, options.alpha),
            "pvalue": Column.of(pvalue_field(pvalue)),
        }
        return [columns[measure] for measure in options.measures]

    def _panel(self, columns: list[Column], coefficients: Ints) -> Layout:
        """One panel's table. A reference level gets a row, before those compared with it."""
        labels, terms = self._data.labels, self._data.index.get_level_values(-1)
        lines: dict[object, tuple[Row, int]] = {}
        for place in coefficients:
            meaning = self.model.meanings[place]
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
        outcome, labels = self.model.first.outcome, self._data.labels
        response = expression_words(self._response, labels)
        if isinstance(outcome, GLMOutcome):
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
        data = self._data
        df = " to ".join(dict.fromkeys(f"{df:,.4g}" for df in (data.df.min(), data.df.max())))
        degrees = f"Intervals and p-values use t on {df} degrees of freedom."
        notes = (*published_notes(data), degrees, *cautions(data), data.method)
        return self._model_note(), *notes

    def layout(self, options: TableOptions, intercept: bool) -> Layout:
        shown = np.arange(len(self.model.meanings)) if intercept else self._slopes()
        columns = self._columns(options)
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
        has_reference = any(self.model.meanings[place].has_reference for place in shown.tolist())
        legend = _measures.abbreviations(
            options.measures, *["Ref., reference level"] * has_reference
        )
        if self.exp and any(not self.model.meanings[place].parts for place in shown.tolist()):
            legend += ("An intercept or threshold is a baseline on this scale, and not a ratio.",)
        legend += _measures.missing_legend(table.columns)
        return replace(table, title=self.title, legend=legend, notes=self._notes())

    def plot(self, ax: Axes | None) -> Axes:
        shown, labels = self._slopes(), self._data.labels
        rows = pd.factorize(self._data.index.get_level_values(-1)[shown])[0]
        first = shown[np.unique(rows, return_index=True)[1]]
        words = [plot_label(self.model.meanings[place], labels, self._response) for place in first]
        hue = None if self._panels is None else self._panels[0]
        values, lower, upper = self._numbers[["estimate", "lower", "upper"]].to_numpy()[shown].T
        level = _measures.level_words(self.alpha)
        data = Estimates(
            values,
            lower,
            upper,
            title=self.title,
            measure=f"{self._names[0]}, with its {level} confidence interval",
            along=Groups("", rows, words),
            hue=None if hue is None else hue._replace(codes=hue.codes[shown]),
        )
        return plot_rows(data, "point", ax, reference=float(self.exp), log=self.exp)
