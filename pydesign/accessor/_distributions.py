"""Quantiles, spread, correlation, inequality, and functions of one's own."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import pandas as pd

from pydesign._types import Groups, Label, Labels, Mask
from pydesign.accessor._base import Base
from pydesign.accessor._docstrings import documented
from pydesign.api._estimate import Estimate
from pydesign.estimation import _custom, _inequality, _moments, _quantiles
from pydesign.estimation._domains import Options


class Distributions(Base):
    @documented
    def quantile(
        self,
        y: Labels,
        q: float | Sequence[float] = 0.5,
        *,
        method: str = "inverted_cdf",
        by: Groups | None = None,
        where: Mask | None = None,
        skipna: bool = True,
        estimator: str | None = None,
        variance: str | None = None,
        margins: bool = False,
        observed: bool = True,
        dropna: bool = True,
    ) -> Estimate:
        """Estimate quantiles.

        Parameters
        ----------
        y : label, list or formula
            The columns of numbers.
        q : float or list of floats, default 0.5
            The probabilities, from 0 to 1.
        method : {"inverted_cdf", "averaged_inverted_cdf", "interpolated_inverted_cdf"}
            The default takes the least value at which the weighted distribution reaches the
            probability. With equal weights all three are NumPy's, and none depends on the
            order of ties.
        {options}

        Returns
        -------
        Estimate
            With Woodruff's intervals. The standard error is the 95% interval's width over 2t.

        References
        ----------
        Woodruff, R. S. (1952). Confidence intervals for medians and other position measures.
        *JASA*, 47, 635-646.

        Examples
        --------
        {towns}
        >>> sample.svy.quantile("P85", [0.25, 0.75]).estimate.tolist()
        [10.0, 29.0]
        """
        options = Options(by, where, skipna, estimator, variance, margins, observed, dropna)
        return self._estimate(options, _quantiles.quantile, y, q, method)

    @documented
    def median(
        self,
        y: Labels,
        *,
        method: str = "inverted_cdf",
        by: Groups | None = None,
        where: Mask | None = None,
        skipna: bool = True,
        estimator: str | None = None,
        variance: str | None = None,
        margins: bool = False,
        observed: bool = True,
        dropna: bool = True,
    ) -> Estimate:
        """Estimate medians.

        Parameters
        ----------
        y : label, list or formula
            The columns of numbers.
        method : {"inverted_cdf", "averaged_inverted_cdf", "interpolated_inverted_cdf"}
            The default takes the least value at which the weighted distribution reaches the
            probability. With equal weights all three are NumPy's, and none depends on the
            order of ties.
        {options}

        Returns
        -------
        Estimate
            With Woodruff's intervals. The standard error is the 95% interval's width over 2t.

        References
        ----------
        Woodruff, R. S. (1952). Confidence intervals for medians and other position measures.
        *JASA*, 47, 635-646.

        Examples
        --------
        {towns}
        >>> float(sample.svy.median("P85"))
        16.0
        """
        options = Options(by, where, skipna, estimator, variance, margins, observed, dropna)
        return self._estimate(options, _quantiles.median, y, method)

    @documented
    def cdf(
        self,
        y: Labels,
        at: float | Sequence[float],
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
        """Estimate the share of the population at or below some values.

        Parameters
        ----------
        y : label, list or formula
            The columns of numbers.
        at : float or list of floats
            The values, which become the last level of the index.
        {options}

        Returns
        -------
        Estimate
            With limits on the logit scale.

        Examples
        --------
        {towns}
        >>> sample.svy.cdf("P85", [10, 50]).estimate.round(2).tolist()
        [0.31, 0.89]
        """
        options = Options(by, where, skipna, estimator, variance, margins, observed, dropna)
        return self._estimate(options, _quantiles.cdf, y, at)

    @documented
    def var(
        self,
        y: Labels,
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
        """Estimate the variances of variables in the population.

        Parameters
        ----------
        y : label, list or formula
            The columns of numbers.
        {options}

        Returns
        -------
        Estimate

        Examples
        --------
        {towns}
        >>> round(float(sample.svy.var("S82")), 1)
        103.9
        """
        options = Options(by, where, skipna, estimator, variance, margins, observed, dropna)
        return self._estimate(options, _moments.var, y)

    @documented
    def std(
        self,
        y: Labels,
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
        """Estimate the standard deviations of variables in the population.

        Parameters
        ----------
        y : label, list or formula
            The columns of numbers.
        {options}

        Returns
        -------
        Estimate
            The square root of `var`, limits included.

        Examples
        --------
        {towns}
        >>> round(float(sample.svy.std("S82")), 1)
        10.2
        """
        options = Options(by, where, skipna, estimator, variance, margins, observed, dropna)
        return self._estimate(options, _moments.std, y)

    @documented
    def cov(
        self,
        x: Labels,
        y: Labels,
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
        """Estimate covariances in the population.

        Parameters
        ----------
        x, y : label, list or formula
            Each of one is paired with each of the other, over the rows that have both.
        {options}

        Returns
        -------
        Estimate

        Examples
        --------
        {towns}
        >>> round(float(sample.svy.cov("CS82", "SS82")), 1)
        4.1
        """
        options = Options(by, where, skipna, estimator, variance, margins, observed, dropna)
        return self._estimate(options, _moments.cov, x, y)

    @documented
    def corr(
        self,
        x: Labels,
        y: Labels,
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
        """Estimate Pearson's correlations in the population.

        Parameters
        ----------
        x, y : label, list or formula
            Each of one is paired with each of the other, over the rows that have both.
        {options}

        Returns
        -------
        Estimate
            With limits on Fisher's z scale.

        Examples
        --------
        {towns}
        >>> round(float(sample.svy.corr("CS82", "SS82")), 2)
        0.12
        """
        options = Options(by, where, skipna, estimator, variance, margins, observed, dropna)
        return self._estimate(options, _moments.corr, x, y)

    @documented
    def gini(
        self,
        y: Labels,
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
        """Estimate Gini's index of inequality, from 0 to 1.

        Parameters
        ----------
        y : label, list or formula
            The columns of numbers.
        {options}

        Returns
        -------
        Estimate

        References
        ----------
        Langel, M. and Tillé, Y. (2013). Variance estimation of the Gini index: revisiting a result
        several times published. *JRSS A*, 176, 521-540.

        Examples
        --------
        {towns}
        >>> round(float(sample.svy.gini("P85")), 2)
        0.45
        """
        options = Options(by, where, skipna, estimator, variance, margins, observed, dropna)
        return self._estimate(options, _inequality.gini, y)

    @documented
    def poverty(
        self,
        y: Labels,
        line: float | Label | None = None,
        share: float = 0.6,
        *,
        base: Mask | bool | None = None,
        within: Groups | None = None,
        power: int = 0,
        by: Groups | None = None,
        where: Mask | None = None,
        skipna: bool = True,
        estimator: str | None = None,
        variance: str | None = None,
        margins: bool = False,
        observed: bool = True,
        dropna: bool = True,
    ) -> Estimate:
        """Estimate the share of the population below a poverty line, or how far below it lies.

        Parameters
        ----------
        y : label, list or formula
            The incomes.
        line : float or label, optional
            A fixed line: a positive number, or a column with each row's. Without it, the line is
            `share` times the median of `base`, and the median's error counts, by way of a kernel
            density.
        share : float, default 0.6
            The share of the median.
        base : str, mask or True, optional
            The rows whose median sets the line, whatever `by` and `where` are. True is every row of
            the table. It may be left out only for a whole sample without `where`.
        within : label, list, formula or Series, optional
            Columns whose groups each get their own line, from their own median.
        power : {0, 1, 2}, default 0
            0 gives the share below the line, 1 the poverty gap, and 2 the mean squared gap (Foster,
            Greer and Thorbecke).
        {options}

        Returns
        -------
        Estimate
            The share has limits on the logit scale.

        References
        ----------
        Deville, J.-C. (1999). Variance estimation for complex statistics and estimators.
        *Survey Methodology*, 25, 193-203.

        Examples
        --------
        {towns}
        >>> round(float(sample.svy.poverty("RMT85")), 2)
        0.35
        """
        options = Options(by, where, skipna, estimator, variance, margins, observed, dropna)
        return self._estimate(options, _inequality.poverty, y, line, share, base, within, power)

    @documented
    def statistic(
        self,
        f: Callable[[pd.DataFrame, pd.Series], float | pd.Series],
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
        """Estimate any function of the data and the weights, with its error from the replicates.

        Parameters
        ----------
        f : function
            ``f(data, weights)`` returns a number or a Series. It gets a domain's rows, missing
            values included, and a Series of weights, some of which may be 0. It is called once for
            the sample and once for each replicate, so the sample needs replicates.
        {by}
        {where}
        skipna : bool, default True
            Has no effect, since `f` decides what to do with missing values.
        estimator, variance : str, optional
            Refused, as on any sample with replicates.
        {levels}

        Returns
        -------
        Estimate
            A Series' labels become the last level of the index.

        Examples
        --------
        {towns}
        >>> def geometric_mean(data, weights):
        ...     return np.exp(np.average(np.log(data["P85"]), weights=weights))
        >>> round(float(sample.svy.replicate("jackknife").svy.statistic(geometric_mean)), 1)
        17.2
        """
        options = Options(by, where, skipna, estimator, variance, margins, observed, dropna)
        return self._estimate(options, _custom.statistic, f)
