"""The methods of an Estimate that judge its design and plan the next.

They only forward. `efficiency/` is built on results, so it is imported when one is called.
"""

from __future__ import annotations

from collections.abc import Sequence

import pandas as pd

from pydesign.results._figures import EstimateData


class Judging:
    _figures: EstimateData

    def efficiency(
        self, against: str = "unstratified", form: str = "pairs", alpha: float = 0.05
    ) -> pd.DataFrame:
        """Estimate, from this sample, the variance that another design would have had.

        Parameters
        ----------
        against : {"unstratified", "equal_probability", "ratio", "with_replacement", "srs"}
            The first four change the first stage, and keep its number of units, the later stages
            and any weighting. If the strata's sizes are not known, ``"unstratified"`` keeps each
            unit's probability too. ``"srs"`` is an unweighted simple random sample of as many rows.
        form : {"pairs", "moments"}, default "pairs"
            The sum over pairs is much the steadier, and is the one that has limits.
        alpha : float, default 0.05
            0.05 gives 95% limits for the gain.

        Returns
        -------
        DataFrame
            ``variance``; the other design's, ``alternative``; ``gain_percent``, by which that is
            greater; approximate limits ``lower`` and ``upper`` for the gain; for
            ``"unstratified"``, ``allocation_percent``, the part of it that is due to how the
            sample was shared among the strata; and ``method``. It also prints the standard errors
            and the size that the other design would have needed. ``plot(ax=None)`` draws the gains.

        References
        ----------
        Rao (1961), chapter VI. The limits are not his, and rest on simulation.

        Examples
        --------
        >>> nhanes = pds.datasets.nhanes()
        >>> sample = nhanes.svy.declare(ids="SDMVPSU", strata="SDMVSTRA", weights="WTMEC2YR")
        >>> gain = sample.svy.mean("HI_CHOL").efficiency()
        >>> gain[["gain_percent", "lower", "upper"]].round().to_numpy().tolist()
        [[18.0, -54.0, 202.0]]
        """
        from pydesign.efficiency._efficiency import of_estimates

        return of_estimates(self._figures, against, form, alpha)

    def components(self) -> pd.DataFrame:
        """Split each variance among the stages, and estimate the intraclass correlation.

        Clusters that were declared with weights alone get a stage 2 for their rows.

        Returns
        -------
        DataFrame
            With a last level ``stage`` in its index: ``variance``, ``percent``, ``icc`` and
            ``method``. ``icc`` stands in the row of stage 1, and is what `pds.sample_size` takes.
            A negative component is kept, with a warning. ``plot(ax=None)`` draws the percentages.

        Examples
        --------
        >>> nhanes = pds.datasets.nhanes()
        >>> sample = nhanes.svy.declare(ids="SDMVPSU", strata="SDMVSTRA", weights="WTMEC2YR")
        >>> sample.svy.mean("HI_CHOL").components()["percent"].round().tolist()
        [26.0, 74.0]
        """
        from pydesign.efficiency._components import components

        return components(self._figures)

    def plan(
        self,
        *,
        costs: Sequence[float] | None = None,
        clusters: int | None = None,
        take: float | None = None,
        budget: float | None = None,
        se: float | None = None,
    ) -> pd.Series:
        """The error and cost of a sample of another size, or the best size for a budget or target.

        It takes one estimate, from two stages or from clusters declared with weights alone. The
        strata keep their shares of the sample.

        Parameters
        ----------
        costs : pair of floats, optional
            The cost of a cluster, and that of a row. `budget` and `se` need it.
        clusters : int, optional
            The number of first-stage units. Left out, it stays as it is, or is chosen for
            `budget` or `se`.
        take : float, optional
            The rows to take in a cluster, in the domain or not. Left out, likewise.
        budget : float, optional
            Find the whole numbers that give the least error at this cost or less.
        se : float, optional
            Find the whole numbers that reach this standard error at the least cost.

        Returns
        -------
        Series
            ``clusters``, ``take``, ``rows``, ``se``, and ``cost``, which is NaN without `costs`.

        Examples
        --------
        >>> nhanes = pds.datasets.nhanes()
        >>> sample = nhanes.svy.declare(ids="SDMVPSU", strata="SDMVSTRA", weights="WTMEC2YR")
        >>> plan = sample.svy.mean("HI_CHOL").plan(costs=(4000, 35), budget=500_000)
        >>> plan[["clusters", "take"]].tolist()
        [33.0, 318.0]
        """
        from pydesign.efficiency._plan import plan

        return plan(self._figures, costs, clusters, take, budget, se)
