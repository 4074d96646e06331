"""The result of a statistic."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pydesign._arrays import Floats, Ints, divide
from pydesign._errors import SurveyError, is_number, show, some, warn
from pydesign.display._plots import plot_intervals
from pydesign.display._tables import Printed, Sheet, estimates_table, two_way_table
from pydesign.results._intervals import Limits, check_alpha, root, symmetric

_MOST_COVARIANCES = 10_000


@dataclass(frozen=True)
class Details:
    """All of an estimate but its values. Each function is called when its answer is first read."""

    title: str
    variance: Callable[[], Floats]
    covariance: Callable[[Ints], Floats]
    df: Callable[[], Floats]
    simple_variance: Callable[[], Floats]
    method: Callable[[], str]
    notes: Callable[[], list[str]]
    counts: Callable[[], dict[str, Floats]]  # of rows used and missing
    methods_paragraph: Callable[[], str]
    limits: Callable[[float], Limits] | None = None  # None: estimate ± t · se
    interval: str = "t"
    two_way: bool = False


class Estimate(Printed):
    """Estimates with their design-based errors. It prints as a table.

    The index has a level for each `by` column, then the variable (left out for one variable with
    `by`), then the category or quantile. Multiplying or dividing by a number changes the units.

    Examples
    --------
    >>> nhanes = pds.datasets.nhanes()
    >>> sample = nhanes.svy.declare(ids="SDMVPSU", strata="SDMVSTRA", weights="WTMEC2YR")
    >>> percent = 100 * sample.svy.mean("HI_CHOL", by="RIAGENDR")
    >>> percent.se.round(2).tolist()
    [0.68, 0.65]
    """

    __array_ufunc__ = None  # so that a NumPy number times an Estimate is an Estimate

    def __init__(self, values: Floats, index: pd.Index, details: Details) -> None:
        self._values, self._index, self._details = values, index, details

    def _series(self, values: Floats, name: str) -> pd.Series:
        return pd.Series(values, self._index, dtype=float, name=name, copy=True)

    @cached_property
    def _variance(self) -> Floats:
        variance = self._details.variance()
        if (variance < 0).any():
            warn(
                f"The variance estimate is negative for {some(self._index[variance < 0])}, so the "
                "standard error is NaN. An unbiased formula can give this; variance='brewer' or "
                "'wr' approximates the first stage by one that cannot."
            )
        return variance

    @cached_property
    def _df(self) -> Floats:
        return self._details.df()

    @property
    def estimate(self) -> pd.Series:
        """The estimates."""
        return self._series(self._values, "estimate")

    @property
    def variance(self) -> pd.Series:
        """The estimated variances. A negative one is kept."""
        return self._series(self._variance, "variance")

    @property
    def se(self) -> pd.Series:
        """The standard errors; NaN where the variance estimate is negative."""
        return self._series(root(self._variance), "se")

    @property
    def df(self) -> pd.Series:
        """Degrees of freedom: first-stage units less strata, among those that hold a row in use."""
        return self._series(self._df, "df")

    @property
    def deff(self) -> pd.Series:
        """Design effects: the variance over that of a simple random sample of as many rows."""
        return self._series(divide(self._variance, self._details.simple_variance(), np.nan), "deff")

    @cached_property
    def _vcov(self) -> Floats:
        if len(self._values) > _MOST_COVARIANCES:
            raise SurveyError(
                f"vcov is limited to {_MOST_COVARIANCES:,} estimates, and there are "
                f"{len(self._values):,}. Use contrast, or fewer domains."
            )
        return self._details.covariance(np.arange(len(self._values)))

    @property
    def vcov(self) -> pd.DataFrame:
        """The covariance matrix, worked out when it is first read."""
        return pd.DataFrame(self._vcov, self._index, self._index, copy=True)

    @property
    def method(self) -> str:
        """The estimator and the variance formula, and whether that is exact."""
        return self._details.method()

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Confidence limits, on Student's t with `df` degrees of freedom.

        Parameters
        ----------
        alpha : float, default 0.05

        Returns
        -------
        DataFrame
            Columns ``lower`` and ``upper``.
        """
        alpha, se, limits = check_alpha(alpha), root(self._variance), self._details.limits
        lower, upper = limits(alpha) if limits else symmetric(self._values, se, self._df, alpha)
        return pd.DataFrame({"lower": lower, "upper": upper}, self._index)

    def to_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """The results as a table.

        Parameters
        ----------
        alpha : float, default 0.05

        Returns
        -------
        DataFrame
            ``estimate``, ``se``, ``lower``, ``upper`` and ``df``; and, except for a contrast, the
            rows used (``n``) and left out for a missing value (``missing``).
        """
        lower, upper = self.conf_int(alpha).to_numpy().T
        columns = {"estimate": self._values, "se": root(self._variance)}
        columns |= {"lower": lower, "upper": upper, "df": self._df}
        columns |= {name: count.astype(int) for name, count in self._details.counts().items()}
        return pd.DataFrame(columns, self._index, copy=True)

    def _place(self, label: Any) -> int:
        places = {key: k for k, key in enumerate(self._index)}
        if label not in places and self._index.nlevels > 1:
            # Levels that hold one label only may be left out.
            varying = [self._index.get_level_values(k) for k in range(self._index.nlevels)]
            varying = [level for level in varying if level.nunique() > 1]
            keys = varying[0] if len(varying) == 1 else zip(*varying, strict=True)
            places = {key: k for k, key in enumerate(keys)}
        if label not in places:
            raise SurveyError(
                f"No estimate is labelled {show(label)}. There are {some(self._index, 8)}."
            )
        return places[label]

    def contrast(self, coefficients: Mapping[Any, float]) -> Estimate:
        """A weighted sum of the estimates, with the error that their covariances give.

        Parameters
        ----------
        coefficients : mapping
            From labels of the index to numbers, such as ``{"women": 1, "men": -1}``.

        Returns
        -------
        Estimate
            With the fewest degrees of freedom among the estimates used.
        """
        given = dict(coefficients) if isinstance(coefficients, Mapping | pd.Series) else {}
        if not all(map(is_number, given.values())) or not any(given.values()):
            raise SurveyError("contrast takes a mapping from labels to numbers: {'a': 1, 'b': -1}.")
        used = [(self._place(label), c, label) for label, c in given.items()]
        used = [entry for entry in used if entry[1]]
        places, weights = (np.array([entry[k] for entry in used]) for k in (0, 1))
        words = " ".join(
            f"{'−' if c < 0 else '+'} {'' if abs(c) == 1 else f'{abs(c):g} × '}{label}"
            for _, c, label in used
        )

        def variance() -> Floats:
            terms = self._details.covariance(places) * np.outer(weights, weights)
            total = terms.sum()
            return np.array([0.0 if abs(total) < 1e-14 * np.abs(terms).sum() else total])

        details = replace(
            self._details,
            title=f"{self._details.title}: a contrast",
            variance=variance,
            covariance=lambda _: variance()[None],
            df=lambda: self._df[places].min(keepdims=True),
            simple_variance=lambda: np.zeros(1),
            counts=dict,
            limits=None,
            interval="t",
            two_way=False,
        )
        index = pd.Index([words.removeprefix("+ ")], name="contrast")
        return Estimate(np.array([weights @ self._values[places]]), index, details)

    def _times(self, factor: Any, title: str) -> Estimate:
        """`factor` is one number, or one for each estimate."""
        own, factors = self._details, factor * np.ones(len(self._values))

        def limits(alpha: float) -> Limits:
            lower, upper = self.conf_int(alpha).to_numpy().T * factors
            return np.where(factors < 0, upper, lower), np.where(factors < 0, lower, upper)

        details = replace(
            own,
            title=title,
            variance=lambda: own.variance() * factors**2,
            covariance=lambda k: own.covariance(k) * np.outer(factors[k], factors[k]),
            simple_variance=lambda: own.simple_variance() * factors**2,
            limits=own.limits and limits,
        )
        return Estimate(self._values * factors, self._index, details)

    def __mul__(self, factor: float) -> Estimate:
        return self._times(_scalar(factor), f"{self._details.title} (× {factor:,.10g})")

    __rmul__ = __mul__

    def __truediv__(self, divisor: float) -> Estimate:
        if _scalar(divisor) == 0:
            raise SurveyError("An Estimate cannot be divided by 0.")
        return self._times(1 / divisor, f"{self._details.title} (÷ {divisor:,.10g})")

    def plot(self, ax: Any = None, *, alpha: float = 0.05) -> Any:
        """Draw the estimates with their confidence intervals.

        Parameters
        ----------
        ax : matplotlib Axes, optional
        alpha : float, default 0.05

        Returns
        -------
        matplotlib Axes
        """
        label = f"Estimate, with its {100 * (1 - check_alpha(alpha)):g}% confidence interval"
        return plot_intervals(self.to_frame(alpha), self._details.title, label, ax)

    def _methods_paragraph(self) -> str:
        return self._details.methods_paragraph()

    def _sheet(self) -> Sheet:
        table, details = self.to_frame(), self._details
        notes = details.notes()
        if (self._variance < 0).any():
            notes.append("A negative variance estimate gives no standard error.")
        if ((table["df"] <= 0) & table["estimate"].notna() & (table.get("n", 1) > 0)).any():
            notes.append("With 0 degrees of freedom, a standard error is not to be relied on.")
        if details.two_way:
            return Sheet(
                details.title,
                two_way_table(table),
                ["Standard errors are in brackets.", *notes, self.method],
            )
        return Sheet(
            details.title,
            estimates_table(table),
            [*notes, f"{self.method} Intervals: {details.interval}."],
        )


def _scalar(value: Any) -> float:
    if not is_number(value):
        raise SurveyError(
            "An Estimate can be multiplied or divided by one finite number. To combine estimates, "
            "use contrast or svy.ratio, which allow for their covariance."
        )
    return float(value)
