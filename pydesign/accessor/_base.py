from __future__ import annotations

import pandas as pd

from pydesign.estimation._domains import Options, TableDomains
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
