"""The result of a test, and Wald's statistic."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.linalg import eigh

from pydesign._arrays import Floats, divide
from pydesign._errors import SurveyError
from pydesign.inference._description import Description, Title
from pydesign.inference._estimate_data import EstimateData, without_unused_labels
from pydesign.inference._intervals import f_tail, root
from pydesign.inference._sample_source import SampleSource, one_cluster_notes, samples_behind
from pydesign.output._document import Methods
from pydesign.output.tables._layout import Layout
from pydesign.output.text._methods import methods_of
from pydesign.output.text._printed import Printed, Sheet, numbers_table
from pydesign.sample._context import EstimationContext
from pydesign.sample._labels import NO_LABELS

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

_SMALL_MATRIX = 2_000


@dataclass(frozen=True, eq=False, repr=False)
class HypothesisTest(Printed):
    """The result of `chi2`, `ttest`, `ranktest`, `Estimate.test` or `Model.term_test`.

    With `by`, each attribute holds one value for each domain.

    Attributes
    ----------
    method : str
        The estimator and the variance formula, in words.

    Examples
    --------
    >>> nhanes = pds.datasets.nhanes()
    >>> sample = nhanes.svy.declare(ids="SDMVPSU", strata="SDMVSTRA", weights="WTMEC2YR")
    >>> sample.svy.ttest("HI_CHOL ~ RIAGENDR").df
    15.0
    """

    _description: Description
    _table: pd.DataFrame
    _by_domain: bool
    method: str
    """The estimator and the variance formula."""
    _bases: tuple[EstimationContext, ...] = ()
    _cautions: tuple[str, ...] = ()  # which groups void the test, or were left out of it

    def __getstate__(self) -> dict[str, Any]:
        table = self._table.set_axis(without_unused_labels(self._table.index))
        return {**vars(self), "_table": table}

    def _read(self, column: str) -> Any:
        return self._table[column].copy() if self._by_domain else float(self._table[column].iloc[0])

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
        if "df" in self._table:
            return self._read("df")
        pair = ["df_num", "df_denom"]
        return self._table[pair].copy() if self._by_domain else tuple(map(self._read, pair))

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

    def to_frame(self) -> pd.DataFrame:
        """The results as a table. A t-test adds the estimate tested and its standard error.

        Examples
        --------
        >>> test = pd.DataFrame({"y": [3, 5, 4, 8]}).svy.declare(fpc=100).svy.ttest("y ~ 1")
        >>> list(test.to_frame())
        ['estimate', 'se', 'statistic', 'df', 'pvalue']
        """
        return self._table.copy()

    def _methods(self) -> list[Methods]:
        return [methods_of(context) for context in self._bases]

    def _published(self) -> Layout:
        layout = self._sheet().layout()
        columns = [replace(c, head=_HEADS.get(c.head, c.head)) for c in layout.columns]
        return replace(layout, columns=columns)

    def _sheet(self) -> Sheet:
        notes = [*dict.fromkeys(self._description.notes + self._cautions)]
        notes += [_NO_TEST] * bool(self._table["pvalue"].isna().any())
        labels = self._bases[0].labels if self._bases else NO_LABELS
        text = numbers_table(self._table)
        if self._by_domain:
            text.index = labels.printed(text.index)
        title = self._description.title(labels.of_column)
        return Sheet(title, text, [*notes, self.method], self._table)


class FStatistic(NamedTuple):
    """F and its two degrees of freedom: numbers, or arrays by domain."""

    statistic: Any
    top: Any
    bottom: Any


def f_columns(statistic: Any, top: Any, bottom: Any) -> dict[str, Any]:
    """The columns of an F test's table."""
    pvalue = f_tail(statistic, top, bottom)
    return {"statistic": statistic, "df_num": top, "df_denom": bottom, "pvalue": pvalue}


def _eigen(matrices: Floats) -> tuple[Floats, Floats]:
    """Overwrites them. NumPy takes a whole stack at once, but makes four copies of each."""
    if matrices.ndim > 2 or len(matrices) <= _SMALL_MATRIX:
        return np.linalg.eigh(matrices)
    return eigh(matrices.T, overwrite_a=True, check_finite=False, driver="evr")


def _quadratic_form(values: Floats, covariance: Floats) -> tuple[Floats, Floats]:
    """θ′V⁻¹θ and the rank of V, for one θ or a stack of them.

    A singular V will do where some estimates only repeat others, so that θ lies in its span.
    Any other gives NaN, since the sample then cannot tell how θ varies.
    """
    scale = divide(1.0, root(np.diagonal(covariance, axis1=-2, axis2=-1)))
    correlation, t = covariance * scale[..., None], np.where(np.isinf(values), 0, values) * scale
    endless = (np.isinf(values) & (scale > 0)).any(axis=-1)  # as a share is from 0, in logits
    t[endless] = 0
    correlation *= scale[..., None, :]
    known = np.isfinite(correlation).all(axis=(-2, -1)) & np.isfinite(t).all(axis=-1)
    known &= ((scale > 0) | (values == 0)).all(axis=-1)
    spread, axes = _eigen(np.nan_to_num(correlation, copy=False))
    along = np.einsum("...ij,...i->...j", axes, np.nan_to_num(t))
    inside = spread > 1e-11 * spread[..., -1:]
    outside = (along**2 * ~inside).sum(axis=-1)
    known &= (outside <= 1e-12 * (along**2).sum(axis=-1)) & (spread[..., 0] > -1e-8)
    rank = inside.sum(axis=-1)
    statistic = np.where(endless, np.inf, divide(along**2, spread * inside).sum(axis=-1))
    return np.where(known & (rank > 0), statistic, np.nan), np.where(known, rank, t.shape[-1])


