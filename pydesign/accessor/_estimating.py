"""Totals, means, ratios and shares."""

from __future__ import annotations

from collections.abc import Mapping

from pydesign._types import ByLabel, Groups, Label, Labels, Mask
from pydesign.accessor._base import Base
from pydesign.accessor._docstrings import documented
from pydesign.api._estimate import Estimate
from pydesign.estimation import _ratios, _shares, _totals
from pydesign.estimation._domains import Options
from pydesign.estimation._groupings import refuse_in_turn


class Estimating(Base):
    @documented
    def total(
        self,
        y: Labels,
        *,
        by: Groups | None = None,
        where: Mask | None = None,
        skipna: bool | None = None,
        estimator: str | None = None,
        variance: str | None = None,
        margins: bool = False,
        observed: bool = True,
        dropna: bool = True,
    ) -> Estimate:
        """Estimate population totals.

        Parameters
        ----------
        y : label, list or formula
            The columns of numbers.
        {by}
        {where}
        skipna : bool, optional
            By default a missing value is refused, since the total would fall short. True gives the
            total over the rows that have a value, and False gives NaN.
        {formulas}
        {levels}

        Returns
        -------
        Estimate

        References
        ----------
        Horvitz, D. G. and Thompson, D. J. (1952). A generalization of sampling without
        replacement from a finite universe. *JASA*, 47, 663-685.

        Examples
        --------
        >>> sample = pd.DataFrame({"y": [3, 5, 4, 8]}).svy.declare(fpc=100)
        >>> sample.svy.total("y").estimate.tolist()
        [500.0]
        """
        skips = True if skipna is None else skipna
        options = Options(by, where, skips, estimator, variance, margins, observed, dropna)
        return self._estimate(options, _totals.total, y, skipna is None)

    @documented
    def count(
        self,
        *,
        by: Groups | None = None,
        where: Mask | None = None,
        skipna: bool = True,
        estimator: str | None = None,
        variance: str | None = None,
        margins: bool = False,
        observed: bool = True,
        dropna: bool = True,
    ) -> Estimate:
        """Estimate how many of the population's rows are in each domain.

        Parameters
        ----------
        {options}

        Returns
        -------
        Estimate

        Examples
        --------
        {towns}
        >>> sample.svy.count(where="P85 > 20").estimate.round().tolist()
        [117.0]
        """
        options = Options(by, where, skipna, estimator, variance, margins, observed, dropna)
        return self._estimate(options, _totals.count)

    @documented
    def mean(
        self,
        y: Labels,
        *,
        ci: str | None = None,
        standardize: Mapping[Label, ByLabel] | None = None,
        by: Groups | None = None,
        where: Mask | None = None,
        skipna: bool = True,
        estimator: str | None = None,
        variance: str | None = None,
        margins: bool = False,
        observed: bool = True,
        dropna: bool = True,
    ) -> Estimate:
        """Estimate population means.

        Parameters
        ----------
        y : label, list or formula
            The columns of numbers.
        ci : {"logit", "beta", "wilson", "t"}, optional
            The limits for a column of 0 and 1, whose mean is a share. They are those of
            `proportion`, and ``"logit"`` by default. ``"t"`` gives estimate ± t × se, which can
            pass 0 or 1, and which every other column gets. Any but ``"logit"`` turns off the
            widening for leverage and skewness.
        standardize : mapping, optional
            From a column to the standard population's count or share of each of its classes. The
            estimate is then directly standardised within each domain. Several columns' shares
            multiply.
        {options}

        Returns
        -------
        Estimate

        Examples
        --------
        {nhanes}
        >>> sample.svy.mean("HI_CHOL", by="RIAGENDR").estimate.round(3).tolist()
        [0.101, 0.123]
        """
        options = Options(by, where, skipna, estimator, variance, margins, observed, dropna)
        return self._estimate(options, _ratios.mean, y, ci, standardize)

    @documented
    def ratio(
        self,
        num: Labels,
        den: Labels,
        total: float | ByLabel | None = None,
        *,
        by: Groups | None = None,
        where: Mask | None = None,
        skipna: bool = True,
        estimator: str | None = None,
        variance: str | None = None,
        margins: bool = False,
        observed: bool = True,
        dropna: bool = True,
    ) -> Estimate:
        """Estimate the ratio of two totals, over the rows that have both values.

        Parameters
        ----------
        num, den : label, list or formula
            The numerators and the denominators. Each of one is divided by each of the other.
        total : float, optional
            The known total of `den`, which makes this the ratio estimate of the total of `num`.
            With `by`, a mapping from each domain to its own total.
        {options}

        Returns
        -------
        Estimate

        Examples
        --------
        {towns}
        >>> round(float(sample.svy.ratio("P85", "P75")), 3)
        1.035
        """
        options = Options(by, where, skipna, estimator, variance, margins, observed, dropna)
        refuse_in_turn(options, "total", total)
        return self._estimate(options, _ratios.ratio, num, den, total)

    @documented
    def proportion(
        self,
        col: Labels,
        ci: str = "logit",
        *,
        standardize: Mapping[Label, ByLabel] | None = None,
        by: Groups | None = None,
        where: Mask | None = None,
        skipna: bool = True,
        estimator: str | None = None,
        variance: str | None = None,
        margins: bool = False,
        observed: bool = True,
        dropna: bool = True,
    ) -> Estimate:
        """Estimate the share of each category.

        Parameters
        ----------
        col : label, list or formula
            The columns of categories.
        ci : {"logit", "beta", "wilson"}, default "logit"
            Limits on the logit scale; Korn and Graubard's, which suit rare categories; or Wilson's,
            on the effective sample size. A share of 0 or 1 always gets Korn and Graubard's. Only
            ``"logit"`` is widened for leverage.
        standardize : mapping, optional
            From a column to the standard population's count or share of each of its classes. The
            estimate is then directly standardised within each domain. Several columns' shares
            multiply.
        {options}

        Returns
        -------
        Estimate

        References
        ----------
        Korn, E. L. and Graubard, B. I. (1998). Confidence intervals for proportions with small
        expected number of positive counts. *Survey Methodology*, 24, 193-201.

        Examples
        --------
        {nhanes}
        >>> sample.svy.proportion("RIAGENDR").estimate.round(3).tolist()
        [0.488, 0.512]
        """
        options = Options(by, where, skipna, estimator, variance, margins, observed, dropna)
        return self._estimate(options, _shares.proportion, col, ci, standardize)

    @documented
    def crosstab(
        self,
        a: Label,
        b: Label | None = None,
        normalize: bool | str = False,
        *,
        by: Groups | None = None,
        where: Mask | None = None,
        skipna: bool = True,
        estimator: str | None = None,
        variance: str | None = None,
        margins: bool = False,
        observed: bool = True,
        dropna: bool = True,
    ) -> Estimate:
        """Estimate a two-way table. With ``margins=True`` it has a row and a column ``"All"``.

        Parameters
        ----------
        a, b : label
            The rows and the columns; or both in `a`, as ``"~a + b"``.
        normalize : {False, True, "index", "columns"}, default False
            Population counts; or shares of the whole, of each row, or of each column.
        {options}

        Returns
        -------
        Estimate

        Examples
        --------
        {nhanes}
        >>> round(float(sample.svy.crosstab("race", "HI_CHOL", "index")[2, 1]), 3)
        0.122
        """
        options = Options(by, where, skipna, estimator, variance, margins, observed, dropna)
        return self._estimate(options, _shares.crosstab, a, b, normalize)
