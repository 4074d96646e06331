"""A fitted model."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pydesign._arrays import Floats, divide
from pydesign._errors import SurveyError, choose, some
from pydesign.display._plots import plot_intervals
from pydesign.display._tables import Printed, Sheet, numbers_table
from pydesign.estimation._domains import Domains
from pydesign.estimation._hypotheses import HypothesisTest
from pydesign.models._model_matrix import Formula
from pydesign.results._intervals import check_alpha, f_tail, root, symmetric, t_tail


@dataclass(frozen=True, eq=False, repr=False)
class Model(Printed):
    """A generalised linear model with design-based errors, under statsmodels' names.

    Attributes
    ----------
    df_resid : float
        The design's degrees of freedom, plus 1, less the number of coefficients.
    method : str

    Examples
    --------
    >>> nhanes = pds.datasets.nhanes()
    >>> sample = nhanes.svy.declare(ids="SDMVPSU", strata="SDMVSTRA", weights="WTMEC2YR")
    >>> model = sample.svy.glm("HI_CHOL ~ agecat", family="binomial")
    >>> model.df_resid, model.term_test("agecat").df
    (13.0, (3.0, 13.0))
    """

    _title: str
    _formula: Formula
    _family: Any
    _names: list[str]
    _params: Floats
    _covariance: Floats
    df_resid: float
    _scope: Domains
    _notes: list[str]
    method: str
    _paragraph: str

    def _series(self, values: Floats) -> pd.Series:
        return pd.Series(np.where(np.isnan(self._params), np.nan, values), self._names)

    @property
    def params(self) -> pd.Series:
        """The coefficients; NaN for a term that is collinear with earlier ones."""
        return self._series(self._params)

    @property
    def bse(self) -> pd.Series:
        """The coefficients' standard errors."""
        return self._series(root(np.diag(self._covariance)))

    @property
    def tvalues(self) -> pd.Series:
        """The coefficients over their standard errors."""
        return self._series(divide(self._params, self.bse.to_numpy(), np.nan))

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided, on `df_resid` degrees of freedom."""
        return self._series(t_tail(self.tvalues.to_numpy(), self.df_resid))

    @property
    def nobs(self) -> int:
        """The number of rows used."""
        return len(self._scope.weights)

    def cov_params(self) -> pd.DataFrame:
        """The coefficients' covariance matrix."""
        known = self._series(np.ones(len(self._names))).to_numpy()
        return pd.DataFrame(self._covariance * np.outer(known, known), self._names, self._names)

    def _limits(self, values: Floats, se: Floats, alpha: float) -> tuple[Floats, Floats]:
        return symmetric(values, se, np.full(len(values), self.df_resid), check_alpha(alpha))

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Confidence limits for the coefficients.

        Parameters
        ----------
        alpha : float, default 0.05

        Returns
        -------
        DataFrame
            Columns ``lower`` and ``upper``.
        """
        lower, upper = self._limits(self._params, self.bse.to_numpy(), alpha)
        return pd.DataFrame({"lower": lower, "upper": upper}, self._names)

    def term_test(self, term: str | list[str]) -> HypothesisTest:
        """Wald's F test that all of a term's coefficients are 0.

        Parameters
        ----------
        term : str or list of str
            As in the formula; ``"race"`` also finds ``C(race)``. A list is tested jointly.

        Returns
        -------
        HypothesisTest
        """
        slices = {
            self._formula.plain(k): v for k, v in self._formula.design.term_name_slices.items()
        }
        wanted = np.zeros(len(self._names), dtype=bool)
        names = [str(name) for name in (term if isinstance(term, list | tuple) else [term])]
        for name in names:
            tight = name.replace(" ", "")
            found = [k for k in slices if k.replace(" ", "") == tight]
            found = found or [
                k for k in slices if ":" not in k and k.startswith((f"C({name})", f"C({name},"))
            ]
            if not found:
                raise SurveyError(
                    f"The model has no term {name!r}. Its terms are {some(slices, 12)}."
                )
            wanted[slices[found[0]]] = True
        wanted &= ~np.isnan(self._params)
        count, statistic = int(wanted.sum()), np.nan
        se, t = self.bse.to_numpy()[wanted], self.tvalues.to_numpy()[wanted]
        if count and np.isfinite(t).all():
            correlation = self._covariance[np.ix_(wanted, wanted)] / np.outer(se, se)
            if np.linalg.eigvalsh(correlation).min() > 1e-12:
                statistic = t @ np.linalg.solve(correlation, t) / count
        row = {"statistic": statistic, "df_num": count, "df_denom": self.df_resid}
        table = pd.DataFrame(
            row | {"pvalue": f_tail(statistic, count, self.df_resid)}, ["F"], dtype=float
        )
        title = f"Wald test of {' and '.join(names)} in {self._title}"
        return HypothesisTest(title, table, False, self.method, self._notes, self._paragraph)

    def predict(
        self,
        data: pd.DataFrame | None = None,
        *,
        se: bool = False,
        which: str = "mean",
        alpha: float = 0.05,
    ) -> pd.Series | pd.DataFrame:
        """The fitted mean for each row.

        Parameters
        ----------
        data : DataFrame, optional
            By default, the rows that the model was fitted to.
        se : bool, default False
            Also give standard errors, and confidence limits worked out on the link's scale.
        which : {"mean", "linear"}, default "mean"
        alpha : float, default 0.05

        Returns
        -------
        Series, or DataFrame of ``estimate``, ``se``, ``lower`` and ``upper``
        """
        fitted, keep = self._scope.columns.data, self._scope.keep
        if data is None:
            data = fitted if keep is None else fitted.iloc[keep]
        else:
            self._formula.require_row_by_row(fitted if keep is None else fitted.iloc[keep[:1]])
        x, offset = self._formula.new_rows(data)
        known = ~np.isnan(self._params) if np.isfinite(self._params).any() else slice(None)
        eta = x[:, known] @ self._params[known] + offset
        spread = root(np.einsum("ij,ij->i", x @ self._covariance, x))
        values = np.array([eta, *self._limits(eta, spread, alpha)])
        if choose("which", which, ("mean", "linear")) == "mean":
            with np.errstate(all="ignore"):
                spread = spread * np.abs(self._family.link.inverse_deriv(eta))
                values = self._family.link.inverse(values)
        if not se:
            return pd.Series(values[0], data.index, name="estimate")
        lower, upper = np.sort(values[1:], axis=0)
        return pd.DataFrame(
            {"estimate": values[0], "se": spread, "lower": lower, "upper": upper}, data.index
        )

    def to_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """The coefficients as a table.

        Parameters
        ----------
        alpha : float, default 0.05

        Returns
        -------
        DataFrame
            ``estimate``, ``se``, ``t``, ``pvalue``, ``lower`` and ``upper``.
        """
        columns = {
            "estimate": self.params,
            "se": self.bse,
            "t": self.tvalues,
            "pvalue": self.pvalues,
        }
        return pd.DataFrame(columns).join(self.conf_int(alpha))

    def plot(self, ax: Any = None, *, alpha: float = 0.05) -> Any:
        """Draw the coefficients, other than the intercept, with their intervals.

        Parameters
        ----------
        ax : matplotlib Axes, optional
        alpha : float, default 0.05

        Returns
        -------
        matplotlib Axes
        """
        table = self.to_frame(alpha)
        table = table.drop("Intercept", errors="ignore") if len(table) > 1 else table
        label = f"Coefficient, with its {100 * (1 - alpha):g}% confidence interval"
        return plot_intervals(table, self._title, label, ax, reference=0)

    def summary(self) -> Printed:
        """The table of coefficients, which prints as text and in a notebook."""
        return self._sheet()

    def _methods_paragraph(self) -> str:
        return self._paragraph

    def _sheet(self) -> Sheet:
        table = numbers_table(self.to_frame())
        table.columns = ["coef", "std err", "t", "P>|t|", "[0.025", "0.975]"]
        family, link = (type(part).__name__ for part in (self._family, self._family.link))
        facts = (
            f"Modelled: {self._formula.success}. " * bool(self._formula.success)
            + f"Family: {family}. Link: {link}. No. observations: {self.nobs:,}"
            + (f" ({missing:,} missing)" if (missing := int(np.sum(self._scope.missing))) else "")
            + f". Df residuals: {self.df_resid:g}."
        )
        return Sheet(f"Survey GLM: {self._title}", table, [facts, *self._notes, self.method])


class Models(Mapping[Any, Model], Printed):
    """One model for each domain, by its label."""

    def __init__(self, models: dict[Any, Model], domains: pd.Index) -> None:
        self._models, self._domains = models, domains

    def __getitem__(self, label: Any) -> Model:
        return self._models[label]

    def __iter__(self) -> Iterator[Any]:
        return iter(self._models)

    def __len__(self) -> int:
        return len(self._models)

    def to_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Every model's coefficients; NaN for a domain with no complete row."""
        tables = {label: model.to_frame(alpha) for label, model in self.items()}
        blank = next(iter(tables.values())) * np.nan
        stacked = {label: tables.get(label, blank) for label in self._domains}
        return pd.concat(stacked, names=[*self._domains.names, "term"])

    @property
    def params(self) -> pd.Series:
        """The coefficients, by domain and term."""
        return self.to_frame()["estimate"]

    @property
    def bse(self) -> pd.Series:
        """Their standard errors."""
        return self.to_frame()["se"]

    @property
    def pvalues(self) -> pd.Series:
        """Their two-sided p-values."""
        return self.to_frame()["pvalue"]

    def _methods_paragraph(self) -> str:
        return next(iter(self.values()))._paragraph

    def _sheet(self) -> Sheet:
        first = next(iter(self.values()))
        title = (
            f"Survey GLM: {first._formula.text}, by {' and '.join(map(str, self._domains.names))}"
        )
        return Sheet(title, numbers_table(self.to_frame()), [first.method])
