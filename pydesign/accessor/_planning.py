"""Judging a design, and planning the next."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from pydesign._types import Label, Labels
from pydesign.accessor._base import Base
from pydesign.design._survey import SurveyDesign
from pydesign.efficiency import _gain
from pydesign.planning import _compare, _planning, _post_cluster_plan


class Planning(Base):
    def efficiency(
        self, y: Any, against: str = "unstratified", form: str = "pairs"
    ) -> pd.DataFrame:
        """Estimate, from this sample, the variance that another design would have had.

        Parameters
        ----------
        y : label, list or formula
        against : {"unstratified", "equal_probability", "ratio", "with_replacement", "srs"}
            The first four change the first stage, and keep its number of units.
        form : {"pairs", "moments"}, default "pairs"
            Both are unbiased, and the sum over pairs is much the steadier.

        Returns
        -------
        DataFrame
            ``variance``, ``alternative``, ``gain_percent`` and ``method`` for each variable's
            total. Its ``plot(ax=None)`` draws the gains.

        Examples
        --------
        >>> design = pds.SurveyDesign(pds.Stage(size="x", n=4))
        >>> sample = pds.datasets.ames().svy.select(design, rng=1)
        >>> bool(sample.svy.efficiency("y", "equal_probability")["gain_percent"].iloc[0] > 0)
        True
        """
        return _gain.efficiency(self._sample(), y, against, form)

    def compare(
        self,
        y: Any,
        designs: Mapping[Any, SurveyDesign] | None = None,
        method: str | None = None,
        *,
        size: Any = None,
        n: Any = None,
        strata: Any = None,
        runs: int | None = None,
        rng: Any = None,
    ) -> pd.DataFrame:
        """The true error of each design's total, on this frame, where `y` is known.

        Parameters
        ----------
        y : label
        designs : mapping from names to SurveyDesign, optional
        method : {"exact", "series", "simulated"}, optional
            By default, the first of these that is quick. A stage with no series stays exact.
        size, n, strata : optional
            In place of `designs`: every scheme and estimator on these, SRS first, then by mse.
        runs : int, optional
            Samples to simulate: by default 20,000, and fewer on a large frame.
        rng : int or numpy.random.Generator, optional

        Returns
        -------
        DataFrame
            ``variance``, ``bias``, ``mse``, ``se``, ``efficiency`` and ``method``, and after a
            simulation ``mc_error``. Its ``plot(ax=None)`` draws the errors.

        Examples
        --------
        >>> table = pds.datasets.ames().svy.compare("y", size="x", n=2, rng=1)
        >>> table.loc[["srs", "with_replacement"], "variance"].round().tolist()
        [16221.0, 3247.0]
        """
        one_line = {"size": size, "n": n, "strata": strata}
        return _compare.compare(self._data, y, designs, one_line, method, runs, rng)

    def allocate(
        self,
        strata: Any,
        n: int,
        method: str = "proportional",
        *,
        y: Any = None,
        cost: Any = None,
        minimum: int = 2,
    ) -> pd.Series:
        """Share `n` rows among the strata: the exact optimum in whole numbers.

        Parameters
        ----------
        strata : label or list of labels
        n : int
        method : {"proportional", "neyman"}, default "proportional"
        y : label, optional
            For ``"neyman"``, the variable whose total is to be most precise.
        cost : mapping, Series or label, optional
            The cost of a row in each stratum. Shares go as 1/√cost; `n` still counts rows.
        minimum : int, default 2

        Returns
        -------
        Series
            By stratum, to pass as a Stage's `n`.

        Examples
        --------
        >>> pds.datasets.mu284().svy.allocate("REG", 30).tolist()
        [3, 5, 3, 4, 6, 4, 2, 3]
        """
        return _planning.allocate(self._data, strata, n, method, y, cost, minimum)

    def stratify(self, size: Any, k: int) -> pd.Series:
        """Cut the frame into `k` strata of about equal total size.

        Parameters
        ----------
        size : label
        k : int

        Returns
        -------
        Series
            Labels from 0, for the smallest units, to k − 1, on the frame's index.

        Examples
        --------
        >>> pds.datasets.ames().svy.stratify("x", 2).value_counts().tolist()
        [13, 7]
        """
        return _planning.stratify(self._data, size, k)

    def plan_post_clusters(
        self, y: Label, ids: Labels, *, budget: float, costs: Sequence[float]
    ) -> pd.Series:
        """The best simple random sample of n rows, cut to m post-clusters, within a budget.

        Parameters
        ----------
        y : label
            The variable whose total is to be most precise.
        ids : label or list of labels
            The columns that name the groups.
        budget : float
            The most that the expected cost may be.
        costs : sequence of two or three floats
            The cost of a row in the initial sample, of a row measured, and of a group drawn, even
            an empty one. The last is 0 if it is left out.

        Returns
        -------
        Series
            ``n``, ``m``, the unbiased total's ``variance`` with empty groups kept (Ghosh 1963), and
            ``cost``.

        Examples
        --------
        >>> towns = pds.datasets.mu284()
        >>> plan = towns.svy.plan_post_clusters("P85", "CL", budget=900, costs=(1, 4, 25))
        >>> plan[["n", "m"]].tolist()
        [281, 13]
        """
        return _post_cluster_plan.plan_post_clusters(self._data, y, ids, budget, costs)
