"""Planning a sample, on a frame or from another sample."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from pydesign._types import Amount, ByLabel, Groups, Label, Labels, Seed
from pydesign.accessor._base import Base
from pydesign.design._stage import Stage
from pydesign.design._survey import SurveyDesign
from pydesign.output.tables._comparison import printed_comparison
from pydesign.planning import _allocation, _post_clusters, _stratification
from pydesign.planning.compare import _compare
from pydesign.planning.compare._target import USUAL_CORRELATION


class Planning(Base):
    def compare(
        self,
        y: Labels | None,
        designs: Mapping[Any, SurveyDesign | Stage] | None = None,
        method: str | None = None,
        *,
        statistic: str = "total",
        by: Groups | None = None,
        ids: Labels | None = None,
        size: Label | None = None,
        n: Amount | None = None,
        strata: Labels | None = None,
        gamma: float | None = None,
        correlation: float = USUAL_CORRELATION,
        runs: int | None = None,
        rng: Seed = None,
    ) -> pd.DataFrame:
        """The true error that each design would have on this frame.

        Parameters
        ----------
        y : label, list of labels or None
            The variables to estimate. None, with `size` and `gamma`, if y is not known yet.
        designs : mapping from names to SurveyDesign, optional
            Left out, every scheme and estimator is ranked on `ids`, `size`, `n` and `strata`. A
            stage may be given by `probs` and `joint`, for all of the frame's units. A design that
            cannot run has no figures, and its reason in ``method``.
        method : {"exact", "series", "simulated"}, optional
            By default, the first of these that is quick. A stage with no series stays exact. A
            mean is never exact, and is simulated if some domain expects under 30 rows.
        statistic : {"total", "mean"}, default "total"
        by : label, list of labels or Series, optional
            Domains, in each of which the error is found.
        ids : label or list of labels, optional
            Without `designs`: the clusters to draw, which are measured whole. By default, rows.
        size : label or str, optional
            Without `designs`: the measure of size, as in a Stage. With ``y=None``, also the column
            that y is expected to follow.
        n : int, mapping, Series or label, optional
            Without `designs`: the units to draw in each stratum.
        strata : label or list of labels, optional
            Without `designs`: the strata.
        gamma : float, optional
            With ``y=None``: y's variance about its line grows as size to this power (Rao 1961,
            V.E). It is usually between 1 and 2.
        correlation : float, default 0.9
            With ``y=None``: the correlation expected between y and size.
        runs : int, optional
            Samples to simulate: by default 20,000, or 4,000 in a ranking, and fewer if they are
            costly.
        rng : int or numpy.random.Generator, optional
            The seed of the simulation.

        Returns
        -------
        DataFrame
            By design, domain and, of several, variable: ``variance``, ``bias``, ``mse``, ``se``,
            ``efficiency`` against the first design that runs, ``method``, after a simulation
            ``mc_error``, and ``rows``, the expected number measured.
            A ranking has SRS first and then goes by mse. It adds
            ``estimator`` and ``rank``, which is a range where designs cannot be told apart.
            The table's ``plot(ax=None)`` draws the errors.

        Examples
        --------
        >>> table = pds.datasets.ames().svy.compare("y", size="x", n=2, rng=1)
        >>> table.loc[["srs", "with_replacement"], "variance"].round().tolist()
        [16221.0, 3247.0]
        >>> designs = {"srs": pds.Stage(n=5), "pps": pds.Stage(size="x", n=5)}
        >>> table = pds.datasets.ames().svy.compare(None, designs, size="x", gamma=1.5)
        >>> table["variance"].round().tolist()
        [4534.0, 749.0]
        """
        comparison = _compare.compare(
            self._data,
            y,
            designs,
            method,
            statistic=statistic,
            by=by,
            ids=ids,
            size=size,
            n=n,
            strata=strata,
            gamma=gamma,
            correlation=correlation,
            runs=runs,
            rng=rng,
        )
        return printed_comparison(comparison)

    def allocate(
        self,
        strata: Labels,
        n: int | None = None,
        method: str = "proportional",
        *,
        y: Label | None = None,
        cost: Amount | None = None,
        minimum: int = 2,
        size: Label | None = None,
        power: float = _allocation.USUAL_POWER,
        cv: ByLabel | None = None,
        domains: Groups | None = None,
    ) -> pd.Series:
        """Share `n` rows among the strata, or find a cheap sample that meets targets for the cv.

        On a sample, the strata's sizes and spreads are estimated with its weights, which must add
        up to the population. Targets for the cv are then often missed.

        Parameters
        ----------
        strata : label or list of labels
        n : int, optional
            The rows to share out. The result is the exact optimum in whole numbers (Wright 2012).
        method : {"proportional", "neyman", "equal", "power"}, default "proportional"
            How `n` is shared. ``"power"`` lies between equal and proportional.
        y : label, optional
            For ``"neyman"``, the variable whose total is to be most precise. For ``"power"``, each
            share is also multiplied by y's coefficient of variation in the stratum.
        cost : mapping, Series or label, optional
            The cost of a row in each stratum. Shares go as 1/√cost; `n` still counts rows.
        minimum : int, default 2
            The fewest rows from a stratum. One that has fewer is taken whole.
        size : label, optional
            For ``"proportional"`` and ``"power"``: follow the strata's totals of this column, and
            not their numbers of rows.
        power : float, default 0.5
            For ``"power"``, the exponent of those totals, from 0 to 1.
        cv : mapping from labels to float, optional
            In place of `n`: the largest coefficient of variation of each variable's total, under
            stratified simple random sampling. All are met, at close to the least cost.
        domains : label, list of labels or Series, optional
            Domains in which each target of `cv` must hold too. They may cut across the strata.

        Returns
        -------
        Series
            By stratum, to pass as a Stage's `n`.

        Examples
        --------
        >>> towns = pds.datasets.mu284()
        >>> towns.svy.allocate("REG", 30).tolist()
        [3, 5, 3, 4, 6, 4, 2, 3]
        >>> int(towns.svy.allocate("REG", cv={"SS82": 0.1}, domains="REG").sum())
        62
        """
        return _allocation.allocate(
            self._data,
            strata,
            n,
            method,
            y=y,
            cost=cost,
            minimum=minimum,
            size=size,
            power=power,
            cv=cv,
            domains=domains,
        )

    def stratify(
        self,
        size: Label,
        k: int,
        method: str = "equal_size",
        *,
        n: int | None = None,
        take_all: bool | float | None = None,
    ) -> pd.Series:
        """Cut the frame into `k` strata by size. Each that is sampled has two units or more.

        On a sample, each row counts as its weight in units, and each stratum keeps two rows.

        Parameters
        ----------
        size : label
        k : int
            The number of strata, counting one that is taken whole.
        method : {"equal_size", "cumrootf", "optimal"}, default "equal_size"
            Strata of about equal total size (Rao 1961, VI.D); Dalenius and Hodges's boundaries; or
            those that give the total of `size` its least variance under Neyman's allocation. The
            last two never part units of equal size.
        n : int, optional
            For ``"optimal"``: the size of the whole sample. Left out, the sampling fractions are
            taken to be small.
        take_all : float or True, optional
            Units of this size or more form the last stratum, to be taken whole. True, with
            ``"optimal"`` and `n`, chooses that size too.

        Returns
        -------
        Series
            Labels from 0, for the smallest units, to k − 1, on the table's index.

        Examples
        --------
        >>> pds.datasets.ames().svy.stratify("x", 2).value_counts().tolist()
        [13, 7]
        >>> bands = pds.datasets.mu284().svy.stratify("P75", 4, "optimal", n=40, take_all=True)
        >>> bands.value_counts().sort_index().tolist()
        [155, 81, 34, 14]
        """
        return _stratification.stratify(self._data, size, k, method, n, take_all)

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
        return _post_clusters.plan_post_clusters(self._data, y, ids, budget, costs)
