"""Design-based tests."""

from __future__ import annotations

from pydesign._types import ByLabel, Groups, Label, Mask
from pydesign.accessor._base import Base
from pydesign.accessor._docstrings import documented
from pydesign.api._hypothesis import HypothesisTest
from pydesign.estimation import _chi_squared, _group_tests
from pydesign.estimation._domains import Options
from pydesign.models.survival import _log_rank


class Testing(Base):
    @documented
    def chi2(
        self,
        a: Label,
        b: Label | None = None,
        *,
        method: str = "rao_scott",
        expected: ByLabel | None = None,
        by: Groups | None = None,
        where: Mask | None = None,
        skipna: bool = True,
        estimator: str | None = None,
        variance: str | None = None,
        margins: bool = False,
        observed: bool = True,
        dropna: bool = True,
    ) -> HypothesisTest:
        """Test two categorical columns for association, or one for its fit to given shares.

        Parameters
        ----------
        a, b : label
            The two columns; or both in `a`, as ``"~a + b"``.
        method : {"rao_scott", "wald"}, default "rao_scott"
            Rao and Scott's second-order F, or the adjusted Wald F.
        expected : mapping or Series, optional
            A count or share for each category of `a`, to test against in place of `b`.
        {options}

        Returns
        -------
        HypothesisTest

        References
        ----------
        Rao, J. N. K. and Scott, A. J. (1984). On chi-squared tests for multiway contingency tables
        with cell proportions estimated from survey data. *Annals of Statistics*, 12, 46-60.

        Examples
        --------
        {nhanes}
        >>> round(sample.svy.chi2("race", "HI_CHOL").pvalue, 3)
        0.059
        """
        options = Options(by, where, skipna, estimator, variance, margins, observed, dropna)
        return self._test(options, _chi_squared.chi2, a, b, method, expected)

    @documented
    def ttest(
        self,
        formula: str,
        *,
        by: Groups | None = None,
        where: Mask | None = None,
        skipna: bool = True,
        estimator: str | None = None,
        variance: str | None = None,
        margins: bool = False,
        observed: bool = True,
        dropna: bool = True,
    ) -> HypothesisTest:
        """Test whether two groups have the same mean.

        Parameters
        ----------
        formula : str
            ``"y ~ group"`` tests the later group less the earlier; ``"y ~ 1"``, a mean of 0.
        {options}

        Returns
        -------
        HypothesisTest

        Examples
        --------
        {nhanes}
        >>> round(sample.svy.ttest("HI_CHOL ~ RIAGENDR").pvalue, 3)
        0.009
        """
        options = Options(by, where, skipna, estimator, variance, margins, observed, dropna)
        return self._test(options, _group_tests.ttest, formula)

    @documented
    def ranktest(
        self,
        formula: str,
        *,
        by: Groups | None = None,
        where: Mask | None = None,
        skipna: bool = True,
        estimator: str | None = None,
        variance: str | None = None,
        margins: bool = False,
        observed: bool = True,
        dropna: bool = True,
    ) -> HypothesisTest:
        """Test whether groups have the same distribution, by their ranks in the population.

        Parameters
        ----------
        formula : str
            ``"y ~ group"``. Two groups get Wilcoxon's test as a t, and more Kruskal and
            Wallis's as an F. ``"Surv(time, event) ~ group"`` is the log-rank test, which takes
            late entry and ``strata()`` as `coxph` does.
        {options}

        Returns
        -------
        HypothesisTest

        References
        ----------
        Lumley, T. and Scott, A. J. (2013). Two-sample rank tests under complex sampling.
        *Biometrika*, 100, 831-842.

        Examples
        --------
        {towns}
        >>> round(sample.svy.ranktest("P85 ~ REG").pvalue, 3)
        0.002
        """
        options = Options(by, where, skipna, estimator, variance, margins, observed, dropna)
        test = _log_rank.log_rank if _log_rank.is_survival(formula) else _group_tests.ranktest
        return self._test(options, test, formula)
