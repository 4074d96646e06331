"""Getting, describing and keeping a sample."""

from __future__ import annotations

from pathlib import Path
from typing import Self

import pandas as pd

from pydesign._types import FilePath, Label, Labels, Mask, Seed
from pydesign.accessor._base import Base
from pydesign.design._post_cluster import PostCluster
from pydesign.design._stage import Stage
from pydesign.design._survey import SurveyDesign, require_design
from pydesign.output.tables import _summary
from pydesign.sample import _sample
from pydesign.selection import _declare, _expand, _phase, _select, _subsample
from pydesign.storage import _export, _parquet


class Sampling(Base):
    def __call__(self, design: SurveyDesign) -> Self:
        """The accessor of these rows under `design`, as in ``df.svy(design).total("y")``.

        Parameters
        ----------
        design : SurveyDesign
            How the rows were drawn, as for `declare`.

        Examples
        --------
        >>> design = pds.SurveyDesign(ids="SDMVPSU", strata="SDMVSTRA", weights="WTMEC2YR")
        >>> pds.datasets.nhanes().svy(design).mean("HI_CHOL").se.round(4).tolist()
        [0.0054]
        """
        return type(self)(self.declare(require_design(design)))

    def select(self, design: SurveyDesign | Stage, *, rng: Seed = None) -> pd.DataFrame:
        """Draw a sample from this frame.

        Parameters
        ----------
        design : SurveyDesign or Stage
            How to draw.
        rng : int or numpy.random.Generator, optional
            The seed. Under one version of NumPy, the same seed draws the same sample from the same
            frame.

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
        design: SurveyDesign | Stage | None = None,
        frame: pd.DataFrame | None = None,
        **shorthand: object,
    ) -> pd.DataFrame:
        """Attach a design to rows that were drawn elsewhere. Filter only after this.

        Parameters
        ----------
        design : SurveyDesign or Stage, optional
            How the rows were drawn.
        frame : DataFrame, optional
            The population, from which probabilities, counts and totals of size are worked out.
            Rows are matched by `ids`, or by index for a stage without them.
        **shorthand
            In place of `design`, the keywords of `SurveyDesign`. `df` and `inference` may also go
            with a design. R's ``nest=True`` is accepted, and changes nothing: ids are always read
            within strata.

        Returns
        -------
        DataFrame
            These rows, less any that are wholly empty, with the column ``svy_weight``. An ordinary
            column of that name, with other values, becomes ``svy_weight_old``.

        Examples
        --------
        >>> rows = pds.datasets.mu284().iloc[::71]
        >>> rows.svy.declare(fpc=284)["svy_weight"].tolist()
        [71.0, 71.0, 71.0, 71.0]
        """
        return _declare.declare(self._data, design, frame, shorthand)

    def with_weights(self, column: Label) -> pd.DataFrame:
        """The same declaration and labels with another weight, for a file that has several.

        A sample that was drawn here, filtered or reweighted, or has replicates, is refused.

        Parameters
        ----------
        column : label
            The weights, which are checked as in `declare`. Rows outside a subsample have 0.

        Returns
        -------
        DataFrame

        Examples
        --------
        >>> rows = pds.datasets.mu284().iloc[:4].assign(interview=71, exam=[142, 0, 142, 0])
        >>> rows.svy.declare(weights="interview").svy.with_weights("exam")["svy_weight"].tolist()
        [142.0, 0.0, 142.0, 0.0]
        """
        return _declare.with_other_weights(self._sample(), column)

    def subsample(
        self,
        stage: Stage | PostCluster,
        listing: pd.DataFrame | None = None,
        *,
        keep: bool | Labels = False,
        empty: str = "raise",
        rng: Seed = None,
    ) -> pd.DataFrame:
        """Draw one more stage within the selected units, before or after weighting them.

        Parameters
        ----------
        stage : Stage or PostCluster
            How to draw within each unit of the last stage.
        listing : DataFrame, optional
            The elements of the selected units, with the units' `ids`. Units of weight 0 need no
            rows, and any that they have are ignored. By default, the sample's own rows.
        keep : bool, label or list of labels, default False
            Columns of the selected units to bring along; with True, all that are constant within
            units. The stage may refer to them.
        empty : {"raise", "zero"}, default "raise"
            What to do about a unit that has weight and is not listed. With ``"zero"`` it holds
            nothing: it adds 0 to every total, and still counts in the variance.
        rng : int or numpy.random.Generator, optional
            The seed.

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

    def expand(self, rows: pd.DataFrame, on: Labels) -> pd.DataFrame:
        """Take all the rows under the sampled ones, such as the persons of households.

        Parameters
        ----------
        rows : DataFrame
            Persons, trips or melted answers. A sampled row that has none adds 0 to every total.
        on : label or list of labels
            Columns of both tables that identify one sampled row.

        Returns
        -------
        DataFrame
            The rows that match, each with the weight and the other columns of its sampled row.
            Later weighting steps act on them. A column that both tables have, with different
            values, comes from the sample as ``name_sample``.

        Examples
        --------
        >>> towns = pds.datasets.mu284()
        >>> areas = towns[["CL"]].drop_duplicates().svy.select(pds.Stage("CL", n=10), rng=1)
        >>> sample = areas.svy.expand(towns[towns["CL"].isin(areas["CL"])], on="CL")
        >>> sample["svy_weight"].unique().tolist()
        [5.0]
        """
        return _expand.expand(self._sample(), rows, on)

    def phase(
        self,
        stage: Stage,
        selected: Label | Mask | None = None,
        calibrate: str | None = None,
        *,
        rng: Seed = None,
    ) -> pd.DataFrame:
        """Draw a further phase from the rows in hand, or declare one that was drawn.

        The variance is that of Särndal, Swensson and Wretman (1992, chapter 9), centred within
        the phase's strata where its n is fixed.

        Parameters
        ----------
        stage : Stage
            Its strata and ids are read across all the rows that have weight. A stratum smaller
            than n is taken whole.
        selected : label, query or mask, optional
            The rows that were drawn already. Their n and N are counted, and the scheme is simple
            random sampling unless the stage says otherwise.
        calibrate : str, optional
            The right side of a formula, in columns known for all the rows in hand. The weights
            are calibrated linearly to the earlier phase's estimates of these, and of the count.
        rng : int or numpy.random.Generator, optional
            The seed, when drawing.

        Returns
        -------
        DataFrame
            The rows drawn.

        Examples
        --------
        >>> first = pds.datasets.mu284().svy.select(pds.Stage(n=142), rng=1)
        >>> first["large"] = first["P75"] > 20
        >>> second = first.svy.phase(pds.Stage(strata="large", n=20), calibrate="~P75", rng=2)
        >>> len(second), round(float(second["svy_weight"].sum()))
        (40, 284)
        """
        return _phase.phase(self._sample(), stage, selected, calibrate, rng)

    @property
    def design(self) -> SurveyDesign:
        """The stages of this sample. `summary` also tells of its phases and weighting steps.

        Examples
        --------
        >>> pds.datasets.mu284().svy.select(pds.Stage(n=40), rng=1).svy.design
        Survey design in 1 stage
          1. 40 rows, by simple random sampling
        """
        record = self._sample(pooled=True).record
        record.require_one_design("svy.design")
        return record.design

    def summary(self) -> pd.DataFrame:
        """Describe the whole sample.

        Returns
        -------
        DataFrame
            Units, rows, weights and degrees of freedom in each first-stage stratum. It prints
            with the stages and phases, and with each weighting step's effect on the weights.

        Examples
        --------
        >>> sample = pds.datasets.mu284().svy.select(pds.Stage(strata="REG", n=3), rng=1)
        >>> sample.svy.summary()["population"].astype(int).tolist()
        [25, 48, 32, 38, 56, 41, 15, 29]
        """
        return _summary.summary(self._sample(pooled=True).original)

    def record(self) -> pd.DataFrame:
        """How each row was drawn and weighted.

        Returns
        -------
        DataFrame
            For the k-th stage or phase, ``prob_k`` (NaN if unknown) and, where the scheme has
            them, ``hits_k``, ``draw_k`` and ``group_k``. Then ``factor_k``, by which the k-th
            weighting step multiplied the weight, and the final ``weight``.

        Examples
        --------
        >>> sample = pds.datasets.mu284().svy.select(pds.Stage(n=71), rng=1)
        >>> sample.svy.adjust(1.5).svy.record().iloc[0].to_dict()
        {'prob_1': 0.25, 'factor_1': 1.5, 'weight': 6.0}
        """
        return _summary.by_row(self._sample(pooled=True).original)

    def save(self, path: FilePath, full: bool = False) -> None:
        """Write the rows and their design as one Parquet file, for `pydesign.load`.

        Parameters
        ----------
        path : str or Path
            A file that is already there is replaced only once the new one is whole.
        full : bool, default False
            Also keep what the design knows of units that are not among these rows: the frame's
            sizes, and the ids and weighting variables of rows that were dropped. Without that,
            the file gives the same estimates and errors, and a call that needs more says so.

        Examples
        --------
        >>> import pathlib, tempfile
        >>> sample = pds.datasets.mu284().svy.select(pds.Stage(n=40), rng=1)
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     sample.svy.save(path := pathlib.Path(folder, "sample.parquet"))
        ...     pds.load(path).svy.design == sample.svy.design
        True
        """
        _parquet.save(self._sample(pooled=True), path, full)

    def export(
        self,
        path: FilePath,
        columns: Labels | None = None,
        *,
        replicates: int | None = None,
        rng: Seed = None,
    ) -> Path:
        """Write a public file, for readers who use R, Stata, SPSS or pandas.

        It has the rows that have weight, shuffled, with ``svy_weight`` and the masked design in
        ``svy_stratum``, ``svy_psu`` and ``svy_fpc``. The path plus ``.txt`` gets the labels, and
        the lines that declare the file. This is not disclosure control.

        Parameters
        ----------
        path : str or Path
            It ends in .csv, .parquet, .dta or .sav. The last two carry the labels.
        columns : label or list of labels, optional
            By default, all but those that the design or a phase names.
        replicates : int, optional
            Write this many successive-difference replicates in place of strata and clusters, as
            ``svy_rep1`` and so on. They keep the gain from calibration. 80 is a good number.
        rng : int or numpy.random.Generator, optional
            The seed of the shuffling. Do not publish it.

        Returns
        -------
        Path

        Examples
        --------
        >>> import pathlib, tempfile
        >>> sample = pds.datasets.mu284().svy.select(pds.Stage("CL", n=10), rng=1)
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = sample.svy.export(pathlib.Path(folder, "towns.csv"), ["P85"])
        ...     path.read_text().splitlines()[0]
        'P85,svy_weight,svy_stratum,svy_psu,svy_fpc'
        """
        return _export.export(self._sample(), path, columns, replicates, rng)

    def detach(self) -> pd.DataFrame:
        """Drop the design.

        Returns
        -------
        DataFrame
            The same rows, with ``svy_weight`` as plain floats.

        Examples
        --------
        >>> sample = pds.datasets.mu284().svy.select(pds.Stage(n=40), rng=1)
        >>> sample.svy.detach()["svy_weight"].dtype
        dtype('float64')
        """
        return _sample.detach(self._data)
