"""Design-based tests."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from pydesign._arrays import Floats, divide
from pydesign._errors import SurveyError, show, some
from pydesign.columns._columns import name_of
from pydesign.columns._keys import Key, narrowed
from pydesign.columns._references import split, terms
from pydesign.display._tables import Printed, Sheet, numbers_table
from pydesign.estimation import _blocks
from pydesign.estimation._assembly import describe_method, row_notes, with_domains
from pydesign.estimation._domains import Domains
from pydesign.results._intervals import f_tail, root, t_tail
from pydesign.sample._summary import methods_paragraph
from pydesign.variance._tables import from_entries

_MOST_CELLS = 2_500


@dataclass(frozen=True, eq=False, repr=False)
class HypothesisTest(Printed):
    """The result of `chi2`, `ttest` or `term_test`. With `by`, each attribute is by domain.

    Attributes
    ----------
    statistic : float
        F, or t.
    df : float, or a pair of floats for F
    pvalue : float
        Two-sided, for t.
    method : str

    Examples
    --------
    >>> nhanes = pds.datasets.nhanes()
    >>> sample = nhanes.svy.declare(ids="SDMVPSU", strata="SDMVSTRA", weights="WTMEC2YR")
    >>> sample.svy.ttest("HI_CHOL ~ RIAGENDR").df
    15.0
    """

    _title: str
    _table: pd.DataFrame
    _by_domain: bool
    method: str
    _notes: list[str] = field(default_factory=list)
    _paragraph: str = ""

    def _read(self, column: str) -> Any:
        return self._table[column].copy() if self._by_domain else float(self._table[column].iloc[0])

    @property
    def statistic(self) -> Any:
        """F, or t."""
        return self._read("statistic")

    @property
    def df(self) -> Any:
        """The degrees of freedom: for F, those of the numerator and the denominator."""
        if "df" in self._table:
            return self._read("df")
        pair = ["df_num", "df_denom"]
        return self._table[pair].copy() if self._by_domain else tuple(map(self._read, pair))

    @property
    def pvalue(self) -> Any:
        """The chance of a statistic as extreme, under the null hypothesis."""
        return self._read("pvalue")

    def to_frame(self) -> pd.DataFrame:
        """The results as a table. A t-test adds the estimate tested and its standard error."""
        return self._table.copy()

    def _methods_paragraph(self) -> str:
        return self._paragraph

    def _sheet(self) -> Sheet:
        return Sheet(self._title, numbers_table(self._table), [*self._notes, self.method])


def _result(title: str, domains: Domains, name: str, columns: dict[str, Any]) -> HypothesisTest:
    by_domain = domains.labels is not None
    table = pd.DataFrame(columns, domains.index if by_domain else [name], dtype=float)
    table.iloc[domains.void] = np.nan
    notes = row_notes(domains)
    if missing := int(np.sum(domains.missing)):
        notes.append(f"Rows left out for a missing value: {missing:,}.")
    paragraph = methods_paragraph(domains.sample.record, domains.engine)
    method = describe_method(domains, linear=False)
    return HypothesisTest(with_domains(title, domains), table, by_domain, method, notes, paragraph)


def _interactions(count: int) -> Floats:
    return np.eye(count)[:, 1:] - 1 / count


def _rao_scott(domains: Domains, rows: Key, columns: Key) -> tuple[float, float, float, float]:
    """Pearson's statistic over the sum of the generalised design effects (Rao and Scott 1984)."""
    height, width = len(rows.labels), len(columns.labels)
    if min(height, width) < 2:
        return (np.nan,) * 4
    block = _blocks.shares(
        domains, rows.codes * width + columns.codes, np.zeros(height * width, int)
    )
    covariance = domains.source.covariance(block.scores, np.arange(height * width))
    p = block.estimate.reshape(height, width)
    expected = np.outer(p.sum(axis=1), p.sum(axis=0))
    contrasts = np.kron(_interactions(height), _interactions(width))
    scaled = contrasts * divide(1.0, block.estimate)[:, None]
    effects = np.linalg.pinv(contrasts.T @ scaled, hermitian=True) @ scaled.T @ covariance @ scaled
    if not np.trace(effects) > 1e-24:
        return (np.nan,) * 4
    statistic = divide((p - expected) ** 2, expected).sum() / np.trace(effects)
    top = np.trace(effects) ** 2 / (effects * effects.T).sum()
    return statistic, top, top * domains.df[0], f_tail(statistic, top, top * domains.df[0])


