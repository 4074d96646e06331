"""lonely="average" and "adjust" in a domain, where only the strata that it reaches count, as in R.

That makes the first stage's form differ from one statistic to the next. So the plain
linearisation gives the rest of the variance, and the lonely strata's share is added here.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pydesign._arrays import Floats, divide
from pydesign.schemes._forms import Form, scaled
from pydesign.variance._history import Drawn
from pydesign.variance._influence import Grouping, Influence
from pydesign.variance._interface import Linearisable
from pydesign.variance._linearisation import Linearisation
from pydesign.variance._stages import StageVariance
from pydesign.variance._tables import dense


@dataclass(frozen=True, eq=False)
class LonelyDomains(Linearisation):
    @staticmethod
    def suits(plain: Linearisation) -> bool:
        """After weighting or a phase, a domain's influence reaches every stratum."""
        now = plain.now
        return (
            now.lonely in ("average", "adjust")
            and plain.plain_weights is None
            and all(event.keeps_variance_unbiased for event in now.history)
            and all(drawn.kind == "stage" for drawn in now.all_draws)
            and bool(now.all_draws[0].terms.lonely.any())
        )

    @property
    def _first(self) -> Drawn:
        return self.now.all_draws[0]

    @cached_property
    def _halves(self) -> tuple[Linearisation, Linearisation]:
        """The first stage without its lonely strata, and the later stages."""
        first, lonely = self._first.terms.stage, self._first.terms.lonely
        _ = self._first.terms.terms  # refuses, if there is no other stratum to go on
        kept = [scaled(term, (~lonely).astype(float)[first.stratum]) for term in first.form.terms]

        def having(**changes: object) -> Linearisation:
            def restate(stage: StageVariance) -> StageVariance:
                if stage is not first:
                    return stage
                # Marked as independent, the stage has no lonely strata left to deal with.
                rule = replace(stage.rule, independent=True, **changes)  # type: ignore[arg-type]
                return replace(stage, rule=rule)

            return self.restated(restate)

        nothing_below = np.zeros(len(first.stratum))
        return (
            having(form=lambda: Form(kept, ""), given_lower_share=nothing_below),
            having(form=lambda: Form([], "")),
        )

    def _lonely_share(self, influence: Influence) -> tuple[Floats, Floats]:
        """A factor on the other strata's variance, and rows whose cross-products add to it."""
        stage, lonely = self._first.terms.stage, self._first.terms.lonely
        units = Grouping(self._first.unit, len(stage.stratum))
        strata = Grouping(stage.stratum[units.codes], len(lonely))
        reached = (influence.pattern().unscaled_totals(strata) > 0).astype(float)
        if self.now.lonely == "average":
            every = reached.T @ np.ones(len(lonely))
            others = reached.T @ (1.0 * ~lonely)
            factor = np.where(every == 0, 1.0, divide(every, others, np.nan))
            return factor, np.zeros((0, len(factor)))
        z = influence.weighted(self.now.event.weights)
        table, jacobian = z.totals(units), z.unscaled_jacobian
        alone = np.flatnonzero(lonely[stage.stratum])
        draws = reached.T @ np.bincount(stage.stratum, stage.rule.hits, len(lonely))
        centre = divide(table.T @ np.ones(units.count) @ jacobian, draws)
        distance = (dense(table[alone] @ jacobian) - centre) * dense(reached[stage.stratum[alone]])
        correction = np.sqrt(1 - stage.rule.fraction[alone, None])
        return np.ones(len(centre)), distance * correction * z.scale

    def variances(self, estimated: Linearisable) -> Floats:
        (first, later), (factor, rows) = self._halves, self._lonely_share(estimated.influence())
        within = factor * first.variances(estimated)
        return within + (rows**2).sum(axis=0) + later.variances(estimated)

    def covariance(self, estimated: Linearisable) -> Floats:
        (first, later), (factor, rows) = self._halves, self._lonely_share(estimated.influence())
        within = first.covariance(estimated) * np.sqrt(np.outer(factor, factor))
        return within + rows.T @ rows + later.covariance(estimated)
