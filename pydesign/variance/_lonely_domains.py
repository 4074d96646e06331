"""lonely="average" and "adjust" in a domain, where only the strata that it reaches count, as in R.

That makes the first stage's form differ from one statistic to the next, so the engine gives the
rest of the variance, and the lonely strata's share is added here.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pydesign._arrays import Floats, Ints, divide
from pydesign.schemes._forms import Form
from pydesign.variance._engine import Engine
from pydesign.variance._scores import Part, Scores
from pydesign.variance._tables import Table, dense, side_by_side


@dataclass(frozen=True, eq=False)
class LonelyDomains:
    engine: Engine

    @staticmethod
    def suits(engine: Engine) -> bool:
        """After weighting or post-clustering, a domain's scores reach every stratum."""
        return (
            engine.lonely in ("average", "adjust")
            and not (engine.steps or engine.post or engine.plain_weights is not None)
            and bool(engine.levels[0].lonely(None).any())
        )

    @cached_property
    def _halves(self) -> tuple[Engine, Engine]:
        """Engines for the first stage without its lonely strata, and for the later stages."""
        first, *later = self.engine.levels
        first.terms(self.engine.lonely, None)  # refuses, if there is nothing to go on
        alone = replace(first.rule, lower_share=np.zeros(len(first.stratum)))
        silent = replace(first.rule, form=lambda: Form([], ""), independent=True)
        return (
            replace(self.engine, levels=[replace(first, rule=alone), *later], lonely="remove"),
            replace(self.engine, levels=[replace(first, rule=silent), *later]),
        )

    def _reached(self, scores: Scores) -> Table:
        """Strata × statistics: 1 where the stratum holds a row of the statistic's domain."""
        first, unit = self.engine.levels[0], self.engine.unit_of_row(0)
        stratum, ones = (
            first.stratum if unit is None else first.stratum[unit],
            np.ones(len(self.engine.weights)),
        )
        tables = [
            Part(np.ones(len(p.values)), p.rows, p.column, p.count).totals(
                ones, stratum, len(first.parent)
            )
            for p in scores.parts
        ]
        tables = [
            t if p.factor is None else np.tile(t, p.width)
            for t, p in zip(tables, scores.parts, strict=True)
        ]
        return (side_by_side(tables) @ abs(scores.mixing) > 0).astype(float)

    def _lonely_share(self, scores: Scores) -> tuple[Floats, Floats]:
        """A factor on the other strata's variance, and rows whose cross-products add to it."""
        engine, first = self.engine, self.engine.levels[0]
        lonely, reached = first.lonely(None), self._reached(scores)
        if engine.lonely == "average":
            strata, others = (reached.T @ v for v in (np.ones(len(lonely)), 1.0 * ~lonely))
            factor = np.where(strata == 0, 1.0, divide(strata, others, np.nan))
            return factor, np.zeros((0, len(factor)))
        count, units = len(first.stratum), np.flatnonzero(lonely[first.stratum])
        parts = [part.totals(engine.weights, engine.unit_of_row(0), count) for part in scores.parts]
        table = side_by_side(parts)
        draws = reached.T @ np.bincount(first.stratum, first.rule.hits, len(lonely))
        centre = divide(table.T @ np.ones(count) @ scores.mixing, draws)
        distance = (dense(table[units] @ scores.mixing) - centre) * dense(
            reached[first.stratum[units]]
        )
        return np.ones(len(centre)), distance * np.sqrt(
            1 - first.rule.fraction[units, None]
        ) * scores.scale

    def variances(self, scores: Scores) -> Floats:
        (first, later), (factor, rows) = self._halves, self._lonely_share(scores)
        return factor * first.variances(scores) + (rows**2).sum(axis=0) + later.variances(scores)

    def covariance(self, scores: Scores, columns: Ints) -> Floats:
        (first, later), (factor, rows) = self._halves, self._lonely_share(scores)
        root, rows = np.sqrt(factor[columns]), rows[:, columns]
        within = first.covariance(scores, columns) * np.outer(root, root)
        return within + rows.T @ rows + later.covariance(scores, columns)

    def degrees(self, rows: Ints | None, domain: Ints | None, count: int) -> Floats:
        return self.engine.degrees(rows, domain, count)
