"""Judging a design from its sample."""

from __future__ import annotations

import pandas as pd

from pydesign._types import Labels
from pydesign.accessor._base import Base
from pydesign.efficiency._gain import complete_totals, estimate_gain
from pydesign.estimation._domains import Options
from pydesign.estimation._totals import total
from pydesign.output.tables._gains import printed_gain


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
        totals = complete_totals(total(self._domains(Options()), y))
        return printed_gain(estimate_gain(totals, against, form))
