"""The best sample of n rows, cut to m of the M post-clusters, that a budget buys.

The expected cost is c₁n + c₂nm/M + c₃m: each initial row, each row measured, and each group drawn.
The variance falls as n grows, so it is enough to try every m with the largest n that fits.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

from pydesign._arrays import divide
from pydesign._errors import SurveyError, is_number
from pydesign._types import Label, Labels
from pydesign.design._stage import Stage
from pydesign.efficiency._costs import usable_costs
from pydesign.formula._references import CompositeKey
from pydesign.planning._ghosh import GroupMoments
from pydesign.planning._population import frame_columns, read_values
from pydesign.selection.stages._codes import StageCodes


def plan_post_clusters(
    frame: pd.DataFrame, y: Label, ids: Labels, budget: float, costs: Sequence[float]
) -> pd.Series:
    columns = frame_columns(frame, "plan_post_clusters")
    initial_cost, measured_cost, group_cost = _read_costs(costs)
    if not is_number(budget):
        raise SurveyError(f"budget must be a number, not {budget!r}.")
    values = read_values(columns, columns.variable("y", y), signed=True)
    codes = StageCodes.read(columns, Stage(CompositeKey(columns.groups("ids", ids))), None)
    groups = len(codes.stratum)
    if groups < 2:
        raise SurveyError(f"The frame has one group of {ids!r}, and a plan needs two or more.")

    m = np.arange(2, groups + 1)
    row_cost = initial_cost + measured_cost * m / groups
    # The budget is raised by a hair, so that a plan which costs exactly that survives rounding.
    left_for_rows = float(budget) * (1 + 1e-12) - group_cost * m
    n = np.minimum(np.floor(divide(left_for_rows, row_cost, np.inf)), len(values))
    fits = np.flatnonzero((n >= 2) & (left_for_rows >= 0))
    if not len(fits):
        raise SurveyError(
            f"A budget of {float(budget):,.10g} is too small: the least plan, 2 rows and 2 groups, "
            f"costs {2 * row_cost[0] + 2 * group_cost:,.13g}. Raise the budget."
        )
    variance = GroupMoments.of(values, codes.unit).empty_kept(n[fits], m[fits], groups)
    best = fits[np.argmin(variance)]
    plan = {
        "n": int(n[best]),
        "m": int(m[best]),
        "variance": float(variance.min()),
        "cost": float(n[best] * row_cost[best] + m[best] * group_cost),
    }
    return pd.Series(plan, dtype=object, name="plan")


def _read_costs(costs: Sequence[float]) -> list[float]:
    listed = usable_costs(costs)
    if len(listed) not in (2, 3):
        raise SurveyError(
            "costs takes two numbers of 0 or more, or three, and not all 0: for each initial row, "
            "each row measured, and each group drawn."
        )
    return [*listed, 0.0][:3]
