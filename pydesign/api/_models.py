"""One model for each domain."""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Mapping, Sequence
from functools import cached_property
from typing import Literal

import numpy as np
import pandas as pd

from pydesign._errors import SurveyError, check_choice, format_label, format_labels
from pydesign._types import Label, Values
from pydesign.api._estimate import Estimate
from pydesign.api._model import Model, Presenting, term_names, title_of_test
from pydesign.estimation._levels import index_of
from pydesign.inference._description import Description
from pydesign.inference._estimate_data import EstimateData
from pydesign.inference._hypothesis import HypothesisTest, f_columns
from pydesign.inference._indexing import places_of
from pydesign.inference._statistic import Statistic
from pydesign.models import _descriptions, _margins, _term_tests


class _NoSuchDomain(SurveyError, KeyError):
    __str__ = SurveyError.__str__


def _stacked(domains: pd.Index, inner: Sequence[pd.Index]) -> pd.Index:
    """Each domain's label, before each of its own labels."""
    outer = domains.repeat([len(each) for each in inner])
    joined = inner[0].append(list(inner[1:]))
    return index_of(
        [
            (name, index.get_level_values(place))
            for index in (outer, joined)
            for place, name in enumerate(index.names)
        ]
    )


class Models(Mapping[Hashable, Model], Presenting):
    """The result of a model with `by`: a mapping from each domain's label to its `Model`.

    Its own members are indexed by domain and then by term. The response and each reference level
    are the same in every domain, so coefficients can be compared across them.

    Examples
    --------
    >>> nhanes = pds.datasets.nhanes()
    >>> sample = nhanes.svy.declare(ids="SDMVPSU", strata="SDMVSTRA", weights="WTMEC2YR")
    >>> models = sample.svy.glm("HI_CHOL ~ C(race)", family="binomial", by="RIAGENDR")
    >>> list(models), len(models[1].coefficients - models[2].coefficients)
    ([1, 2], 4)
    """

    def __init__(
        self, models: dict[Hashable, Model], domains: pd.Index, description: Description
    ) -> None:
        self._models, self._domains, self._description = models, domains, description
        self._meanings = [meaning for model in models.values() for meaning in model._meanings]
        first = next(iter(models.values()))
        self._heading = first._heading
        self._first_fitted = first._fitted

    def __getitem__(self, label: Hashable) -> Model:
        if label in self._models:
            return self._models[label]
        try:  # as an estimate is found, so that 0.1 finds the float32 nearest to it
            (place,) = places_of(self._fitted_domains, [label])
        except SurveyError:
            raise _NoSuchDomain(
                f"There is no model for {format_label(label)}, only for {format_labels(self)}."
            ) from None
        return self._models[self._fitted_domains[place]]

    def __iter__(self) -> Iterator[Hashable]:
        return iter(self._models)

    def __len__(self) -> int:
        return len(self._models)

    @property
    def _fitted_domains(self) -> pd.Index:
        return self._domains[[label in self._models for label in self._domains]]

    def _together(
        self, parts: Sequence[tuple[Statistic, pd.Index]], words: Description
    ) -> EstimateData:
        index = _stacked(self._fitted_domains, [index for _, index in parts])
        return EstimateData.of([statistic for statistic, _ in parts], index, words)

    @cached_property
    def _figures(self) -> EstimateData:  # type: ignore[override]
        parts = [(each._fitted.coefficients, each._figures.index) for each in self.values()]
        return self._together(parts, self._description)

    @cached_property
    def _all_rows(self) -> pd.Index | None:
        """With the terms of a domain that has no complete row, which are NaN."""
        if len(self) == len(self._domains):
            return None
        blank = next(iter(self.values()))
        terms = [self._models.get(label, blank)._figures.index for label in self._domains]
        return _stacked(self._domains, terms)

    def _column(self, series: pd.Series) -> pd.Series:
        return series if self._all_rows is None else series.reindex(self._all_rows)

    def to_frame(self, alpha: float = 0.05, *, exp: bool = False) -> pd.DataFrame:
        """Every model's coefficients; NaN for a domain with no complete row.

        Parameters
        ----------
        alpha, exp
            As for `Model.to_frame`.

        Returns
        -------
        DataFrame

        Examples
        --------
        >>> table = pd.DataFrame({"g": list("aabb"), "y": [1, 3, 4, 8]})
        >>> table.svy.declare(fpc=100).svy.glm("y ~ 1", by="g").to_frame()["estimate"].round()
        g  term
        a  Intercept    2.0
        b  Intercept    6.0
        Name: estimate, dtype: float64
        """
        table = self._table(alpha, exp)
        return table if self._all_rows is None else table.reindex(self._all_rows)

    def term_test(
        self, term: Label | Sequence[Label], method: Literal["wald", "lrt"] = "wald"
    ) -> HypothesisTest:
        """Test a term in each domain.

        Parameters
        ----------
        term, method
            As for `Model.term_test`.

        Returns
        -------
        HypothesisTest

        Examples
        --------
        >>> nhanes = pds.datasets.nhanes()
        >>> sample = nhanes.svy.declare(ids="SDMVPSU", strata="SDMVSTRA", weights="WTMEC2YR")
        >>> sample.svy.glm("HI_CHOL ~ agecat", by="RIAGENDR").term_test("agecat").df.shape
        (2, 2)
        """
        names, chosen = term_names(term), check_choice("method", method, _term_tests.METHODS)
        rows = []
        for model in self.values():
            held = _term_tests.columns_of_terms(model._fitted, names)
            rows.append(_term_tests.term_f(model._fitted, held, chosen))
        table = pd.DataFrame(f_columns(*np.transpose(rows)), self._fitted_domains, dtype=float)
        title = title_of_test(names, chosen, self._description)
        description = Description(title, self._description.notes)
        return HypothesisTest(description, table, True, self.method, tuple(self._figures.contexts))

    def margins(self, col: Label, at: Values | None = None) -> Estimate:
        """Predictive margins in each domain, over that domain's rows.

        Parameters
        ----------
        col, at
            As for `Model.margins`.

        Returns
        -------
        Estimate

        Examples
        --------
        >>> nhanes = pds.datasets.nhanes()
        >>> sample = nhanes.svy.declare(ids="SDMVPSU", strata="SDMVSTRA", weights="WTMEC2YR")
        >>> len(sample.svy.glm("HI_CHOL ~ agecat", by="RIAGENDR").margins("agecat"))
        8
        """
        parts = [_margins.margins(model._fitted, col, at) for model in self.values()]
        words = _descriptions.of_margins(col, self._figures, self._first_fitted)
        return Estimate(self._together(parts, words))

    def slopes(self, col: Label) -> Estimate:
        """The average derivative in each domain.

        Parameters
        ----------
        col : label
            As for `Model.slopes`.

        Returns
        -------
        Estimate

        Examples
        --------
        >>> table = pd.DataFrame({"g": list("aaabbb"), "x": [0, 1, 2] * 2, "y": [1, 4, 5, 9, 4, 3]})
        >>> models = table.svy.declare(fpc=100).svy.glm("y ~ x", by="g")
        >>> models.slopes("x").estimate.round(2).tolist()
        [2.0, -3.0]
        """
        parts = [_margins.slope(model._fitted, col) for model in self.values()]
        words = _descriptions.of_slope(col, self._figures, self._first_fitted)
        return Estimate(self._together(parts, words))

    def _facts(self) -> list[str]:
        outcome = next(iter(self.values()))._fitted.outcome
        return [outcome.facts()] if outcome.has_intercept else []  # the others differ by domain
