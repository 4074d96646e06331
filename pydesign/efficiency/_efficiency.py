"""A bridge."""

import pandas as pd

from pydesign.efficiency._gain import estimate_gain
from pydesign.inference._estimate_data import EstimateData
from pydesign.output.tables._gains import printed_gain


def of_estimates(data: EstimateData, against: str, form: str, alpha: float) -> pd.DataFrame:
    return printed_gain(estimate_gain(data, against, form, alpha))
