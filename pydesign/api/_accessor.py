"""`df.svy`. Each method forwards to the folder that does its work, and wraps the result."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, Self, TypeAlias, TypeVar, overload

import pandas as pd

from pydesign._arrays import Floats
from pydesign._errors import SurveyError, format_labels
from pydesign._types import (
    Amount,
    Axes,
    ByLabel,
    FilePath,
    Groups,
    Label,
    Labels,
    Mask,
    Seed,
    Values,
)
from pydesign.api._docstrings import documented
from pydesign.api._estimate import Estimate
from pydesign.api._hypothesis import HypothesisTest
from pydesign.api._model import Model
from pydesign.api._models import Models, model_or_models
from pydesign.api._table import Table
from pydesign.design._post_cluster import PostCluster
from pydesign.design._stage import Stage
from pydesign.design._survey import SurveyDesign, require_design
from pydesign.efficiency._gain import Against, complete_totals, estimate_gain
from pydesign.estimation import (
    _chi_squared,
    _custom,
    _group_tests,
    _inequality,
    _moments,
    _quantiles,
    _ratios,
    _shares,
    _totals,
)
from pydesign.estimation._domains import Options, TableDomains
from pydesign.estimation._groupings import estimated, refuse_in_turn, run_test
from pydesign.estimation._totals import total
from pydesign.imputation._impute import impute
from pydesign.inference._estimate_data import EstimateData
from pydesign.inference._hypothesis import HypothesisTestData
from pydesign.models import _fitting
from pydesign.models.survival import _kaplan_meier, _log_rank
from pydesign.output.plots import _samples
from pydesign.output.tables import _banner, _describe, _sampling_errors, _summary
from pydesign.output.tables._comparison import printed_comparison
from pydesign.output.tables._gains import printed_gain
from pydesign.planning import _allocation, _post_clusters, _stratification
from pydesign.planning.compare import _compare
from pydesign.planning.compare._target import USUAL_CORRELATION
from pydesign.replication import _making
from pydesign.sample import _labelling, _sample
from pydesign.sample._sample import Sample
from pydesign.selection import _declare, _expand, _phase, _select, _subsample
from pydesign.storage import _export, _parquet
from pydesign.values._advice import require_pandas
from pydesign.weighting import _adjustment, _calibration, _nonresponse, _trimming

if TYPE_CHECKING:
    from statsmodels.genmod.families import Family

ResidualDegrees: TypeAlias = Literal["design"] | float | None


def _estimates_in(results: Mapping[Label, Estimate]) -> dict[Label, EstimateData]:
    wrong = [title for title, result in results.items() if not isinstance(result, Estimate)]
    if wrong or not results:
        cause = f"There is no Estimate under {format_labels(wrong) if wrong else 'any title'}."
        raise SurveyError(f"{cause} Pass the likes of {{'Age': sample.svy.mean('age')}}.")
    return {title: estimate._data for title, estimate in results.items()}


Totals: TypeAlias = float | ByLabel | pd.DataFrame

Range: TypeAlias = tuple[float | None, float | None]

Column = TypeVar("Column", bound=Hashable)  # a mapping's type must match that of its keys exactly


class SurveyAccessor:
    """``df.svy``: draw, declare, weight, estimate and plan. No method changes its input.

    A variable is a column label, a list of labels, or a formula such as ``"~y + np.log(x)"``.

    Parameters
    ----------
    data : DataFrame
        ``SurveyAccessor(df)`` is the same as ``df.svy``, and an editor can complete its methods.

    Examples
    --------
    >>> design = pds.SurveyDesign(pds.Stage(size="P75", n=40))
    >>> sample = pds.datasets.mu284().svy.select(design, rng=1)
    >>> round(float(sample.svy.total("P75").estimate.iloc[0]))
    8182
    """

    # The DataFrame can change between calls, so nothing about it is remembered here.
    def __init__(self, data: pd.DataFrame) -> None:
        self._data = require_pandas(data, "table")

    def _sample(self, pooled: bool = False) -> Sample:
        return Sample.of(self._data, pooled)

    def _domains(self, options: Options) -> TableDomains:
        return TableDomains.of(self._sample(), options)

    def _estimate(
        self, options: Options, statistic: Callable[..., EstimateData], *arguments: Any
    ) -> Estimate:
        return Estimate(estimated(self._sample(pooled=True), options, statistic, *arguments))

    def _test(
        self, options: Options, test: Callable[..., HypothesisTestData], *arguments: Any
    ) -> HypothesisTest:
        return HypothesisTest(run_test(self._sample(pooled=True), options, test, *arguments))

    # ----- getting, describing and keeping a sample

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

    # ----- totals, means, ratios and shares

    @documented
    def total(
        self,
        y: Labels,
        *,
        by: Groups | None = None,
        where: Mask | None = None,
        skipna: bool | None = None,
        estimator: str | None = None,
        variance: str | None = None,
        margins: bool = False,
        observed: bool = True,
        dropna: bool = True,
    ) -> Estimate:
        """Estimate population totals.

        Parameters
        ----------
        y : label, list or formula
            The columns of numbers.
        {by}
        {where}
        skipna : bool, optional
            By default a missing value is refused, since the total would fall short. True gives the
            total over the rows that have a value, and False gives NaN.
        {formulas}
        {levels}

        Returns
        -------
        Estimate

        References
        ----------
        Horvitz, D. G. and Thompson, D. J. (1952). A generalization of sampling without
        replacement from a finite universe. *JASA*, 47, 663-685.

        Examples
        --------
        >>> sample = pd.DataFrame({"y": [3, 5, 4, 8]}).svy.declare(fpc=100)
        >>> sample.svy.total("y").estimate.tolist()
        [500.0]
        """
        skips = True if skipna is None else skipna
        options = Options(by, where, skips, estimator, variance, margins, observed, dropna)
        return self._estimate(options, _totals.total, y, skipna is None)

    @documented
    def count(
        self,
        *,
        by: Groups | None = None,
        where: Mask | None = None,
        skipna: bool = True,
        estimator: str | None = None,
        variance: str | None = None,
        margins: bool = False,
        observed: bool = True,
        dropna: bool = True,
    ) -> Estimate:
        """Estimate how many of the population's rows are in each domain.

        Parameters
        ----------
        {options}

        Returns
        -------
        Estimate

        Examples
        --------
        {towns}
        >>> sample.svy.count(where="P85 > 20").estimate.round().tolist()
        [117.0]
        """
        options = Options(by, where, skipna, estimator, variance, margins, observed, dropna)
        return self._estimate(options, _totals.count)

    @documented
    def mean(
        self,
        y: Labels,
        *,
        ci: str | None = None,
        standardize: Mapping[Label, ByLabel] | None = None,
        by: Groups | None = None,
        where: Mask | None = None,
        skipna: bool = True,
        estimator: str | None = None,
        variance: str | None = None,
        margins: bool = False,
        observed: bool = True,
        dropna: bool = True,
    ) -> Estimate:
        """Estimate population means.

        Parameters
        ----------
        y : label, list or formula
            The columns of numbers.
        ci : {"logit", "beta", "wilson", "t"}, optional
            The limits for a column of 0 and 1, whose mean is a share. They are those of
            `proportion`, and ``"logit"`` by default. ``"t"`` gives estimate ± t × se, which can
            pass 0 or 1, and which every other column gets. Any but ``"logit"`` turns off the
            widening for leverage and skewness.
        standardize : mapping, optional
            From a column to the standard population's count or share of each of its classes. The
            estimate is then directly standardised within each domain. Several columns' shares
            multiply.
        {options}

        Returns
        -------
        Estimate

        Examples
        --------
        {nhanes}
        >>> sample.svy.mean("HI_CHOL", by="RIAGENDR").estimate.round(3).tolist()
        [0.101, 0.123]
        """
        options = Options(by, where, skipna, estimator, variance, margins, observed, dropna)
        return self._estimate(options, _ratios.mean, y, ci, standardize)

    @documented
    def ratio(
        self,
        num: Labels,
        den: Labels,
        total: float | ByLabel | None = None,
        *,
        by: Groups | None = None,
        where: Mask | None = None,
        skipna: bool = True,
        estimator: str | None = None,
        variance: str | None = None,
        margins: bool = False,
        observed: bool = True,
        dropna: bool = True,
    ) -> Estimate:
        """Estimate the ratio of two totals, over the rows that have both values.

        Parameters
        ----------
        num, den : label, list or formula
            The numerators and the denominators. Each of one is divided by each of the other.
        total : float, optional
            The known total of `den`, which makes this the ratio estimate of the total of `num`.
            With `by`, a mapping from each domain to its own total.
        {options}

        Returns
        -------
        Estimate

        Examples
        --------
        {towns}
        >>> round(float(sample.svy.ratio("P85", "P75")), 3)
        1.035
        """
        options = Options(by, where, skipna, estimator, variance, margins, observed, dropna)
        refuse_in_turn(options, "total", total)
        return self._estimate(options, _ratios.ratio, num, den, total)

    @documented
    def proportion(
        self,
        col: Labels,
        ci: str = "logit",
        *,
        standardize: Mapping[Label, ByLabel] | None = None,
        by: Groups | None = None,
        where: Mask | None = None,
        skipna: bool = True,
        estimator: str | None = None,
        variance: str | None = None,
        margins: bool = False,
        observed: bool = True,
        dropna: bool = True,
    ) -> Estimate:
        """Estimate the share of each category.

        Parameters
        ----------
        col : label, list or formula
            The columns of categories.
        ci : {"logit", "beta", "wilson"}, default "logit"
            Limits on the logit scale; Korn and Graubard's, which suit rare categories; or Wilson's,
            on the effective sample size. A share of 0 or 1 always gets Korn and Graubard's. Only
            ``"logit"`` is widened for leverage.
        standardize : mapping, optional
            From a column to the standard population's count or share of each of its classes. The
            estimate is then directly standardised within each domain. Several columns' shares
            multiply.
        {options}

        Returns
        -------
        Estimate

        References
        ----------
        Korn, E. L. and Graubard, B. I. (1998). Confidence intervals for proportions with small
        expected number of positive counts. *Survey Methodology*, 24, 193-201.

        Examples
        --------
        {nhanes}
        >>> sample.svy.proportion("RIAGENDR").estimate.round(3).tolist()
        [0.488, 0.512]
        """
        options = Options(by, where, skipna, estimator, variance, margins, observed, dropna)
        return self._estimate(options, _shares.proportion, col, ci, standardize)

    @documented
    def crosstab(
        self,
        a: Label,
        b: Label | None = None,
        normalize: bool | str = False,
        *,
        by: Groups | None = None,
        where: Mask | None = None,
        skipna: bool = True,
        estimator: str | None = None,
        variance: str | None = None,
        margins: bool = False,
        observed: bool = True,
        dropna: bool = True,
    ) -> Estimate:
        """Estimate a two-way table. With ``margins=True`` it has a row and a column ``"All"``.

        Parameters
        ----------
        a, b : label
            The rows and the columns; or both in `a`, as ``"~a + b"``.
        normalize : {False, True, "index", "columns"}, default False
            Population counts; or shares of the whole, of each row, or of each column.
        {options}

        Returns
        -------
        Estimate

        Examples
        --------
        {nhanes}
        >>> round(float(sample.svy.crosstab("race", "HI_CHOL", "index")[2, 1]), 3)
        0.122
        """
        options = Options(by, where, skipna, estimator, variance, margins, observed, dropna)
        return self._estimate(options, _shares.crosstab, a, b, normalize)

    # ----- quantiles, spread, correlation, inequality, and functions of one's own

    @documented
    def quantile(
        self,
        y: Labels,
        q: float | Sequence[float] = 0.5,
        *,
        method: str = "inverted_cdf",
        by: Groups | None = None,
        where: Mask | None = None,
        skipna: bool = True,
        estimator: str | None = None,
        variance: str | None = None,
        margins: bool = False,
        observed: bool = True,
        dropna: bool = True,
    ) -> Estimate:
        """Estimate quantiles.

        Parameters
        ----------
        y : label, list or formula
            The columns of numbers.
        q : float or list of floats, default 0.5
            The probabilities, from 0 to 1.
        method : {"inverted_cdf", "averaged_inverted_cdf", "interpolated_inverted_cdf"}
            The default takes the least value at which the weighted distribution reaches the
            probability. With equal weights all three are NumPy's, and none depends on the
            order of ties.
        {options}

        Returns
        -------
        Estimate
            With Woodruff's intervals. The standard error is the 95% interval's width over 2t.

        References
        ----------
        Woodruff, R. S. (1952). Confidence intervals for medians and other position measures.
        *JASA*, 47, 635-646.

        Examples
        --------
        {towns}
        >>> sample.svy.quantile("P85", [0.25, 0.75]).estimate.tolist()
        [10.0, 29.0]
        """
        options = Options(by, where, skipna, estimator, variance, margins, observed, dropna)
        return self._estimate(options, _quantiles.quantile, y, q, method)

    @documented
    def median(
        self,
        y: Labels,
        *,
        method: str = "inverted_cdf",
        by: Groups | None = None,
        where: Mask | None = None,
        skipna: bool = True,
        estimator: str | None = None,
        variance: str | None = None,
        margins: bool = False,
        observed: bool = True,
        dropna: bool = True,
    ) -> Estimate:
        """Estimate medians.

        Parameters
        ----------
        y : label, list or formula
            The columns of numbers.
        method : {"inverted_cdf", "averaged_inverted_cdf", "interpolated_inverted_cdf"}
            The default takes the least value at which the weighted distribution reaches the
            probability. With equal weights all three are NumPy's, and none depends on the
            order of ties.
        {options}

        Returns
        -------
        Estimate
            With Woodruff's intervals. The standard error is the 95% interval's width over 2t.

        References
        ----------
        Woodruff, R. S. (1952). Confidence intervals for medians and other position measures.
        *JASA*, 47, 635-646.

        Examples
        --------
        {towns}
        >>> float(sample.svy.median("P85"))
        16.0
        """
        options = Options(by, where, skipna, estimator, variance, margins, observed, dropna)
        return self._estimate(options, _quantiles.median, y, method)

    @documented
    def cdf(
        self,
        y: Labels,
        at: float | Sequence[float],
        *,
        by: Groups | None = None,
        where: Mask | None = None,
        skipna: bool = True,
        estimator: str | None = None,
        variance: str | None = None,
        margins: bool = False,
        observed: bool = True,
        dropna: bool = True,
    ) -> Estimate:
        """Estimate the share of the population at or below some values.

        Parameters
        ----------
        y : label, list or formula
            The columns of numbers.
        at : float or list of floats
            The values, which become the last level of the index.
        {options}

        Returns
        -------
        Estimate
            With limits on the logit scale.

        Examples
        --------
        {towns}
        >>> sample.svy.cdf("P85", [10, 50]).estimate.round(2).tolist()
        [0.31, 0.89]
        """
        options = Options(by, where, skipna, estimator, variance, margins, observed, dropna)
        return self._estimate(options, _quantiles.cdf, y, at)

    @documented
    def var(
        self,
        y: Labels,
        *,
        by: Groups | None = None,
        where: Mask | None = None,
        skipna: bool = True,
        estimator: str | None = None,
        variance: str | None = None,
        margins: bool = False,
        observed: bool = True,
        dropna: bool = True,
    ) -> Estimate:
        """Estimate the variances of variables in the population.

        Parameters
        ----------
        y : label, list or formula
            The columns of numbers.
        {options}

        Returns
        -------
        Estimate

        Examples
        --------
        {towns}
        >>> round(float(sample.svy.var("S82")), 1)
        103.9
        """
        options = Options(by, where, skipna, estimator, variance, margins, observed, dropna)
        return self._estimate(options, _moments.var, y)

    @documented
    def std(
        self,
        y: Labels,
        *,
        by: Groups | None = None,
        where: Mask | None = None,
        skipna: bool = True,
        estimator: str | None = None,
        variance: str | None = None,
        margins: bool = False,
        observed: bool = True,
        dropna: bool = True,
    ) -> Estimate:
        """Estimate the standard deviations of variables in the population.

        Parameters
        ----------
        y : label, list or formula
            The columns of numbers.
        {options}

        Returns
        -------
        Estimate
            The square root of `var`, limits included.

        Examples
        --------
        {towns}
        >>> round(float(sample.svy.std("S82")), 1)
        10.2
        """
        options = Options(by, where, skipna, estimator, variance, margins, observed, dropna)
        return self._estimate(options, _moments.std, y)

    @documented
    def cov(
        self,
        x: Labels,
        y: Labels,
        *,
        by: Groups | None = None,
        where: Mask | None = None,
        skipna: bool = True,
        estimator: str | None = None,
        variance: str | None = None,
        margins: bool = False,
        observed: bool = True,
        dropna: bool = True,
    ) -> Estimate:
        """Estimate covariances in the population.

        Parameters
        ----------
        x, y : label, list or formula
            Each of one is paired with each of the other, over the rows that have both.
        {options}

        Returns
        -------
        Estimate

        Examples
        --------
        {towns}
        >>> round(float(sample.svy.cov("CS82", "SS82")), 1)
        4.1
        """
        options = Options(by, where, skipna, estimator, variance, margins, observed, dropna)
        return self._estimate(options, _moments.cov, x, y)

    @documented
    def corr(
        self,
        x: Labels,
        y: Labels,
        *,
        by: Groups | None = None,
        where: Mask | None = None,
        skipna: bool = True,
        estimator: str | None = None,
        variance: str | None = None,
        margins: bool = False,
        observed: bool = True,
        dropna: bool = True,
    ) -> Estimate:
        """Estimate Pearson's correlations in the population.

        Parameters
        ----------
        x, y : label, list or formula
            Each of one is paired with each of the other, over the rows that have both.
        {options}

        Returns
        -------
        Estimate
            With limits on Fisher's z scale.

        Examples
        --------
        {towns}
        >>> round(float(sample.svy.corr("CS82", "SS82")), 2)
        0.12
        """
        options = Options(by, where, skipna, estimator, variance, margins, observed, dropna)
        return self._estimate(options, _moments.corr, x, y)

    @documented
    def gini(
        self,
        y: Labels,
        *,
        by: Groups | None = None,
        where: Mask | None = None,
        skipna: bool = True,
        estimator: str | None = None,
        variance: str | None = None,
        margins: bool = False,
        observed: bool = True,
        dropna: bool = True,
    ) -> Estimate:
        """Estimate Gini's index of inequality, from 0 to 1.

        Parameters
        ----------
        y : label, list or formula
            The columns of numbers.
        {options}

        Returns
        -------
        Estimate

        References
        ----------
        Langel, M. and Tillé, Y. (2013). Variance estimation of the Gini index: revisiting a result
        several times published. *JRSS A*, 176, 521-540.

        Examples
        --------
        {towns}
        >>> round(float(sample.svy.gini("P85")), 2)
        0.45
        """
        options = Options(by, where, skipna, estimator, variance, margins, observed, dropna)
        return self._estimate(options, _inequality.gini, y)

    @documented
    def poverty(
        self,
        y: Labels,
        line: float | Label | None = None,
        share: float = 0.6,
        *,
        base: Mask | bool | None = None,
        within: Groups | None = None,
        power: int = 0,
        by: Groups | None = None,
        where: Mask | None = None,
        skipna: bool = True,
        estimator: str | None = None,
        variance: str | None = None,
        margins: bool = False,
        observed: bool = True,
        dropna: bool = True,
    ) -> Estimate:
        """Estimate the share of the population below a poverty line, or how far below it lies.

        Parameters
        ----------
        y : label, list or formula
            The incomes.
        line : float or label, optional
            A fixed line: a positive number, or a column with each row's. Without it, the line is
            `share` times the median of `base`, and the median's error counts, by way of a kernel
            density.
        share : float, default 0.6
            The share of the median.
        base : str, mask or True, optional
            The rows whose median sets the line, whatever `by` and `where` are. True is every row of
            the table. It may be left out only for a whole sample without `where`.
        within : label, list, formula or Series, optional
            Columns whose groups each get their own line, from their own median.
        power : {0, 1, 2}, default 0
            0 gives the share below the line, 1 the poverty gap, and 2 the mean squared gap (Foster,
            Greer and Thorbecke).
        {options}

        Returns
        -------
        Estimate
            The share has limits on the logit scale.

        References
        ----------
        Deville, J.-C. (1999). Variance estimation for complex statistics and estimators.
        *Survey Methodology*, 25, 193-203.

        Examples
        --------
        {towns}
        >>> round(float(sample.svy.poverty("RMT85")), 2)
        0.35
        """
        options = Options(by, where, skipna, estimator, variance, margins, observed, dropna)
        return self._estimate(options, _inequality.poverty, y, line, share, base, within, power)

    @documented
    def statistic(
        self,
        f: Callable[[pd.DataFrame, pd.Series], float | pd.Series],
        *,
        by: Groups | None = None,
        where: Mask | None = None,
        skipna: bool = True,
        estimator: str | None = None,
        variance: str | None = None,
        margins: bool = False,
        observed: bool = True,
        dropna: bool = True,
    ) -> Estimate:
        """Estimate any function of the data and the weights, with its error from the replicates.

        Parameters
        ----------
        f : function
            ``f(data, weights)`` returns a number or a Series. It gets a domain's rows, missing
            values included, and a Series of weights, some of which may be 0. It is called once for
            the sample and once for each replicate, so the sample needs replicates.
        {by}
        {where}
        skipna : bool, default True
            Has no effect, since `f` decides what to do with missing values.
        estimator, variance : str, optional
            Refused, as on any sample with replicates.
        {levels}

        Returns
        -------
        Estimate
            A Series' labels become the last level of the index.

        Examples
        --------
        {towns}
        >>> def geometric_mean(data, weights):
        ...     return np.exp(np.average(np.log(data["P85"]), weights=weights))
        >>> round(float(sample.svy.replicate("jackknife").svy.statistic(geometric_mean)), 1)
        17.2
        """
        options = Options(by, where, skipna, estimator, variance, margins, observed, dropna)
        return self._estimate(options, _custom.statistic, f)

    # ----- design-based tests

    @documented
    def chi2(
        self,
        a: Label,
        b: Label | None = None,
        *,
        method: str = "rao_scott",
        expected: ByLabel | None = None,
        by: Groups | None = None,
        where: Mask | None = None,
        skipna: bool = True,
        estimator: str | None = None,
        variance: str | None = None,
        margins: bool = False,
        observed: bool = True,
        dropna: bool = True,
    ) -> HypothesisTest:
        """Test two categorical columns for association, or one for its fit to given shares.

        Parameters
        ----------
        a, b : label
            The two columns; or both in `a`, as ``"~a + b"``.
        method : {"rao_scott", "wald"}, default "rao_scott"
            Rao and Scott's second-order F, or the adjusted Wald F.
        expected : mapping or Series, optional
            A count or share for each category of `a`, to test against in place of `b`.
        {options}

        Returns
        -------
        HypothesisTest

        References
        ----------
        Rao, J. N. K. and Scott, A. J. (1984). On chi-squared tests for multiway contingency tables
        with cell proportions estimated from survey data. *Annals of Statistics*, 12, 46-60.

        Examples
        --------
        {nhanes}
        >>> round(sample.svy.chi2("race", "HI_CHOL").pvalue, 3)
        0.059
        """
        options = Options(by, where, skipna, estimator, variance, margins, observed, dropna)
        return self._test(options, _chi_squared.chi2, a, b, method, expected)

    @documented
    def ttest(
        self,
        formula: str,
        *,
        by: Groups | None = None,
        where: Mask | None = None,
        skipna: bool = True,
        estimator: str | None = None,
        variance: str | None = None,
        margins: bool = False,
        observed: bool = True,
        dropna: bool = True,
    ) -> HypothesisTest:
        """Test whether two groups have the same mean.

        Parameters
        ----------
        formula : str
            ``"y ~ group"`` tests the later group less the earlier; ``"y ~ 1"``, a mean of 0.
        {options}

        Returns
        -------
        HypothesisTest

        Examples
        --------
        {nhanes}
        >>> round(sample.svy.ttest("HI_CHOL ~ RIAGENDR").pvalue, 3)
        0.009
        """
        options = Options(by, where, skipna, estimator, variance, margins, observed, dropna)
        return self._test(options, _group_tests.ttest, formula)

    @documented
    def ranktest(
        self,
        formula: str,
        *,
        by: Groups | None = None,
        where: Mask | None = None,
        skipna: bool = True,
        estimator: str | None = None,
        variance: str | None = None,
        margins: bool = False,
        observed: bool = True,
        dropna: bool = True,
    ) -> HypothesisTest:
        """Test whether groups have the same distribution, by their ranks in the population.

        Parameters
        ----------
        formula : str
            ``"y ~ group"``. Two groups get Wilcoxon's test as a t, and more Kruskal and
            Wallis's as an F. ``"Surv(time, event) ~ group"`` is the log-rank test, which takes
            late entry and ``strata()`` as `coxph` does.
        {options}

        Returns
        -------
        HypothesisTest

        References
        ----------
        Lumley, T. and Scott, A. J. (2013). Two-sample rank tests under complex sampling.
        *Biometrika*, 100, 831-842.

        Examples
        --------
        {towns}
        >>> round(sample.svy.ranktest("P85 ~ REG").pvalue, 3)
        0.002
        """
        options = Options(by, where, skipna, estimator, variance, margins, observed, dropna)
        test = _log_rank.log_rank if _log_rank.is_survival(formula) else _group_tests.ranktest
        return self._test(options, test, formula)

    # ----- regression and survival models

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

    # ----- pictures of a sample's rows

    @documented
    def hist(
        self,
        y: Label,
        bins: int | str | Sequence[float] | Floats = 20,
        *,
        by: Groups | None = None,
        where: Mask | None = None,
        ax: Axes | None = None,
    ) -> Axes:
        """Draw a weighted histogram.

        Parameters
        ----------
        y : label or formula
        bins : int, str or list of edges, default 20
            As for ``numpy.histogram``, up to 2,000. A rule such as ``"fd"`` ignores the weights.
        by : label, list, formula or Series, optional
            Draw an outline for each group, on the same bins, in percent of that group.
        {where}
        ax : matplotlib Axes, optional

        Returns
        -------
        matplotlib Axes

        Examples
        --------
        {towns}
        >>> round(sum(bar.get_height() for bar in sample.svy.hist("SS82").patches))
        284
        """
        return _samples.hist(self._sample(pooled=True), y, bins, Options(by, where), ax)

    @documented
    def boxplot(
        self,
        y: Label,
        *,
        by: Groups | None = None,
        where: Mask | None = None,
        ax: Axes | None = None,
    ) -> Axes:
        """Draw box plots of the population's distribution.

        A box runs between the weighted quartiles, as `quantile` gives them, with a line at the
        median. A whisker ends at the last sampled value within 1.5 lengths of the box, and the
        values beyond are points.

        Parameters
        ----------
        y : label or formula
        by : label, list, formula or Series, optional
            One box for each combination of these columns that occurs.
        {where}
        ax : matplotlib Axes, optional

        Returns
        -------
        matplotlib Axes

        References
        ----------
        Tukey, J. W. (1977). *Exploratory Data Analysis*. Addison-Wesley.

        Examples
        --------
        {towns}
        >>> len(sample.svy.boxplot("SS82", by="REG").patches)
        8
        """
        return _samples.boxplot(self._sample(pooled=True), y, Options(by, where), ax)

    @documented
    def scatter(
        self, x: Label, y: Label, *, where: Mask | None = None, ax: Axes | None = None
    ) -> Axes:
        """Draw a scatter plot with areas ∝ weight; past 20,000 rows, weighted hexagons.

        Parameters
        ----------
        x, y : label or formula
        {where}
        ax : matplotlib Axes, optional

        Returns
        -------
        matplotlib Axes

        Examples
        --------
        {towns}
        >>> sample.svy.scatter("P75", "P85").get_ylabel()
        'P85'
        """
        return _samples.scatter(self._sample(pooled=True), x, y, where, ax)

    # ----- labels, and the tables that a paper or a survey's report is expected to have

    @documented
    def label(
        self,
        variables: Mapping[Label, str | None] | None = None,
        values: Mapping[Label, Mapping[Label, str | None]] | None = None,
        *,
        missing: Sequence[float | str] | Mapping[Label, Sequence[float | str]] | None = None,
    ) -> pd.DataFrame:
        """The same sample, whose tables, plots and reports use these words.

        The labels ride with the design, through filters, merges and `save`. The data and the
        indexes of results keep their codes. A second call adds to the first.

        Value labels also say whether a column of numbers is categories, and which of its codes
        stand for no answer, as -9 for "Refused" does. A mean, a slope or a query's ``<`` refuses
        a row that holds such a code.

        Parameters
        ----------
        variables : mapping, optional
            From columns to their labels, such as pyreadstat's ``column_names_to_labels``. A label
            of None is ignored. One for a column that is not there yet waits for it.
        values : mapping, optional
            From columns to mappings from their codes to labels, such as pyreadstat's
            ``variable_value_labels``. Codes match by value, so 1.0 is 1.
        missing : list or mapping, optional
            Codes, or their labels, to make NaN in the sample that is returned. A list, such as
            ``[99, "Refused"]``, acts in every column, but only on codes that have a label. A
            mapping gives each column its own list, and there ``[]`` says that all its codes are
            true values. The design's columns are never changed.

        Returns
        -------
        DataFrame

        Examples
        --------
        {nhanes}
        >>> sample = sample.svy.label(
        ...     {"HI_CHOL": "High cholesterol", "RIAGENDR": "Sex"},
        ...     values={"RIAGENDR": {1: "Men", 2: "Women"}},
        ... )
        >>> sample.svy.mean("HI_CHOL", by="RIAGENDR").table(percent=True)
        High cholesterol (%), by Sex
        Sex    Percent   SE
        -------------------
        Men       10.1  0.7
        Women     12.3  0.6
        ...
        """
        return _labelling.label(self._sample(pooled=True), variables, values, missing)

    @documented
    def describe(
        self,
        columns: Labels,
        by: Label | pd.Series | None = None,
        test: bool = True,
        *,
        where: Mask | None = None,
        digits: int | None = None,
        statistic: str | Mapping[Label, str] | None = None,
        smd: bool = False,
        percent: str = "column",
    ) -> Table:
        """The "Table 1" of a paper: the population's characteristics, overall and by group.

        Parameters
        ----------
        columns : label, list or formula
            A column of text, of True and False, a Categorical, or one in which over two thirds of
            the values have labels gives the count and the weighted percentage of each category.
            Any other gives its mean. Missing values are counted in a row of their own.
        by : label or Series, optional
            The groups to compare. Rows where it is missing are left out of the whole table.
        test : bool, default True
            Add p-values for differences between the groups: Rao and Scott's for categories, and
            for a number the adjusted Wald test of ``glm("y ~ group")``.
        {where}
        digits : int, optional
            The decimals of the estimates and their errors.
        statistic : str or mapping, optional
            From columns to ``"mean"``, with its standard error; ``"sd"``, the mean with the
            standard deviation; ``"median"``, with the quartiles and the p-value of `ranktest`; or
            ``"categories"``. One word alone covers every column of numbers.
        smd : bool, default False
            Add the standardised mean difference, averaged over pairs of groups. It needs `by`.
        percent : {"column", "row"}, default "column"
            ``"row"`` gives each group's share of a category, and needs `by`. The overall column
            keeps the category's share of everybody.

        Returns
        -------
        Table

        Examples
        --------
        {nhanes}
        >>> table = sample.svy.describe(["HI_CHOL", "agecat"], by="RIAGENDR")
        >>> table.to_frame().loc[("HI_CHOL", ""), "All"].round(4).tolist()
        [7846.0, 0.1121, 0.0054]
        """
        options = _describe.DescribeOptions(test, digits, statistic, smd, percent)
        return Table(*_describe.describe(self._sample(pooled=True), columns, by, where, options))

    @documented
    def banner(
        self,
        questions: Labels | Mapping[Label, Labels] | Sequence[Label | Mapping[Label, Labels]],
        by: Groups,
        nets: Mapping[Label, Mapping[Label, Labels]] | None = None,
        letters: bool = True,
        alpha: float = 0.05,
        *,
        where: Mask | None = None,
        digits: int | None = None,
    ) -> Table:
        """A poll book's table: questions down the side, and groups across, with letters.

        A question's base is the rows that answered it. Below it are their count and Kish's
        effective n, marked ``*`` under 100. Under 30 it is marked ``**``, and that column neither
        gets nor gives letters.

        Parameters
        ----------
        questions : label, list or formula
            Categories give column percentages, and a number its mean. An item
            ``{title: [columns]}`` is a multi-select set of 0/1 columns. Its base is the rows that
            have any of them, and there a blank is 0.
        by : label, list, formula, Series or `each`
            The groupings, which follow the total in turn. A list within the list crosses columns.
        nets : mapping, optional
            By question, from names to lists of its codes, their labels or a set's columns, as in
            ``{"trust": {"Agree": [4, 5]}}``. Each adds a row for those who gave any of them.
        letters : bool, default True
            Give each column a letter, and list in each cell the lower cells of its grouping whose
            pairwise contrast with it has a p-value under `alpha`.
        alpha : float, default 0.05
        {where}
        digits : int, optional
            The decimals. By default percentages have none, and means three digits in all.

        Returns
        -------
        Table
            Its ``to_frame()`` has rows (question, category), and columns (by, domain, measure)
            whose measures are ``estimate`` and ``letters``.

        Examples
        --------
        {nhanes}
        >>> book = sample.svy.banner("agecat", by=["RIAGENDR", "race"]).to_frame()
        >>> book.loc[("agecat", "(59,Inf]"), "RIAGENDR"].tolist()[1::2]
        ['', 'A']
        """
        asked = questions, by, nets, letters, alpha, where, digits
        return Table(*_banner.banner_layout(self._sample(pooled=True), *asked))

    @documented
    def sampling_errors(
        self,
        columns: Labels | Mapping[Label, Estimate],
        by: Groups | None = None,
        *,
        where: Mask | None = None,
        digits: int | None = None,
    ) -> Table:
        """The appendix of a survey's report: the sampling errors of its main indicators.

        Each row has the estimate, its standard error, the rows used and their total weight, the
        square root of the design effect (DEFT), the coefficient of variation, and 95% limits.

        Parameters
        ----------
        columns : label, list, formula or mapping
            A number gives its mean, and so does any column of 0 and 1, or of True and False. Text,
            a Categorical, or codes that mostly have labels give the share of each category.
            A mapping from titles to Estimates lists those, each with its own domains, limits and
            counts, and takes no `by` or `where`. A measure that one lacks is blank.
        by : label, list, formula, Series or `each`, optional
            After the whole sample come the domains of each of these in turn. To cross two
            columns, write ``"~a:b"``.
        {where}
        digits : int, optional
            The decimals of the estimates, their errors and their limits.

        Returns
        -------
        Table

        Examples
        --------
        {nhanes}
        >>> errors = sample.svy.sampling_errors("HI_CHOL", by=["RIAGENDR", "race"])
        >>> errors.to_frame()["n"].tolist()
        [7846.0, 3889.0, 3957.0, 2532.0, 3450.0, 1406.0, 458.0]
        """
        sample = self._sample(pooled=True)
        if isinstance(columns, Mapping):
            return Table(*_sampling_errors.of_estimates(_estimates_in(columns), by, where, digits))
        return Table(*_sampling_errors.of_columns(sample, columns, by, where, digits))

    # ----- weighting a sample. Each step returns a new one, whose variances allow for it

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

    # ----- filling missing values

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

    # ----- judging a design from its sample

    def efficiency(
        self,
        y: Labels,
        against: Against = "unstratified",
        form: str = "pairs",
        *,
        alpha: float = 0.05,
        frame: pd.DataFrame | None = None,
        stage: int = 1,
        combined: bool = False,
    ) -> pd.DataFrame:
        """Estimate, from this sample, the variance of totals under another design.

        It is short for ``svy.total(y).efficiency()``, which any other estimate has too.

        Parameters
        ----------
        y : label, list or formula
            The variables whose totals are compared.
        against : str, Stage, SurveyDesign or mapping of them, default "unstratified"
            The other design, or several by name, as for `Estimate.efficiency`.
        form : {"pairs", "moments"}, default "pairs"
            The sum over pairs is much the steadier, and is the one that has limits.
        alpha : float, default 0.05
            0.05 gives 95% limits for the gain.
        frame : DataFrame, optional
            The population, for the other design's strata and sizes.
        stage : int, default 1
            The stage at which a name makes its change.
        combined : bool, default False
            Give the other design's ratio or regression estimator one slope for all strata.

        Returns
        -------
        DataFrame
            A row for each variable's total, as from `Estimate.efficiency`.

        References
        ----------
        Rao (1961), chapter VI.

        Examples
        --------
        >>> design = pds.SurveyDesign(pds.Stage(size="x", n=4))
        >>> sample = pds.datasets.ames().svy.select(design, rng=1)
        >>> bool(sample.svy.efficiency("y", "equal_probability")["gain_percent"].iloc[0] > 0)
        True
        """
        totals = complete_totals(total(self._domains(Options()), y))
        return printed_gain(estimate_gain(totals, against, form, alpha, frame, stage, combined))

    # ----- planning a sample, on a frame or from another sample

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
