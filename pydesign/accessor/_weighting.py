"""Weighting a sample. Each step returns a new one, whose variances allow for it."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from typing import TypeAlias, TypeVar

import pandas as pd

from pydesign._types import Axes, ByLabel, Groups, Label, Labels, Mask, Seed
from pydesign.accessor._base import Base
from pydesign.output.plots import _samples
from pydesign.replication import _making
from pydesign.weighting import _adjustment, _calibration, _nonresponse, _trimming

Totals: TypeAlias = float | ByLabel | pd.DataFrame
Range: TypeAlias = tuple[float | None, float | None]
Column = TypeVar("Column", bound=Hashable)  # a mapping's type must match that of its keys exactly


class Weighting(Base):
    def poststratify(self, col: Labels, totals: ByLabel) -> pd.DataFrame:
        """Scale the weights of each category to its population count.

        Parameters
        ----------
        col : label or list of labels
            The columns whose categories, or combinations of them, are the post-strata.
        totals : mapping or Series
            By category; by tuple, for several columns.
            Counts that add up to 1 or 100 are shares, and the weights then keep their sum.

        Returns
        -------
        DataFrame

        References
        ----------
        Holt, D. and Smith, T. M. F. (1979). Post stratification. *JRSS A*, 142, 33-46.

        Examples
        --------
        >>> towns = pds.datasets.mu284()
        >>> sample = towns.svy.select(pds.Stage(n=80), rng=1)
        >>> weighted = sample.svy.poststratify("REG", towns["REG"].value_counts())
        >>> weighted.groupby("REG")["svy_weight"].sum().round().tolist()
        [25.0, 48.0, 32.0, 38.0, 56.0, 41.0, 15.0, 29.0]
        """
        return _calibration.poststratify(self._sample(), col, totals)

    def rake(self, margins: Mapping[Column, ByLabel]) -> pd.DataFrame:
        """Adjust the weights to meet several margins at once (Deming and Stephan 1940).

        Parameters
        ----------
        margins : mapping
            From each column, or tuple of columns, to its categories' population counts.
            Counts that add up to 1 or 100 are shares, and the weights then keep their sum.

        Returns
        -------
        DataFrame

        Examples
        --------
        >>> towns = pds.datasets.mu284().assign(large=lambda t: t["P75"] > 20)
        >>> sample = towns.svy.select(pds.Stage(n=80), rng=1)
        >>> raked = sample.svy.rake({c: towns[c].value_counts() for c in ["REG", "large"]})
        >>> round(float(raked["svy_weight"].sum()))
        284
        """
        return _calibration.rake(self._sample(), margins)

    def calibrate(
        self,
        totals: Mapping[Column, Totals],
        method: str = "linear",
        bounds: Range | None = None,
        *,
        by: Groups | None = None,
        same_within: Groups | None = None,
        limits: Range | None = None,
        size: float | Label | pd.Series | None = None,
    ) -> pd.DataFrame:
        """Change the weights as little as will meet known totals (Deville and Särndal 1992).

        Parameters
        ----------
        totals : mapping
            From a numeric column to its total, or from a categorical one to its counts. Nothing
            else is met: to fix the population's size, give counts, or a column of ones.
            Counts that add up to 1 or 100 are shares, and the weights then keep their sum.
        method : {"linear", "raking", "logit"}, default "linear"
            How the change in the weights is measured.
        bounds : (float, float), optional
            Limits on new weight / old weight. ``"logit"`` needs them.
        by : label or list of labels, optional
            Calibrate each domain apart. A number's totals are then a Series or mapping by domain,
            and a category's are by (domain, category).
        same_within : label or list of labels, optional
            The ids of households, all of whose rows get one weight (Lemaître and Dufour 1987).
        limits : (float, float), optional
            The least and the greatest final weight, with None for no limit.
        size : label or Series, optional
            Positive numbers, to which a row's residual variance is taken as proportional. Large
            rows' weights then change less. Pass it when the rows were drawn by size.

        Returns
        -------
        DataFrame

        Examples
        --------
        >>> sample = pds.datasets.mu284().assign(one=1).svy.select(pds.Stage(n=80), rng=1)
        >>> weighted = sample.svy.calibrate({"one": 284, "P75": 8182}, limits=(1, 6))
        >>> round(float(weighted["svy_weight"] @ weighted["P75"]))
        8182
        """
        sample = self._sample()
        return _calibration.calibrate(sample, totals, method, bounds, by, same_within, limits, size)

    def trim(
        self, lower: float | None = None, upper: float | None = None, *, by: Groups | None = None
    ) -> pd.DataFrame:
        """Bring the weights within bounds, sharing the difference equally to keep their sum.

        Rows that were certain to be drawn keep their weight.

        Parameters
        ----------
        lower, upper : float, optional
            Weights, and not ratios. A weight of 0 stays 0.
        by : label or list of labels, optional
            Classes, each of which keeps its own sum.

        Returns
        -------
        DataFrame

        Examples
        --------
        >>> sample = pds.datasets.mu284().svy.select(pds.Stage(size="P75", n=40), rng=1)
        >>> float(sample.svy.trim(upper=22)["svy_weight"].max())
        22.0
        """
        return _trimming.trim(self._sample(), lower, upper, by)

    def nonresponse(
        self,
        responded: Label | Mask,
        by: Groups | None = None,
        *,
        model: str | None = None,
        unit: Groups | None = None,
        eligible: Label | pd.Series | None = None,
        size: float | Label | pd.Series | None = None,
    ) -> pd.DataFrame:
        """Pass the nonrespondents' weight to the respondents who are like them.

        Standard errors allow for the response, and for its rates being estimated (Kim and Kim
        2007).

        Parameters
        ----------
        responded : label, query or mask
            True or 1 for a respondent.
        by : label or list of labels, optional
            The weighting classes, known for nonrespondents too.
        model : str, optional
            In place of `by`, the right side of a formula. Each weight is divided by the
            propensity from a weighted logistic fit.
        unit : label or list of labels, optional
            The ids of what responds as a whole, such as a school with all its pupils. By
            default, the design's clusters if some were lost whole and none in part, else the rows.
        eligible : label, optional
            True, False, or missing where that is not known. The weight of the unknown first goes
            to the known, and the ineligible then keep theirs.
        size : label, Series or 1, optional
            Positive numbers, known for nonrespondents too. Each class then keeps its total of
            these, and not its count. Without it, a warning tells when rows that were drawn by size
            lose that total; 1 keeps the count without the warning.

        Returns
        -------
        DataFrame
            Nonrespondents stay, with weight 0, and may be dropped.

        Examples
        --------
        >>> sample = pds.datasets.mu284().svy.select(pds.Stage(strata="REG", n=10), rng=1)
        >>> weighted = sample.svy.nonresponse("LABEL % 4 > 0", by="REG")
        >>> round(float(weighted["svy_weight"].sum()))
        284
        """
        return _making.with_response(
            self._sample(),
            lambda sample: _nonresponse.nonresponse(
                sample, responded, by, model, unit, eligible, size
            ),
        )

    def adjust(self, factor: float | Label | pd.Series) -> pd.DataFrame:
        """Multiply the weights by a factor of your own, which variances take as fixed.

        Parameters
        ----------
        factor : float, label or Series
            A positive number, or a column of numbers that are 0 or more.

        Returns
        -------
        DataFrame

        Examples
        --------
        >>> sample = pds.datasets.mu284().svy.select(pds.Stage(n=71), rng=1)
        >>> float(sample.svy.adjust(0.5)["svy_weight"].iloc[0])
        2.0
        """
        return _adjustment.adjust(self._sample(), factor)

    def replicate(
        self,
        method: str = "jackknife",
        n: int | None = None,
        *,
        fay: float | None = None,
        rng: Seed = None,
    ) -> pd.DataFrame:
        """Make replicate weights, which then give every variance.

        Certainty units stay fixed, but for their response. Earlier and later weighting steps are
        redone in each replicate.

        Parameters
        ----------
        method : {"jackknife", "bootstrap", "brr", "sdr", "generalized"}, default "jackknife"
            The bootstrap is Rao and Wu's (1988), and ``"sdr"`` is Fay and Train's (1995)
            successive differences. ``"generalized"`` (Fay 1989) gives a total the design's own
            variance, whatever the scheme.
        n : int, optional
            Replicates. By default 500 for the bootstrap, 80 for ``"sdr"``, and otherwise as few
            as are exact. For the jackknife it is the number of groups (Kott 2001).
        fay : float, optional
            Fay's coefficient, for BRR.
        rng : int or numpy.random.Generator, optional
            The seed, for the methods that draw or shuffle. BRR draws only to vary response.

        Returns
        -------
        DataFrame

        Examples
        --------
        >>> sample = pds.datasets.mu284().svy.select(pds.Stage(n=80), rng=1)
        >>> sample.svy.replicate("jackknife", n=20, rng=1).svy.replicate_weights().shape
        (80, 20)
        """
        return _making.replicate(self._sample(), method, n, fay, rng)

    def replicate_weights(self, prefix: str = "rep", *, nonnegative: bool = False) -> pd.DataFrame:
        """The replicate weights as columns, for other software.

        Parameters
        ----------
        prefix : str, default "rep"
            The columns are named by this and a number, from 1.
        nonnegative : bool, default False
            By default the columns are on the method's usual scale, and some weights may be
            negative. True draws them toward the sample's weights until none is, and whoever
            uses them then needs ``attrs["scale"]``.

        Returns
        -------
        DataFrame
            Whole weights, on this table's index. ``attrs["scale"]`` lists what multiplies each
            replicate's squared deviation, and ``attrs["center"]`` says from what.

        Examples
        --------
        >>> sample = pds.datasets.mu284().svy.select(pds.Stage(strata="REG", n=2), rng=1)
        >>> weights = sample.svy.replicate("brr").svy.replicate_weights()
        >>> weights.shape, weights.attrs["scale"][0]
        ((16, 16), 0.0625)
        """
        return _making.as_columns(self._sample(), prefix, nonnegative)

    def plot_weights(self, ax: Axes | None = None) -> Axes:
        """Draw the spread of the weights, and that from before any weighting steps.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            Where to draw. By default, a new figure.

        Returns
        -------
        matplotlib Axes

        Examples
        --------
        >>> sample = pds.datasets.mu284().svy.select(pds.Stage(size="P75", n=40), rng=1)
        >>> ax = sample.svy.trim(upper=22).svy.plot_weights()
        """
        return _samples.weights(self._sample(pooled=True).original, ax)