def chi2(domains: Domains, a: Any, b: Any) -> HypothesisTest:
    references = [domains.columns.variable("a", a), domains.columns.variable("b", b)]
    names = [name_of(reference) for reference in references]
    domains, keys = domains.keys(*references)
    for name, key in zip(names, keys, strict=True):
        if len(key.labels) == 1:
            raise SurveyError(
                f"A test of association needs two or more categories, and {show(name)} has only "
                f"{some(key.labels)} here. Choose another column, or widen the domain."
            )
    if (cells := len(keys[0].labels) * len(keys[1].labels)) > _MOST_CELLS:
        raise SurveyError(
            f"The table has {cells:,} cells, and the limit is {_MOST_CELLS:,}. Group the values."
        )
    whole = [domains.columns.key(reference) for reference in references]
    results = [
        _rao_scott(domain, *(narrowed(key, domain.keep) for key in whole))
        for domain in domains.each_domain()
    ]
    labels = ["statistic", "df_num", "df_denom", "pvalue"]
    columns = dict(zip(labels, np.reshape(results, (-1, 4)).T, strict=True))
    return _result(f"Rao–Scott test of {names[0]} × {names[1]}", domains, "F", columns)


def _sides(domains: Domains, formula: Any) -> list[Any]:
    sides = split(formula, "~") if isinstance(formula, str) else []
    found = [[s] if domains.columns.has(s) else terms(f"~{s}") for s in sides if s]
    if [len(side) for side in found] != [1, 1] or found[0] == [None]:
        raise SurveyError(f"ttest takes 'y ~ group', or 'y ~ 1' for a mean of 0, not {formula!r}.")
    return [side[0] for side in found]


def ttest(domains: Domains, formula: Any) -> HypothesisTest:
    y, group = _sides(domains, formula)
    domains = domains.numbers(y)[0]
    domains, keys = domains.keys(*([] if group is None else [group]))
    values = domains.of_table(domains.columns.numbers(y))
    if group is None:
        block, title = _blocks.ratio(domains, values), f"t-test that the mean of {name_of(y)} is 0"
        estimate, scores = block.estimate, block.scores
    else:
        (key,) = keys
        if len(key.labels) != 2:
            raise SurveyError(
                f"A t-test compares two groups, and {show(name_of(group))} has {len(key.labels):,} "
                f"here ({some(key.labels)}). Choose two with where=, or use glm and term_test."
            )
        title = f"t-test of {name_of(y)}: {name_of(group)} {key.labels[1]} − {key.labels[0]}"
        cell = key.codes if domains.domain is None else 2 * domains.domain + key.codes
        means = _blocks.ratio(replace(domains, domain=cell, count=2 * domains.count), values)
        each = np.arange(2 * domains.count)
        signed = means.scores.scale * (each % 2 * 2 - 1)
        estimate = means.estimate[1::2] - means.estimate[::2]
        scores = replace(
            means.scores,
            scale=np.ones(domains.count),
            mix=from_entries(signed, each, each // 2, (len(each), domains.count)),
            deviations=lambda r: np.diff(means.scores.deviations(r), axis=1)[:, ::2],
        )
    se = np.where(np.isnan(estimate), np.nan, root(domains.source.variances(scores)))
    statistic, df = divide(estimate, se, np.nan), np.maximum(domains.df - 1, 0)
    columns = {"estimate": estimate, "se": se, "statistic": statistic, "df": df}
    return _result(title, domains, "t", columns | {"pvalue": t_tail(statistic, df)})
