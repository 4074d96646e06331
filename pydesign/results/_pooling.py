"""Rubin's rules, for results from several imputations or plausible values."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from pydesign._arrays import Bools, Floats, divide
from pydesign._errors import SurveyError, some, warn
from pydesign.results._description import Name
from pydesign.results._estimate import Estimate
from pydesign.results._figures import Figures
from pydesign.results._labels import match
from pydesign.results._sources import Source, Uncertainty
from pydesign.sample._basis import Basis
from pydesign.variance._tables import identity, sparse


@dataclass(frozen=True, eq=False)
class Pooled(Source):
    """The parts are kept, so that a contrast of the pool is the pool of their contrasts."""

    parts: tuple[Uncertainty, ...]
    departures: Floats  # a row for each part: its values less their mean

    @cached_property
    def _within(self) -> list[Uncertainty]:
        return [part.times(self.jacobian) for part in self.parts]

    @cached_property
    def _between(self) -> Floats:
        """Rows whose cross-products are (1 + 1/m) B."""
        m = len(self.parts)
        return self.departures @ self.jacobian * np.sqrt((1 + 1 / m) / (m - 1))

    @cached_property
    def variances(self) -> Floats:
        within = np.mean([part.variances for part in self._within], axis=0)
        return within + (self._between**2).sum(axis=0)

    def covariance(self) -> Floats:
        total = self._between.T @ self._between
        for part in self._within:
            total += part.covariance() / len(self.parts)
        return total

    @property
    def df(self) -> Floats:
        """Barnard and Rubin's (1999)."""
        between = divide((self._between**2).sum(axis=0), self.variances)
        complete = np.min([part.df for part in self._within], axis=0)
        inverse = divide(1.0, complete, np.inf)
        with np.errstate(invalid="ignore", divide="ignore"):
            observed = (1 + 2 / (complete + 1)) * inverse / (1 - between)
            # A census has only the imputations' own error.
            observed = np.where(self._all_parts_exact | (inverse == 0), 0.0, observed)
            return 1 / (between**2 / (len(self.parts) - 1) + observed)

    @property
    def _all_parts_exact(self) -> Bools:
        return np.logical_and.reduce([part.exact for part in self._within])

    @property
    def exact(self) -> Bools:
        return self._all_parts_exact & (self.variances == 0)

    @property
    def understated(self) -> Bools:
        return np.any([s.understated for part in self._within for s in part.sources], axis=0)

    @property
    def leaves(self) -> list[Source]:
        return [leaf for part in self._within for source in part.sources for leaf in source.leaves]

    @property
    def bases(self) -> list[Basis]:
        return [basis for source in self.parts[0].sources for basis in source.bases]

    @property
    def n(self) -> Floats:
        return np.min(
            [np.sum([s.n for s in part.sources], axis=0) for part in self._within], axis=0
        )

    @property
    def cases(self) -> Floats:
        return np.fmin.reduce([source.cases for part in self._within for source in part.sources])

    @property
    def least_n(self) -> Floats:
        return np.fmin.reduce([source.least_n for part in self._within for source in part.sources])

    def method(self, linear: bool, how: str) -> str:
        return (
            f"Pooled over {len(self.parts)} results by Rubin's rules, with Barnard and Rubin's "
            f"degrees of freedom. In each: {self.parts[0].method(linear, how)}"
        )

    def why_not_with(self, other: Source) -> str:
        return (
            "A pooled result has no known covariance with another result. Combine the estimates "
            "within each imputation first, and pool afterwards; or, if they come from independent "
            "samples, write a - b.independent()."
        )


def _named_alike(first: pd.Index, other: Figures) -> pd.Index:
    """The categories of each plausible value come in a level that is named after it."""
    index = other.index
    of_categories = other.description.words[:2] == ("Proportions of ", Name(index.names[-1]))
    is_own = of_categories and index.nlevels == first.nlevels
    return index.set_names([*index.names[:-1], first.names[-1]]) if is_own else index


def _in_order_of(first: Figures, other: Figures) -> Figures:
    ours, theirs, index = match(first.index, _named_alike(first.index, other))
    alone = len(first) == len(other) == 1
    if alone and "variable" not in first.index.names and not first.index.equals(other.index):
        index = index[:0]
    if not len(first) == len(other) == len(index) or first.index.nlevels != other.index.nlevels:
        odd = [*first.index.difference(other.index), *other.index.difference(first.index)]
        raise SurveyError(
            f"Results to be pooled need the same labels, and {some(odd)} are not in all. Make each "
            "with the same call."
        )
    return other.take(theirs[np.argsort(ours)], first.index)


def pool(results: Iterable[Estimate]) -> Estimate:
    """Combine the results from several imputations or plausible values, by Rubin's rules.

    Parameters
    ----------
    results : list of Estimate
        Two or more with the same labels; only the name of a single variable may differ. For a
        model, pass each fit's ``coefficients``. Pool odds ratios on the log scale, and apply
        ``np.exp`` afterwards.

    Returns
    -------
    Estimate
        Their mean, whose variance adds the spread between them to the sampling variance.

    References
    ----------
    Rubin, D. B. (1987). *Multiple Imputation for Nonresponse in Surveys*. Wiley.
    Barnard, J. and Rubin, D. B. (1999). Small-sample degrees of freedom with multiple
    imputation. *Biometrika*, 86, 948-955.

    Examples
    --------
    >>> parts = [pds.Estimate.given(value, se=2.0) for value in (10.0, 11.0, 12.0)]
    >>> pds.pool(parts).se.round(3).tolist()
    [2.309]
    """
    listed = list(results) if isinstance(results, Iterable) and not isinstance(results, str) else []
    if len(listed) < 2 or not all(isinstance(result, Estimate) for result in listed):
        raise SurveyError(
            "pool takes a list of two or more Estimates, one from each imputation. For models, "
            "pass each one's .coefficients."
        )
    first = listed[0]._figures
    if first.tested is not first:
        warn(
            "These results came from np.exp. Pooled as they are, they get symmetric limits and are "
            "tested against 0. Pool their logarithms, and apply np.exp afterwards."
        )
    parts = [first, *(_in_order_of(first, result._figures) for result in listed[1:])]
    values = np.array([part.values for part in parts])
    mean = values[0] + (values - values[0]).mean(axis=0)
    within = tuple(part.uncertainty for part in parts)
    source = Pooled(sparse(identity(len(first))), within, values - mean)
    words = (*first.description.words, f", pooled over {len(parts)} results")
    description = replace(first.description, words=words, interval="t", linear=False)
    return Estimate(Figures(mean, first.index, Uncertainty(len(first), (source,)), description))
