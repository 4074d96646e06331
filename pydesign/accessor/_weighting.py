"""Weighting a sample. Each step returns a new one, whose variances allow for it."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import pandas as pd

from pydesign.accessor._base import Base
from pydesign.estimation import _pictures
from pydesign.weighting import _adjust, _calibration, _replicate


class Weighting(Base):
    def poststratify(self, col: Any, totals: Mapping[Any, float] | pd.Series) -> pd.DataFrame:
        """Scale the weights of each category to its population count.

        Parameters
        ----------
        col : label or list of labels
        totals : mapping or Series
            By category; by tuple, for several columns.

        Returns
        -------
        DataFrame

        Examples
        --------
        >>> sample = pd.DataFrame({"sex": list("ffm")}).svy.declare(fpc=90)
        >>> sample.svy.poststratify("sex", {"f": 50, "m": 40})["svy_weight"].round().tolist()
        [25.0, 25.0, 40.0]
        """
        return _calibration.poststratify(self._sample(), col, totals)

    def rake(self, margins: Mapping[Any, Any]) -> pd.DataFrame:
        """Adjust the weights to meet several margins at once.

        Parameters
        ----------
        margins : mapping
            From each column, or tuple of columns, to its categories' population counts.

        Returns
        -------
        DataFrame
        """
        return _calibration.rake(self._sample(), margins)

    def calibrate(
        self,
        totals: Mapping[Any, Any],
        method: str = "linear",
        bounds: tuple[float, float] | None = None,
    ) -> pd.DataFrame:
        """Change the weights as little as will meet known totals.

        Parameters
        ----------
        totals : mapping
            From a numeric column to its total, or from a categorical one to its counts. Nothing
            else is met: to fix the population's size, give counts, or a column of ones.
        method : {"linear", "raking", "logit"}, default "linear"
        bounds : (float, float), optional
            Limits on new weight / old weight. ``"logit"`` needs them.

        Returns
        -------
        DataFrame
        """
        return _calibration.calibrate(self._sample(), totals, method, bounds)

    def trim(self, lower: float | None = None, upper: float | None = None) -> pd.DataFrame:
        """Bring the weights within bounds, sharing the difference equally to keep their sum.

        Parameters
        ----------
        lower, upper : float, optional
            Weights, and not ratios. A weight of 0 stays 0.

        Returns
        -------
        DataFrame
        """
        return _adjust.trim(self._sample(), lower, upper)

    def nonresponse(self, responded: Any, by: Any = None) -> pd.DataFrame:
        """Pass the nonrespondents' weight to the respondents of their class.

        Parameters
        ----------
        responded : label, query or mask
        by : label or list of labels, optional
            The weighting classes, known for nonrespondents too.

        Returns
        -------
        DataFrame
            Nonrespondents stay, with weight 0, and may be dropped.
        """
        return _adjust.nonresponse(self._sample(), responded, by)

    def replicate(
        self,
        method: str = "jackknife",
        n: int | None = None,
        *,
        fay: float | None = None,
        rng: Any = None,
    ) -> pd.DataFrame:
        """Make replicate weights, which then give every variance.

        Certainty units stay fixed. Earlier and later weighting steps are redone in each replicate.

        Parameters
        ----------
        method : {"jackknife", "bootstrap", "brr"}, default "jackknife"
        n : int, optional
            Replicates: by default 500 for the bootstrap, and the fewest that balance for BRR.
        fay : float, optional
            Fay's coefficient, for BRR.
        rng : int or numpy.random.Generator, optional

        Returns
        -------
        DataFrame
        """
        return _replicate.replicate(self._sample(), method, n, fay, rng)

    def replicate_weights(self, prefix: str = "rep") -> pd.DataFrame:
        """The replicate weights as columns, for other software.

        Parameters
        ----------
        prefix : str, default "rep"

        Returns
        -------
        DataFrame
            Whole weights, on this table's index. ``attrs["scale"]`` lists what multiplies each
            replicate's squared deviation, and ``attrs["center"]`` says from what.
        """
        return _replicate.as_columns(self._sample(), prefix)

    def plot_weights(self, ax: Any = None) -> Any:
        """Draw the spread of the weights, and that from before any weighting steps.

        Parameters
        ----------
        ax : matplotlib Axes, optional

        Returns
        -------
        matplotlib Axes
        """
        return _pictures.weights(self._sample(), ax)
