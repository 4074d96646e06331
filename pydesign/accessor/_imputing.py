"""Filling missing values."""

from __future__ import annotations

import pandas as pd

from pydesign._types import Groups, Labels, Mask, Seed
from pydesign.accessor._base import Base
from pydesign.imputation._impute import impute


class Imputing(Base):
    def impute(
        self,
        columns: Labels,
        using: Groups | None = None,
        by: Groups | None = None,
        m: int = 20,
        *,
        where: Mask | None = None,
        rng: Seed = None,
    ) -> pd.DataFrame:
        """Fill each hole `m` times with a similar row's value, allowing for weights and clusters.

        A relation with a column that is not in `columns`, `using` or `by` is understated
        afterwards. So name every column that the analysis will use.

        Parameters
        ----------
        columns : label or list of labels
            The columns to fill. Each also predicts the others.
        using : label, list or formula, optional
            Further predictors, which have no holes.
        by : label, list or formula, optional
            Classes: a donor comes from the same one.
        m : int, default 20
            The number of imputations. A sample that is pooled already keeps its own.
        where : str, mask or function, optional
            Only these rows give or take, as for a question that the others skipped.
        rng : int or numpy.random.Generator, optional
            The seed.

        Returns
        -------
        DataFrame
            The `m` completed copies, as `pydesign.pool` stacks them. Every statistic, model and
            test on it follows Rubin's rules.

        Examples
        --------
        >>> nhanes = pds.datasets.nhanes()
        >>> sample = nhanes.svy.declare(ids="SDMVPSU", strata="SDMVSTRA", weights="WTMEC2YR")
        >>> filled = sample.svy.impute("HI_CHOL", using=["agecat", "RIAGENDR"], m=5, rng=1)
        >>> len(filled) // len(sample), bool(filled["HI_CHOL"].isna().any())
        (5, False)
        """
        return impute(self._sample(pooled=True), columns, using, by, m, where, rng)
