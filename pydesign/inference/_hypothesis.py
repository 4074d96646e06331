"""The record of a test, and Wald's test that several estimates are all 0.

For k estimates θ with covariance V, W = θ′V⁻¹θ, and W/k is referred to an F distribution.

On a pooled sample, a test is run on the mean of the imputations' estimates and covariances, and
gives F on (k, d) degrees of freedom. With r the mean ratio of the variance between imputations to
that within, F/(1 + r) is reported, on k and on Barnard and Rubin's degrees of freedom for
γ = r/(1 + r), whose B has k(m − 1) (Li, Raghunathan and Rubin 1991).

That rejects far too seldom when d is small. The imputations' noise averages out of the mean
covariance, which is therefore steadier than one sample's, and not less so. Unless the design asks
for the textbook's tests, F is found as if the design had 1 + r times its degrees of freedom, and
is referred to 1/(γ²/(k(m − 1)) + 1/d). Wald's test of one restriction stays the t-test.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.linalg import eigh

from pydesign._arrays import Bools, Floats, Ints, divide
from pydesign._errors import SurveyError
from pydesign.inference._description import Description, Note, Title
from pydesign.inference._estimate_data import EstimateData, without_unused_labels
from pydesign.inference._intervals import f_tail, root
from pydesign.inference._pooling import ImputedSource, imputed_df
from pydesign.inference._sample_source import SampleSource, one_cluster_notes, samples_behind
from pydesign.sample._context import EstimationContext

_SMALL_MATRIX = 2_000


@dataclass(frozen=True, eq=False)
class HypothesisTestData:
    """What a `HypothesisTest` holds."""

    description: Description
    # One row, or one for each domain: "statistic", "df" or "df_num" and "df_denom", and "pvalue".
    table: pd.DataFrame
    by_domain: bool
    method: str  # the estimator and the variance formula
    contexts: tuple[EstimationContext, ...] = ()
    cautions: tuple[Note, ...] = ()  # which groups void the test, or were left out of it

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"table": self.table.set_axis(without_unused_labels(self.table.index))}


class FStatistic(NamedTuple):
    """F and its two degrees of freedom: numbers, or arrays by domain."""

    statistic: Any
    top: Any
    bottom: Any

    def pooled(self, increase: Any, imputations: int, steadied: Any = False) -> FStatistic:
        """The test, if imputation adds this share, r, to the covariance that it was run on.

        Where it is `steadied`, it was run on 1 + r times the design's degrees of freedom.
        """
        fmi, between_df = increase / (1 + increase), self.top * (imputations - 1)
        inverse = divide(fmi**2, between_df) + divide(1.0, self.bottom, np.inf)
        usual = imputed_df(self.bottom, fmi, between_df)
        bottom = np.where(steadied & (fmi > 0), divide(1.0, inverse, np.inf), usual)
        return FStatistic(self.statistic / (1 + increase), self.top, bottom)


class Between(NamedTuple):
    """The covariance between a pooled sample's imputations, times 1 + 1/m. It may be a stack."""

    covariance: Floats
    imputations: int
    steadies: bool = True  # False gives the textbook's tests

    @classmethod
    def of(cls, data: EstimateData) -> Between | None:
        pools = [s for s in data.uncertainty.sources if isinstance(s, ImputedSource)]
        if not pools:
            return None
        covariance, least = np.sum([s.between for s in pools], 0), min(len(s.parts) for s in pools)
        return cls(covariance, least, is_adjusted(data.contexts))


class Moments(NamedTuple):
    """Estimates to test and their covariance, or stacks of them. If pooled, that is the mean W."""

    values: Floats
    covariance: Floats
    between: Between | None = None

    @classmethod
    def of(cls, data: EstimateData) -> Moments:
        between = Between.of(data)
        within = data.covariance if between is None else data.covariance - between.covariance
        return cls(data.values, within, between)

    def _mapped(self, values: Floats, change: Callable[[Floats], Floats]) -> Moments:
        between = self.between
        between = between and between._replace(covariance=change(between.covariance))
        return Moments(values, change(self.covariance), between)

    def times(self, contrasts: Floats) -> Moments:
        """Those of the linear functions in the rows of `contrasts`, which may be a stack too."""
        values = (contrasts @ self.values[..., None])[..., 0]
        return self._mapped(values, lambda each: contrasts @ each @ contrasts.swapaxes(-1, -2))

    def take(self, domains: Ints, places: Bools) -> Moments:
        """Some of a stack's domains, and some of the estimates in each."""
        own = np.flatnonzero(places)
        block = np.ix_(domains, own, own)
        return self._mapped(self.values[np.ix_(domains, own)], lambda each: each[block])


