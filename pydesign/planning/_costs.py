"""Reading the costs that a plan is made for."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import pandas as pd

from pydesign._errors import is_number


def usable_costs(costs: Any) -> list[float]:
    """The costs in order. The list is empty unless all are numbers of 0 or more, and not all 0."""
    if not pd.api.types.is_list_like(costs, allow_sets=False) or isinstance(costs, Mapping):
        return []
    listed = list(costs)
    usable = all(is_number(cost) and cost >= 0 for cost in listed) and any(listed)
    return [float(cost) for cost in listed] if usable else []
