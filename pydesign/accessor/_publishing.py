"""Labels, and the tables that a paper or a survey's report is expected to have."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import pandas as pd

from pydesign._errors import SurveyError, format_labels
from pydesign._types import Groups, Label, Labels, Mask
from pydesign.accessor._base import Base
from pydesign.accessor._docstrings import documented
from pydesign.api._estimate import Estimate
from pydesign.api._table import Table
from pydesign.inference._estimate_data import EstimateData
from pydesign.output.tables import _banner, _describe, _sampling_errors
from pydesign.sample import _labelling


def _estimates_in(results: Mapping[Label, Estimate]) -> dict[Label, EstimateData]:
    wrong = [title for title, result in results.items() if not isinstance(result, Estimate)]
    if wrong or not results:
        cause = f"There is no Estimate under {format_labels(wrong) if wrong else 'any title'}."
        raise SurveyError(f"{cause} Pass the likes of {{'Age': sample.svy.mean('age')}}.")
    return {title: estimate._data for title, estimate in results.items()}


class Publishing(Base):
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