def f_columns(statistic: Any, top: Any, bottom: Any) -> dict[str, Any]:
    """The columns of an F test's table."""
    pvalue = f_tail(statistic, top, bottom)
    return {"statistic": statistic, "df_num": top, "df_denom": bottom, "pvalue": pvalue}


def _eigen(matrices: Floats) -> tuple[Floats, Floats]:
    """The eigenvalues and vectors of symmetric matrices, which may be overwritten."""
    # NumPy takes a whole stack at once, but makes four copies of each.
    if matrices.ndim > 2 or len(matrices) <= _SMALL_MATRIX:
        return np.linalg.eigh(matrices)
    return eigh(matrices.T, overwrite_a=True, check_finite=False, driver="evr")


def _quadratic_form(
    values: Floats, covariance: Floats, between: Between | None
) -> tuple[Floats, Floats, Floats | float]:
    """θ′V⁻¹θ, the rank of V and tr(V⁻¹B), for one θ or a stack of them.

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
    trace: Floats | float = 0.0
    if between is not None:
        axes = axes * scale[..., None]
        of_axes = (axes * (between.covariance @ axes)).sum(axis=-2)
        trace = divide(of_axes, spread * inside).sum(axis=-1)
    statistic = np.where(known & (rank > 0), statistic, np.nan)
    return statistic, np.where(known, rank, t.shape[-1]), trace


def wald_test(moments: Moments, df: Any, residual_df: Any, adjusted: bool) -> FStatistic:
    """Wald's test that k values are 0, for one set of them or a stack.

    W/k on the `residual_df` takes the covariance as known, and so rejects too often unless the
    design's `df`, d, is far above k. The adjusted test refers (d − k + 1) W / (k d) to
    F(k, d − k + 1) (Korn and Graubard 1990). One restriction is the t-test either way.
    """
    between, (statistic, k, trace) = moments.between, _quadratic_form(*moments)
    adjusts, increase = adjusted & (k > 1), divide(trace, k)
    steadied = between is not None and between.steadies and adjusts & (df >= k)
    df = np.where(steadied, df * (1 + increase), df)
    shrinking = np.where(adjusts, 1 - divide(k - 1.0, df, np.inf), 1.0)
    statistic = divide(statistic, k, np.nan) * np.where(shrinking > 0, shrinking, np.nan)
    f = FStatistic(statistic, 1.0 * k, np.maximum(np.where(adjusts, df - k + 1, residual_df), 0))
    return f if between is None else f.pooled(increase, between.imputations, steadied)


def is_adjusted(contexts: Sequence[EstimationContext]) -> bool:
    """Whether Wald's F is to be adjusted. Published figures have no covariance to allow for."""
    return any(context.record.design.inference == "adjusted" for context in contexts)


def f_test_about(
    data: EstimateData, title: Title, f: FStatistic, *cautions: Note
) -> HypothesisTestData:
    """The record of one F test, with the notes and the method of the estimates that it is about."""
    table = pd.DataFrame(f_columns(*f), ["F"], dtype=float)
    description, contexts = Description(title, data.description.notes), tuple(data.contexts)
    return HypothesisTestData(description, table, False, data.method, contexts, cautions)


def _restrictions(data: EstimateData, samples: list[SampleSource]) -> Moments:
    """The values to test, and their covariance.

    Groups' gaps from the whole are all 0 once they are equal, so k of them make k − 1
    restrictions. Their covariance is only nearly singular, as the groups' sizes vary too.
    """
    moments = Moments.of(data)
    is_one_sample = len(data.uncertainty.sources) == 1 and samples
    families = samples[0].gaps_from_a_whole(moments.covariance) if is_one_sample else []
    if not families:
        return moments
    contrasts = np.eye(len(data))
    for family in families:
        contrasts[family, family[0]] -= 1
    return moments.times(contrasts[contrasts.any(axis=1)])


def joint_test(data: EstimateData) -> HypothesisTestData:
    """Wald's test that all the estimates have their null values."""
    if not len(data):
        raise SurveyError("There are no estimates to test. Widen the domain or the selection.")
    tested = data.tested
    _ = tested.variances  # for its warnings
    uncertainty, samples = tested.uncertainty, samples_behind(tested.uncertainty)
    moments = _restrictions(tested, samples)
    if lone := one_cluster_notes(uncertainty):
        moments = moments._replace(values=moments.values * np.nan)
    df = residual_df = uncertainty.joint_df
    if samples and np.isfinite(of_design := samples[0].design_df):
        df += of_design - samples[0].joint_df  # what a model's coefficients took
    outcome = wald_test(moments, df, residual_df, is_adjusted(tested.contexts))
    title = Title.joining("Wald test that all are 0: ", tested.description.title)
    test = f_test_about(tested, title, outcome, *lone)
    if len(data) == 1 and data.widened.any.any() and not lone:
        return replace(test, table=test.table.assign(pvalue=data.pvalue))
    return test
