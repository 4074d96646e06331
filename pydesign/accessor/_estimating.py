"""Estimating from a sample."""

from __future__ import annotations

from typing import Any

from pydesign.accessor._base import Base
from pydesign.estimation import _hypotheses, _pictures, _statistics
from pydesign.estimation._domains import Domains, Options
from pydesign.estimation._hypotheses import HypothesisTest
from pydesign.models import _glm
from pydesign.models._model import Model, Models
from pydesign.results._estimate import Estimate


class Estimating(Base):
    def _scope(self, *options: Any) -> Domains:
        return Domains.of(self._sample(), Options(*options))

    def total(
        self,
        y: Any,
        *,
        by: Any = None,
        where: Any = None,
        skipna: bool = True,
        estimator: str | None = None,
        variance: str | None = None,
    ) -> Estimate:
        """Estimate population totals.

        Parameters
        ----------
        y : label, list or formula
        by : label, list or formula, optional
            One estimate for each combination of these columns that occurs.
        where : str or mask, optional
            A domain, as for ``DataFrame.query``. Filtering the sample does the same.
        skipna : bool, default True
            A missing value takes its row out of that variable's domain. If False, it gives NaN.
        estimator, variance : str, optional
            Override the first stage's. ``variance="wr"`` also drops the later stages' terms.

        Returns
        -------
        Estimate

        Examples
        --------
        >>> sample = pd.DataFrame({"y": [3, 5, 4, 8]}).svy.declare(fpc=100)
        >>> sample.svy.total("y").estimate.tolist()
        [500.0]
        """
        domains = self._scope(by, where, skipna, estimator, variance)
        return _statistics.total(domains, y)

    def mean(
        self,
        y: Any,
        *,
        by: Any = None,
        where: Any = None,
        skipna: bool = True,
        estimator: str | None = None,
        variance: str | None = None,
    ) -> Estimate:
        """Estimate population means.

        Parameters
        ----------
        y : label, list or formula
        by, where, skipna, estimator, variance
            As for `total`.

        Returns
        -------
        Estimate
        """
        domains = self._scope(by, where, skipna, estimator, variance)
        return _statistics.mean(domains, y)

    def var(
        self,
        y: Any,
        *,
        by: Any = None,
        where: Any = None,
        skipna: bool = True,
        estimator: str | None = None,
        variance: str | None = None,
    ) -> Estimate:
        """Estimate the variances of variables in the population.

        Parameters
        ----------
        y : label, list or formula
        by, where, skipna, estimator, variance
            As for `total`.

        Returns
        -------
        Estimate
        """
        domains = self._scope(by, where, skipna, estimator, variance)
        return _statistics.var(domains, y)

    def ratio(
        self,
        num: Any,
        den: Any,
        total: Any = None,
        *,
        by: Any = None,
        where: Any = None,
        skipna: bool = True,
        estimator: str | None = None,
        variance: str | None = None,
    ) -> Estimate:
        """Estimate the ratio of two totals, over the rows that have both values.

        Parameters
        ----------
        num, den : label, list or formula
        total : float, optional
            The known total of `den`, which makes this the ratio estimate of the total of `num`.
            With `by`, a mapping from each domain to its own total.
        by, where, skipna, estimator, variance
            As for `total`.

        Returns
        -------
        Estimate
        """
        domains = self._scope(by, where, skipna, estimator, variance)
        return _statistics.ratio(domains, num, den, total)

    def proportion(
        self,
        col: Any,
        ci: str = "logit",
        *,
        by: Any = None,
        where: Any = None,
        skipna: bool = True,
        estimator: str | None = None,
        variance: str | None = None,
    ) -> Estimate:
        """Estimate the share of each category.

        Parameters
        ----------
        col : label, list or formula
        ci : {"logit", "beta"}, default "logit"
            Intervals on the logit scale, or Korn and Graubard's, which suit rare categories.
        by, where, skipna, estimator, variance
            As for `total`.

        Returns
        -------
        Estimate
        """
        domains = self._scope(by, where, skipna, estimator, variance)
        return _statistics.proportion(domains, col, ci)

    def quantile(
        self,
        y: Any,
        q: Any = 0.5,
        *,
        by: Any = None,
        where: Any = None,
        skipna: bool = True,
        estimator: str | None = None,
        variance: str | None = None,
    ) -> Estimate:
        """Estimate quantiles: the least value at which the weighted distribution reaches `q`.

        Parameters
        ----------
        y : label, list or formula
        q : float or list of floats, default 0.5
        by, where, skipna, estimator, variance
            As for `total`.

        Returns
        -------
        Estimate
            With Woodruff's intervals. The standard error is the 95% interval's width over 2t.
        """
        domains = self._scope(by, where, skipna, estimator, variance)
        return _statistics.quantile(domains, y, q)

    def crosstab(
        self,
        a: Any,
        b: Any,
        normalize: bool | str = False,
        *,
        by: Any = None,
        where: Any = None,
        skipna: bool = True,
        estimator: str | None = None,
        variance: str | None = None,
    ) -> Estimate:
        """Estimate a two-way table.

        Parameters
        ----------
        a, b : label
            The rows and the columns.
        normalize : {False, True, "index", "columns"}, default False
            Population counts; or shares of the whole, of each row, or of each column.
        by, where, skipna, estimator, variance
            As for `total`.

        Returns
        -------
        Estimate
        """
        domains = self._scope(by, where, skipna, estimator, variance)
        return _statistics.crosstab(domains, a, b, normalize)

    def chi2(
        self,
        a: Any,
        b: Any,
        *,
        by: Any = None,
        where: Any = None,
        skipna: bool = True,
        estimator: str | None = None,
        variance: str | None = None,
    ) -> HypothesisTest:
        """Test two categorical columns for association, by Rao and Scott's second-order F.

        Parameters
        ----------
        a, b : label
        by, where, skipna, estimator, variance
            As for `total`.

        Returns
        -------
        HypothesisTest
        """
        domains = self._scope(by, where, skipna, estimator, variance)
        return _hypotheses.chi2(domains, a, b)

    def ttest(
        self,
        formula: str,
        *,
        by: Any = None,
        where: Any = None,
        skipna: bool = True,
        estimator: str | None = None,
        variance: str | None = None,
    ) -> HypothesisTest:
        """Test whether two groups have the same mean.

        Parameters
        ----------
        formula : str
            ``"y ~ group"`` tests the later group less the earlier; ``"y ~ 1"``, a mean of 0.
        by, where, skipna, estimator, variance
            As for `total`.

        Returns
        -------
        HypothesisTest
        """
        domains = self._scope(by, where, skipna, estimator, variance)
        return _hypotheses.ttest(domains, formula)

    def glm(
        self,
        formula: str,
        family: Any = "gaussian",
        *,
        offset: Any = None,
        by: Any = None,
        where: Any = None,
        skipna: bool = True,
        estimator: str | None = None,
        variance: str | None = None,
    ) -> Model | Models:
        """Fit a generalised linear model.

        Parameters
        ----------
        formula : str
            A patsy formula, which may hold ``offset(...)``.
        family : {"gaussian", "binomial", "poisson", "gamma"} or statsmodels family
            Pass a family object to choose the link.
        offset : label or formula, optional
        by, where, skipna, estimator, variance
            As for `total`.

        Returns
        -------
        Model
            With `by`, a mapping from each domain to its Model.
        """
        domains = self._scope(by, where, skipna, estimator, variance)
        return _glm.glm(domains, formula, family, offset)

    def hist(self, y: Any, bins: Any = 20, *, where: Any = None, ax: Any = None) -> Any:
        """Draw a weighted histogram.

        Parameters
        ----------
        y : label or formula
        bins : int or list of edges, default 20
        where : str or mask, optional
        ax : matplotlib Axes, optional

        Returns
        -------
        matplotlib Axes
        """
        return _pictures.hist(self._sample(), y, bins, where, ax)

    def scatter(self, x: Any, y: Any, *, where: Any = None, ax: Any = None) -> Any:
        """Draw a scatter plot with areas ∝ weight; past 20,000 rows, weighted hexagons.

        Parameters
        ----------
        x, y : label or formula
        where : str or mask, optional
        ax : matplotlib Axes, optional

        Returns
        -------
        matplotlib Axes
        """
        return _pictures.scatter(self._sample(), x, y, where, ax)