def wald_f(
    values: Floats, covariance: Floats, df: Any, residual_df: Any, adjusted: bool
) -> FStatistic:
    """Wald's test that k values are 0, for one set of them or a stack.

    W/k on the `residual_df` takes the covariance as known, and so rejects too often unless the
    design's `df`, d, is far above k. The adjusted test refers (d − k + 1) W / (k d) to
    F(k, d − k + 1) (Korn and Graubard 1990). One restriction is the t-test either way.
    """
    statistic, k = _quadratic_form(values, covariance)
    adjusts = adjusted & (k > 1)
    shrinking = np.where(adjusts, 1 - divide(k - 1.0, df, np.inf), 1.0)
    statistic = divide(statistic, k, np.nan) * np.where(shrinking > 0, shrinking, np.nan)
    return FStatistic(statistic, 1.0 * k, np.maximum(np.where(adjusts, df - k + 1, residual_df), 0))


def is_adjusted(contexts: Sequence[EstimationContext]) -> bool:
    """Whether Wald's F is to be adjusted. Published figures have no covariance to allow for."""
    return any(context.record.design.inference == "adjusted" for context in contexts)


def against_first(count: int) -> Floats:
    """The contrasts that are all 0 if `count` values are equal."""
    return np.eye(count)[1:] - np.eye(count)[0]


def f_test(
    figures: EstimateData, words: Title, statistic: Any, top: Any, bottom: Any, *cautions: str
) -> HypothesisTest:
    """An F test about these figures."""
    table = pd.DataFrame(f_columns(statistic, top, bottom), ["F"], dtype=float)
    description, contexts = Description(words, figures.description.notes), tuple(figures.contexts)
    return HypothesisTest(description, table, False, figures.method, contexts, cautions)


def _restrictions(figures: EstimateData, samples: list[SampleSource]) -> tuple[Floats, Floats]:
    """The values to test, and their covariance.

    Groups' gaps from the whole are all 0 once they are equal, so k of them make k − 1
    restrictions. Their covariance is only nearly singular, as the groups' sizes vary too.
    """
    values, covariance = figures.values, figures.covariance
    is_one_sample = len(figures.uncertainty.sources) == 1 and samples
    families = samples[0].gaps_from_a_whole(covariance) if is_one_sample else []
    if not families:
        return values, covariance
    contrasts = np.eye(len(values))
    for family in families:
        contrasts[family, family[0]] -= 1
    contrasts = contrasts[contrasts.any(axis=1)]
    return contrasts @ values, contrasts @ covariance @ contrasts.T


def joint_test(figures: EstimateData, words: Title | None = None) -> HypothesisTest:
    """Wald's test that all the figures are 0."""
    if not len(figures):
        raise SurveyError("There are no estimates to test. Widen the domain or the selection.")
    tested = figures.tested
    _ = tested.variances  # for its warnings
    uncertainty, samples = tested.uncertainty, samples_behind(tested.uncertainty)
    values, covariance = _restrictions(tested, samples)
    if lone := one_cluster_notes(uncertainty):
        values = values * np.nan
    df = residual_df = uncertainty.joint_df
    if samples and np.isfinite(of_design := samples[0].design_df):
        df += of_design - samples[0].joint_df  # what a model's coefficients took
    outcome = wald_f(values, covariance, df, residual_df, is_adjusted(tested.contexts))
    words = words or ("Wald test that all are 0: ", *tested.description.words)
    return f_test(tested, words, *outcome, *lone)


def equal_means_test(means: EstimateData) -> HypothesisTest:
    """Wald's test that one sample's groups have the same mean, as `glm` would test their factor.

    A group of one row shows no error, and is left out so that the others can be compared.
    """
    compared = means.take(np.flatnonzero(np.isfinite(means.values) & (means.n > 1)))
    notes = ("A test of means leaves out any group of one row.",) * bool((means.n == 1).any())
    words, count = ("Wald test that all are equal: ", *means.description.words), len(compared)
    if (lone := one_cluster_notes(compared.uncertainty)) or count < 2:
        return f_test(means, words, np.nan, np.nan, np.nan, *notes, *lone)
    contrasts, df = against_first(count), compared.uncertainty.joint_df
    lost = count - 1 if means.contexts[0].record.design.df is None else 0
    outcome = wald_f(
        contrasts @ compared.values,
        contrasts @ compared.covariance @ contrasts.T,
        df,
        df - lost,
        is_adjusted(means.contexts),
    )
    return f_test(means, words, *outcome, *notes)
