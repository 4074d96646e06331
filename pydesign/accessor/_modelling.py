"""Regression and survival models."""

from __future__ import annotations

from typing import TYPE_CHECKING, Literal, TypeAlias, overload

from pydesign._types import Groups, Labels, Mask, Values
from pydesign.accessor._base import Base
from pydesign.accessor._docstrings import documented
from pydesign.api._estimate import Estimate
from pydesign.api._model import Model
from pydesign.api._models import Models, model_or_models
from pydesign.estimation._domains import Options
from pydesign.models import _fitting
from pydesign.models.survival import _kaplan_meier

if TYPE_CHECKING:
    from statsmodels.genmod.families import Family

ResidualDegrees: TypeAlias = Literal["design"] | float | None


class Modelling(Base):
    # None is hashable too, so to a type checker it could be a label in `by`.
    @overload
    def glm(  # type: ignore[overload-overlap]
        self,
        formula: str,
        family: str | Family | type[Family] = "gaussian",
        *,
        link: str | None = None,
        offset: Labels | None = None,
        by: None = None,
        where: Mask | None = None,
        skipna: bool = True,
        estimator: str | None = None,
        variance: str | None = None,
        margins: bool = False,
        df: ResidualDegrees = None,
    ) -> Model: ...

    @overload
    def glm(
        self,
        formula: str,
        family: str | Family | type[Family] = "gaussian",
        *,
        link: str | None = None,
        offset: Labels | None = None,
        by: Groups,
        where: Mask | None = None,
        skipna: bool = True,
        estimator: str | None = None,
        variance: str | None = None,
        margins: bool = False,
        df: ResidualDegrees = None,
    ) -> Models: ...

    @documented
    def glm(
        self,
        formula: str,
        family: str | Family | type[Family] = "gaussian",
        *,
        link: str | None = None,
        offset: Labels | None = None,
        by: Groups | None = None,
        where: Mask | None = None,
        skipna: bool = True,
        estimator: str | None = None,
        variance: str | None = None,
        margins: bool = False,
        df: ResidualDegrees = None,
    ) -> Model | Models:
        """Fit a generalised linear model, with the sandwich variance of Binder (1983).

        Parameters
        ----------
        formula : str
            A patsy formula, which may hold ``offset(...)``. Of a response with two categories, the
            second counts as 1. ``cbind(s, f)`` and ``s + f`` are successes and failures.
        family : {"gaussian", "binomial", "poisson", "gamma"} or statsmodels family
            A family object brings its own link.
        link : {"identity", "log", "logit", "probit", "cloglog", "inverse", "sqrt"}, optional
            In place of the named family's usual one.
        offset : label or formula, optional
            Added to the linear predictor, with a coefficient of 1.
        {model_options}
        margins : bool, default False
            With `by`, also fit the model to its margins, which are labelled ``"All"``.

        Returns
        -------
        Model
            With `by`, `Models`: a mapping from each domain to its Model.

        Examples
        --------
        {nhanes}
        >>> model = sample.svy.glm("HI_CHOL ~ agecat + C(race)", family="binomial")
        >>> model.nobs, model.df_resid
        (7846, 10.0)
        """
        given = self._sample(pooled=True), Options(by, where, skipna, estimator, variance, margins)
        return model_or_models(_fitting.glm(*given, formula, family, link, offset, df))

    @overload
    def ordinal(  # type: ignore[overload-overlap]
        self,
        formula: str,
        *,
        by: None = None,
        where: Mask | None = None,
        skipna: bool = True,
        estimator: str | None = None,
        variance: str | None = None,
        margins: bool = False,
        df: ResidualDegrees = None,
    ) -> Model: ...

    @overload
    def ordinal(
        self,
        formula: str,
        *,
        by: Groups,
        where: Mask | None = None,
        skipna: bool = True,
        estimator: str | None = None,
        variance: str | None = None,
        margins: bool = False,
        df: ResidualDegrees = None,
    ) -> Models: ...

    @documented
    def ordinal(
        self,
        formula: str,
        *,
        by: Groups | None = None,
        where: Mask | None = None,
        skipna: bool = True,
        estimator: str | None = None,
        variance: str | None = None,
        margins: bool = False,
        df: ResidualDegrees = None,
    ) -> Model | Models:
        """Fit McCullagh's (1980) proportional odds model: logit P(y ≤ k) = ζ_k − x′β.

        A positive coefficient means higher categories. The thresholds ζ come last in `params`.

        Parameters
        ----------
        formula : str
            A patsy formula. The response is numbers, or a Categorical that lists its categories
            from lowest to highest.
        {model_options}
        margins : bool, default False
            With `by`, also fit the model to its margins, which are labelled ``"All"``.

        Returns
        -------
        Model
            With `by`, `Models`: a mapping from each domain to its Model.

        Examples
        --------
        {nhanes}
        >>> sample.svy.ordinal("race ~ HI_CHOL").params.index.tolist()
        ['HI_CHOL', '1|2', '2|3', '3|4']
        """
        given = self._sample(pooled=True), Options(by, where, skipna, estimator, variance, margins)
        return model_or_models(_fitting.categorical(*given, formula, ordered=True, df=df))

    @overload
    def multinomial(  # type: ignore[overload-overlap]
        self,
        formula: str,
        *,
        by: None = None,
        where: Mask | None = None,
        skipna: bool = True,
        estimator: str | None = None,
        variance: str | None = None,
        margins: bool = False,
        df: ResidualDegrees = None,
    ) -> Model: ...

    @overload
    def multinomial(
        self,
        formula: str,
        *,
        by: Groups,
        where: Mask | None = None,
        skipna: bool = True,
        estimator: str | None = None,
        variance: str | None = None,
        margins: bool = False,
        df: ResidualDegrees = None,
    ) -> Models: ...

    @documented
    def multinomial(
        self,
        formula: str,
        *,
        by: Groups | None = None,
        where: Mask | None = None,
        skipna: bool = True,
        estimator: str | None = None,
        variance: str | None = None,
        margins: bool = False,
        df: ResidualDegrees = None,
    ) -> Model | Models:
        """Fit a multinomial logit: log(p_k / p_1) = x′β_k.

        `params` is indexed by category and term.

        Parameters
        ----------
        formula : str
            A patsy formula. The base is a Categorical's first category, or else the least.
        {model_options}
        margins : bool, default False
            With `by`, also fit the model to its margins, which are labelled ``"All"``.

        Returns
        -------
        Model
            With `by`, `Models`: a mapping from each domain to its Model.

        References
        ----------
        Binder, D. A. (1983). On the variances of asymptotically normal estimators from complex
        surveys. *International Statistical Review*, 51, 279-292.

        Examples
        --------
        {nhanes}
        >>> model = sample.svy.multinomial("race ~ RIAGENDR + HI_CHOL")
        >>> model.params.loc[2].round(2).tolist()
        [1.34, 0.08, 0.2]
        """
        given = self._sample(pooled=True), Options(by, where, skipna, estimator, variance, margins)
        return model_or_models(_fitting.categorical(*given, formula, ordered=False, df=df))

    @overload
    def coxph(  # type: ignore[overload-overlap]
        self,
        formula: str,
        *,
        by: None = None,
        where: Mask | None = None,
        skipna: bool = True,
        estimator: str | None = None,
        variance: str | None = None,
        margins: bool = False,
        df: ResidualDegrees = None,
    ) -> Model: ...

    @overload
    def coxph(
        self,
        formula: str,
        *,
        by: Groups,
        where: Mask | None = None,
        skipna: bool = True,
        estimator: str | None = None,
        variance: str | None = None,
        margins: bool = False,
        df: ResidualDegrees = None,
    ) -> Models: ...

    @documented
    def coxph(
        self,
        formula: str,
        *,
        by: Groups | None = None,
        where: Mask | None = None,
        skipna: bool = True,
        estimator: str | None = None,
        variance: str | None = None,
        margins: bool = False,
        df: ResidualDegrees = None,
    ) -> Model | Models:
        """Fit Cox's proportional hazards model, with Binder's (1992) variance.

        Tied times follow Efron's rule.

        Parameters
        ----------
        formula : str
            As ``"Surv(time, event) ~ x"``. The event is True or 1, and censoring False or 0.
            Either part may be an expression, as in ``Surv(days, status == 2)``.
            A row of ``Surv(start, stop, event)`` is at risk for start < t ≤ stop; keep one person's
            rows in one cluster. ``strata(g)`` gives each group its own baseline hazard.
        {model_options}
        margins : bool, default False
            With `by`, also fit the model to its margins, which are labelled ``"All"``.

        Returns
        -------
        Model
            With `by`, `Models`: a mapping from each domain to its Model.

        Examples
        --------
        >>> table = pd.DataFrame({"t": [2, 3, 5, 7, 8, 9], "d": [1, 1, 1, 0, 1, 1]})
        >>> sample = table.assign(x=[1, 0, 1, 1, 0, 0]).svy.declare(fpc=100)
        >>> sample.svy.coxph("Surv(t, d) ~ x").params.index.tolist()
        ['x']
        """
        given = self._sample(pooled=True), Options(by, where, skipna, estimator, variance, margins)
        return model_or_models(_fitting.coxph(*given, formula, df))

    @documented
    def kaplan_meier(
        self,
        formula: str,
        *,
        times: Values | None = None,
        by: Groups | None = None,
        where: Mask | None = None,
        skipna: bool = True,
        estimator: str | None = None,
        variance: str | None = None,
        margins: bool = False,
    ) -> Estimate:
        """Estimate the share that survives past each time, as Kaplan and Meier (1958) did.

        Parameters
        ----------
        formula : str
            ``"Surv(time, event)"``, as for `coxph`. A row censored at t is still at risk at t.
        times : number or list, optional
            By default, each domain's distinct times of events.
        {by}
        {where}
        {skipna}
        {formulas}
        margins : bool, default False
            With `by`, also give the curves of its margins, which are labelled ``"All"``.

        Returns
        -------
        Estimate
            The last level of its index is ``time``. The limits are on the log scale, and `cases`
            counts the events so far.

        Examples
        --------
        >>> table = pd.DataFrame({"t": [2, 3, 5, 7], "d": [1, 0, 1, 0]})
        >>> table.svy.declare(fpc=100).svy.kaplan_meier("Surv(t, d)").estimate.to_dict()
        {2.0: 0.75, 5.0: 0.375}
        """
        given = self._sample(pooled=True), Options(by, where, skipna, estimator, variance, margins)
        return Estimate(_kaplan_meier.kaplan_meier(*given, formula, times))
