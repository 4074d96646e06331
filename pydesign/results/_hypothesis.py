"""The result of a test, and Wald's statistic."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from pydesign._arrays import Floats, divide
from pydesign._errors import SurveyError
from pydesign.display._document import Methods
from pydesign.display._layout import Layout
from pydesign.display._tables import Printed, Sheet, numbers_table
from pydesign.results._description import Description, Title
from pydesign.results._figures import ONE_CLUSTER, Figures
from pydesign.results._intervals import f_tail, root
from pydesign.sample._basis import Basis
from pydesign.sample._labels import NO_LABELS
from pydesign.sample._methods import methods_of

_HEADS = {
    "estimate": "Estimate",
    "se": "SE",
    "statistic": "Statistic",
    "df_num": "Numerator df",
    "df_denom": "Denominator df",
    "pvalue": "p-value",
}
_NO_TEST = (
    "There is no p-value where the sample shows no variation, or has too few degrees of freedom "
    "or categories for the test."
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
    _bases: tuple[Basis, ...] = ()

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
        return [methods_of(basis) for basis in self._bases]

    def _published(self) -> Layout:
        layout = self._sheet().layout()
        columns = [replace(c, head=_HEADS.get(c.head, c.head)) for c in layout.columns]
        return replace(layout, columns=columns)

    def _sheet(self) -> Sheet:
        notes = [*self._description.notes, *[_NO_TEST] * bool(self._table["pvalue"].isna().any())]
        labels = self._bases[0].record.labels if self._bases else NO_LABELS
        text = numbers_table(self._table)
        if self._by_domain:
            text.index = labels.printed(text.index)
        title = self._description.title(labels.of_column)
        return Sheet(title, text, [*notes, self.method], self._table)


def f_columns(statistic: Any, top: Any, bottom: Any) -> dict[str, Any]:
    """The columns of an F test's table."""
    pvalue = f_tail(statistic, top, bottom)
    return {"statistic": statistic, "df_num": top, "df_denom": bottom, "pvalue": pvalue}


def _eigen(matrices: Floats) -> tuple[Floats, Floats]:
    """Overwrites them. NumPy takes a whole stack at once, but makes four copies of each."""
    if matrices.ndim > 2 or len(matrices) <= _SMALL_MATRIX:
        return np.linalg.eigh(matrices)
    from scipy.linalg import eigh

    return eigh(matrices.T, overwrite_a=True, check_finite=False, driver="evr")


def wald(values: Floats, covariance: Floats) -> tuple[Floats, Floats]:
    """θ′V⁻¹θ and the rank of V, for one θ or a stack of them.

    A singular V will do where some estimates only repeat others, so that θ lies in its span.
    Any other gives NaN, since the sample then cannot tell how θ varies.
    """
    scale = divide(1.0, root(np.diagonal(covariance, axis1=-2, axis2=-1)))
    correlation, t = covariance * scale[..., None], values * scale
    correlation *= scale[..., None, :]
    known = np.isfinite(correlation).all(axis=(-2, -1)) & np.isfinite(t).all(axis=-1)
    known &= ((scale > 0) | (values == 0)).all(axis=-1)
    spread, axes = _eigen(np.nan_to_num(correlation, copy=False))
    along = np.einsum("...ij,...i->...j", axes, np.nan_to_num(t))
    inside = spread > 1e-11 * spread[..., -1:]
    outside = (along**2 * ~inside).sum(axis=-1)
    known &= (outside <= 1e-12 * (along**2).sum(axis=-1)) & (spread[..., 0] > -1e-8)
    rank = inside.sum(axis=-1)
    statistic = divide(along**2, spread * inside).sum(axis=-1)
    return np.where(known & (rank > 0), statistic, np.nan), np.where(known, rank, t.shape[-1])


def f_test(figures: Figures, words: Title, statistic: Any, top: Any, bottom: Any) -> HypothesisTest:
    """An F test about these figures."""
    table = pd.DataFrame(f_columns(statistic, top, bottom), ["F"], dtype=float)
    cautions = (ONE_CLUSTER,) * bool(figures.understated.any())
    description = Description(words, figures.description.notes + cautions)
    return HypothesisTest(description, table, False, figures.method, tuple(figures.bases))


def joint_test(figures: Figures, words: Title | None = None) -> HypothesisTest:
    """Wald's test that all the figures are 0."""
    if not len(figures):
        raise SurveyError("There are no estimates to test. Widen the domain or the selection.")
    tested = figures.tested
    _ = tested.variances  # for its warnings
    statistic, rank = wald(tested.values, tested.covariance)
    words = words or ("Wald test that all are 0: ", *tested.description.words)
    return f_test(tested, words, divide(statistic, rank, np.nan), rank, tested.uncertainty.joint_df)
