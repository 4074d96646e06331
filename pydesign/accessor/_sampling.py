"""Getting, describing and keeping a sample."""

from __future__ import annotations

from pathlib import Path
from typing import Any, Self

import pandas as pd

from pydesign._types import Labels, Seed
from pydesign.accessor._base import Base
from pydesign.design._stage import PostCluster, Stage
from pydesign.design._survey import SurveyDesign, require_design
from pydesign.sample import _sample, _summary
from pydesign.selection import _declare, _select, _subsample
from pydesign.storage import _parquet


class Sampling(Base):
    def __call__(self, design: SurveyDesign) -> Self:
        """The accessor of these rows under `design`, as in ``df.svy(design).total("y")``."""
        return type(self)(self.declare(require_design(design)))

    def select(self, design: SurveyDesign, *, rng: Any = None) -> pd.DataFrame:
        """Draw a sample from this frame.

        Parameters
        ----------
        design : SurveyDesign
        rng : int or numpy.random.Generator, optional

        Returns
        -------
        DataFrame
            The rows to be measured, with the frame's index and the column ``svy_weight``.

        Examples
        --------
        >>> design = pds.SurveyDesign(pds.Stage(strata="REG", n=3))
        >>> len(pds.datasets.mu284().svy.select(design, rng=1))
        24
        """
        return _select.select(self._data, design, rng)

    def declare(
        self,
        design: SurveyDesign | None = None,
        frame: pd.DataFrame | None = None,
        **shorthand: Any,
    ) -> pd.DataFrame:
        """Attach a design to rows that were drawn elsewhere. Filter only after this.

        Parameters
        ----------
        design : SurveyDesign, optional
        frame : DataFrame, optional
            The population, from which probabilities, counts and totals of size are worked out.
            Rows are matched by `ids`, or by index for a stage without them.
        **shorthand
            In place of `design`, the keywords of `SurveyDesign`.

        Returns
        -------
        DataFrame
            These rows, less any that are wholly empty, with the column ``svy_weight``.

        Examples
        --------
        >>> rows = pd.DataFrame({"y": [3, 5, 4, 8]})
        >>> rows.svy.declare(fpc=100)["svy_weight"].tolist()
        [25.0, 25.0, 25.0, 25.0]
        """
        return _declare.declare(self._data, design, frame, shorthand)

    def subsample(
        self,
        stage: Stage | PostCluster,
        listing: pd.DataFrame | None = None,
        *,
        keep: bool | Labels = False,
        empty: str = "raise",
        rng: Seed = None,
    ) -> pd.DataFrame:
        """Draw one more stage.

        Parameters
        ----------
        stage : Stage or PostCluster
        listing : DataFrame, optional
            The elements of every selected unit and of no other, with the units' `ids`. By
            default, the sample's own rows.
        rng : int or numpy.random.Generator, optional

        Returns
        -------
        DataFrame
            The rows drawn from the listing, with the whole design.

        Examples
        --------
        >>> design = pds.SurveyDesign(pds.Stage("CL", n=5))
        >>> clusters = pds.datasets.mu284().svy.select(design, rng=1)
        >>> len(clusters.svy.subsample(pds.Stage(n=2), rng=1))
        10
        """
        return _subsample.subsample(self._sample(), stage, listing, keep, empty, rng)

    @property
    def design(self) -> SurveyDesign:
        """The design that this sample carries."""
        return self._sample().record.design

    def summary(self) -> pd.DataFrame:
        """Describe the whole sample.

        Returns
        -------
        DataFrame
            Units, rows, weights and degrees of freedom in each first-stage stratum. It prints
            with the stages, and with each weighting step's effect on the weights.
        """
        return _summary.summary(self._sample())

    def record(self) -> pd.DataFrame:
        """How each row was drawn.

        Returns
        -------
        DataFrame
            For stage k, ``prob_k`` (NaN if unknown) and, where the scheme has them, ``hits_k``,
            ``draw_k`` and ``group_k``; then the final ``weight``.
        """
        return _summary.by_row(self._sample())

    def save(self, path: str | Path) -> None:
        """Write the rows and their design as one Parquet file, for `pydesign.load`.

        Parameters
        ----------
        path : str or Path
            A file that is already there is replaced only once the new one is whole.
        """
        _parquet.save(self._sample(), path)

    def detach(self) -> pd.DataFrame:
        """Drop the design.

        Returns
        -------
        DataFrame
            The same rows, with ``svy_weight`` as plain floats.
        """
        return _sample.detach(self._data)
