"""The log-rank test that groups have the same hazard (Rader 2014).

A row's scores are those of Cox's model for the groups' indicators, at β = 0. They are held fixed,
and a group's weighted total of them is its observed less its expected events.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from pydesign._arrays import Bools, Floats, Ints
from pydesign._errors import SurveyError
from pydesign._limits import MOST_COX_CELLS, MOST_RANKED_GROUPS
from pydesign.columns._columns import formula_names
from pydesign.columns._factors import Reading
from pydesign.estimation._domains import TableDomains
from pydesign.estimation._group_tests import t_columns
from pydesign.estimation._testing import (
    ByImputation,
    alike,
    groups_in_one_cluster,
    lone_group_notes,
    tabulated,
)
from pydesign.formula._formula import read_survival_formula
from pydesign.formula._references import inside_call, split
from pydesign.inference._description import Name
from pydesign.inference._hypothesis import HypothesisTestData, f_columns, is_adjusted, wald_test
from pydesign.inference._statistic import Statistic
from pydesign.models._fitting import complete_rows
from pydesign.models._response import (
    FollowUp,
    evaluated,
    follow_up,
    refuse_time_as_term,
    require_events,
    survival_parts,
)
from pydesign.models.survival._cox import ProportionalHazards
from pydesign.models.survival._risk_sets import RiskSets
from pydesign.values._keys import Key
from pydesign.variance._influence import Influence, together
from pydesign.variance._matrices import one_per_column

_EXAMPLE = "Surv(time, event) ~ group"
_ROUNDING = 1e-11  # scores are near 1 in size, unless a group never shares a risk set


@dataclass(eq=False)
class ScoreTotals(Statistic):
    """In each domain, the observed less the expected events of each group after the first."""

    scores: Floats  # rows × those groups

    def evaluate(self, weights: Floats) -> Floats:
        return np.column_stack([self.domains.weighted(s, weights) for s in self.scores.T]).ravel()

    def influence(self) -> Influence:
        parts = [
            Influence([self.domains.columns_of(s)], np.ones(self.domains.count))
            for s in self.scores.T
        ]
        order = np.arange(self.size).reshape(self.width, -1).T.ravel()
        return together(parts).times(one_per_column(np.ones(self.size), order, self.size))


def _score_totals(
    domains: TableDomains, followed: FollowUp, group: Ints, groups: int
) -> ScoreTotals:
    x, stratum = 1.0 * (group[:, None] == np.arange(1, groups)), followed.stratum
    if domains.domain is not None:  # each domain has its own risk sets
        stratum = domains.domain + domains.count * (0 if stratum is None else stratum)
    if followed.event.any():
        sets = RiskSets.of(*followed._replace(stratum=stratum))
        model = ProportionalHazards(x, np.zeros(len(x)), sets, followed.event)
        x = model.score_matrix(np.zeros(groups - 1), domains.weights)
    return ScoreTotals(
        domains, x * (np.abs(x) > _ROUNDING) * followed.event.any(), width=groups - 1
    )


def _wald_columns(totals: ByImputation, void: Bools) -> dict[str, Floats]:
    """Wald's test that the totals are 0, among the groups that each domain has."""
    moments, df = totals.moments(), totals.df
    outcome, adjusted = np.full((3, len(df)), np.nan), is_adjusted([totals.domains.context])
    varies = np.einsum("dii->di", moments.covariance) > 0
    # Where the first group is absent, the others add up to 0 and one of them says nothing new.
    for present, which in alike(varies):
        if present.any():
            own = moments.take(which, present)
            spread = np.sqrt(np.einsum("dii->di", own.covariance))
            rank = np.linalg.matrix_rank(
                own.covariance / spread[:, None] / spread[..., None], 1e-10
            )
            outcome[:, which] = wald_test(own, df[which], df[which] - rank, adjusted)
    outcome[0, void] = np.nan
    return f_columns(*outcome)


def is_survival(formula: object) -> bool:
    sides = split(formula, "~") if isinstance(formula, str) else []
    return bool(sides) and inside_call(sides[0], "Surv") is not None


def log_rank(domains: TableDomains, text: Any) -> HypothesisTestData:
    domains, outer = domains.reading_afresh(), formula_names()
    formula = read_survival_formula(text, domains.columns.data.columns, _EXAMPLE)
    if len(formula.factors) != 1 or formula.offsets:
        raise SurveyError(
            f"The log-rank test takes one grouping, as in {_EXAMPLE!r}, and not {text!r}. Put "
            "other columns in strata(), or use coxph."
        )
    left, (right,), strata = (
        [Reading(written, domains.columns, outer) for written in part]
        for part in (survival_parts(formula.response), formula.factors, formula.strata)
    )
    refuse_time_as_term(left, [right, *strata])
    domains = complete_rows(domains, [*left, right, *strata], text)
    followed = follow_up(left, domains.keep, strata)
    require_events(followed.event, left[-1].recipe.name)
    factor, name = evaluated(right.as_categories(), domains.keep), right.recipe.column
    name = right.recipe.name if name is None else name
    groups = 0 if factor.levels is None else len(factor.levels)
    most = min(MOST_RANKED_GROUPS, MOST_COX_CELLS // len(domains))
    if factor.levels is None or not 2 <= groups <= most:
        raise SurveyError(
            f"The log-rank test compares from 2 to {most:,} groups, and {name!r} has "
            f"{groups or 'numbers'} here. Choose another column, or group its values."
        )
    key = Key(factor.values, factor.levels)

    def totals_of(one: TableDomains, rows: Ints) -> Statistic:
        return _score_totals(one, followed.take(rows), key.codes[rows], groups)

    totals = ByImputation.of(domains, totals_of, np.arange(len(domains)))
    lone = groups_in_one_cluster(domains, key)
    void, notes = lone.any(axis=1) | totals.lacking(), lone_group_notes(domains, lone, name, key)
    opening = "Log-rank test of ", Name(left[-1].recipe.name), " across ", Name(name)
    if groups > 2:
        return tabulated(domains.titled(*opening), domains, "F", _wald_columns(totals, void), notes)
    later = domains.sample.labels.of_code(name, key.labels[1])
    title = domains.titled(*opening, f": observed less expected events for {later}")
    return tabulated(title, domains, "t", t_columns(totals, void, ranked=True), notes)
