"""Judging a design from its sample."""

from __future__ import annotations

import pandas as pd

from pydesign._types import Labels
from pydesign.accessor._base import Base
from pydesign.efficiency._efficiency import of_totals
from pydesign.estimation._domains import Options


class Judging(Base):
    def efficiency(
        self, y: Labels, against: str = "unstratified", form: str = "pairs"
    ) -> pd.DataFrame:
        """Estimate, from this sample, the variance of totals under another design.

        ``svy.total(y).efficiency()`` gives the same with limits, as does any other estimate.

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
            ``variance``, ``alternative``, ``gain_percent`` and ``method`` for each variable's
            total. Its ``plot(ax=None)`` draws the gains.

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
        return of_totals(self._domains(Options()), y, against, form)
