"""The manual states each limit that the package has, in the row that it belongs to."""

import re
from pathlib import Path

import pytest

from pydesign import _limits

PAGE = (Path(__file__).parents[1] / "docs" / "limits.md").read_text(encoding="utf-8")
# For each limit, words from the first cell of its row.
ROWS = {
    "MOST_JOINT_UNITS": "`joint_probabilities`",
    "MOST_BREWER_DRAWS": "`brewer`",
    "MOST_CUBE_COLUMNS": "`cube`",
    "MOST_CUBE_WORK": "`cube`",
    "MOST_SPREAD_UNITS": "`local_pivotal`",
    "MOST_OPTIMAL_PAIRS": "`des_raj_optimal`",
    "MOST_POST_CLUSTERS": "`PostCluster`",
    "MOST_PHASE_UNITS": "A phase",
    "MOST_SAVED_PAIRS": "`svy.save`",
    "MOST_ESTIMATES": "Estimates in one call",
    "MOST_MARGIN_ROWS": "`margins=True`",
    "MOST_POINTS": "`quantile`",
    "MOST_VCOV_ESTIMATES": "`vcov`, `test()`",
    "MOST_TEST_CELLS": "`chi2`",
    "MOST_TEST_COVARIANCES": "`chi2`",
    "MOST_RANKED_GROUPS": "`ranktest`",
    "LARGEST_VALUE": "Values in a column",
    "MOST_RESPONSE_CATEGORIES": "`ordinal`, `multinomial`;",
    "MOST_MARGIN_VALUES": "`margins(at=)`",
    "MOST_CURVE_CELLS": "survival curve",
    "MOST_CURVE_WORK": "`kaplan_meier`",
    "MOST_TOTALS": "`rake`",
    "MOST_TOTAL_PRODUCTS": "`rake`",
    "MOST_REPLICATE_WEIGHTS": "Replicate weights",
    "MOST_GENERALIZED_UNITS": '`replicate("generalized")`',
    "MOST_EXACTLY_PAIRED": '`"unstratified"`',
    "MOST_GAIN_CELLS": "`components`",
    "MOST_TAKES": "`plan`",
    "MOST_PLAN_CELLS": "`plan`",
    "MOST_FRAME_PAIRS": "the frame's pairs",
    "MOST_SIMULATED_RUNS": "`compare`",
    "MOST_COMPARED_ROWS": "`compare`",
    "MOST_OPTIMAL_STRATA": "`stratify",
    "MOST_PLOTTED_ROWS": "A plot",
    "MOST_PLOTTED_GROUPS": "A plot",
    "MOST_BINS": "A plot",
    "MOST_COLUMN_GROUPS": "`table`",
    "MOST_DESCRIBED_CATEGORIES": "`describe`",
    "MOST_DESCRIBED_GROUPS": "`describe`",
    "MOST_REPORTED_ROWS": "in a report",
    "MOST_MODEL_COLUMNS": "`glm`",
    "MOST_MODEL_CELLS": "`glm`",
    "MOST_WEIGHTING_MODEL_CELLS": "`nonresponse(model=)`",
    "MOST_INTEGRATED_UNITS": "`successive`",
    "MOST_REVISED_UNITS": "`yates_grundy`",
    "MOST_LIKELIHOOD_COLUMNS": "`coxph`",
    "MOST_CATEGORICAL_CELLS": "`coxph`",
    "MOST_COX_CELLS": "`coxph`",
    "MOST_PATTERN_CELLS": "`glm` on Dask",
    "MOST_IMPUTED_CATEGORIES": "`impute`",
    "MOST_IMPUTED_ROWS": "`impute`",
    "MOST_ROOT_UNITS": "`combine`",
}


def numbers_in(text):
    scales = {"": 1, "million": 1e6, "billion": 1e9}
    found = re.findall(r"(\d[\d,]*(?:e\d+)?)(?: (million|billion))?", text)
    return {float(number.replace(",", "")) * scales[scale] for number, scale in found}


@pytest.mark.parametrize("name", [n for n in vars(_limits) if n.startswith(("MOST", "LARGEST"))])
def test_the_manual_states_the_limit(name):
    rows = re.findall(r"^\| (.*?) \| (.*) \|$", PAGE, re.M)
    stated = " ".join(limit for what, limit in rows if ROWS[name] in what)
    assert getattr(_limits, name) in numbers_in(stated)
