"""Judging a design from its sample."""

from __future__ import annotations

import pandas as pd

from pydesign._types import Labels
from pydesign.accessor._base import Base
from pydesign.efficiency._gain import Against, complete_totals, estimate_gain
from pydesign.estimation._domains import Options
from pydesign.estimation._totals import total
from pydesign.output.tables._gains import printed_gain


class Judging(Base):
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
