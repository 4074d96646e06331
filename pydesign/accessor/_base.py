from __future__ import annotations

from collections.abc import Callable
from typing import Any

import pandas as pd

from pydesign.api._estimate import Estimate
from pydesign.api._hypothesis import HypothesisTest
from pydesign.estimation._domains import Options, TableDomains
from pydesign.estimation._groupings import estimated, tested
from pydesign.inference._estimate_data import EstimateData
from pydesign.inference._hypothesis import HypothesisTestData
from pydesign.sample._sample import Sample
from pydesign.values._advice import require_pandas


class Base:
    # The DataFrame can change between calls, so nothing about it is remembered here.
    def __init__(self, data: pd.DataFrame) -> None:
        self._data = require_pandas(data, "table")

    def _sample(self, pooled: bool = False) -> Sample:
        return Sample.of(self._data, pooled)

    def _domains(self, options: Options) -> TableDomains:
        return TableDomains.of(self._sample(), options)

    def _estimate(
        self, options: Options, statistic: Callable[..., EstimateData], *arguments: Any
    ) -> Estimate:
        return Estimate(estimated(self._sample(pooled=True), options, statistic, *arguments))

    def _test(
        self, options: Options, test: Callable[..., HypothesisTestData], *arguments: Any
    ) -> HypothesisTest:
        return HypothesisTest(tested(self._sample(pooled=True), options, test, *arguments))
