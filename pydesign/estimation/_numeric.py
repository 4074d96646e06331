"""The total that `svy.efficiency` judges."""

from typing import Any

from pydesign.api._estimate import Estimate
from pydesign.estimation import _totals


def total(*arguments: Any, **options: Any) -> Estimate:
    return Estimate(_totals.total(*arguments, **options))
