"""Judging a design from its sample."""

from __future__ import annotations

import pandas as pd

from pydesign._errors import SurveyError, format_labels
from pydesign._types import Labels
from pydesign.accessor._base import Base
from pydesign.estimation._domains import Options
from pydesign.estimation._numeric import total


class Judging(Base):
    def efficiency(
        self, y: Labels, against: str = "unstratified", form: str = "pairs"
    ) -> pd.DataFrame:
        """Estimate, from this sample, the variance of totals under another design.

        It is short for ``svy.total(y).efficiency()``, which any other estimate has too.

        Parameters
        ----------
        y : label, list or formula
            The variables whose totals are compared.
        against : {"unstratified", "equal_probability", "ratio", "with_replacement", "srs"}
            The first four change the first stage, and keep its number of units.
        form : {"pairs", "moments"}, default "pairs"
            Both are unbiased, and the sum over pairs is much the steadier.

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
        totals = total(self._domains(Options()), y)
        missing = totals._figures.look_up(lambda statistic: statistic.missing)
        if missing is not None and missing.any():
            raise SurveyError(
                f"Some values of {format_labels(totals._figures.index[missing > 0])} are missing, "
                "so the total would fall short. Use fillna(0) if they are zeros, or else impute "
                "them. For the rows that have a value, use svy.total(y, skipna=True).efficiency()."
            )
        return totals.efficiency(against, form)
