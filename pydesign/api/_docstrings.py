"""The documentation of the options that every statistic takes, written once."""

from __future__ import annotations

import re
import textwrap
from collections.abc import Callable
from typing import TypeVar

_Method = TypeVar("_Method", bound=Callable[..., object])

_SHARED = {
    "by": """by : label, list, formula or Series, optional
    One result for each combination of these columns that occurs.""",
    "each": """    ``pds.each(...)`` takes several groupings in turn.""",
    "where": """where : str, mask or function, optional
    A domain, as for ``DataFrame.query``. Filtering the sample does the same.""",
    "skipna": """skipna : bool, default True
    A missing value takes its row out of that variable's domain. If False, it gives NaN.""",
    "formulas": """estimator, variance : str, optional
    Override the first stage's. ``variance="wr"`` also drops the later stages' terms.""",
    "levels": """margins : bool, default False
    Give the full grid of `by`, with a level ``"All"`` last in each.
observed : bool, default True
    If False, a Categorical's unused levels are kept.
dropna : bool, default True
    If False, missing values of `by`, or of a category, form a group of their own, last.""",
    "nhanes": """>>> nhanes = pds.datasets.nhanes()
>>> sample = nhanes.svy.declare(ids="SDMVPSU", strata="SDMVSTRA", weights="WTMEC2YR")""",
    "towns": """>>> design = pds.SurveyDesign(pds.Stage(strata="REG", n=10))
>>> sample = pds.datasets.mu284().svy.select(design, rng=1)""",
}
_SHARED["options"] = "\n".join(
    _SHARED[k] for k in ("by", "each", "where", "skipna", "formulas", "levels")
)
_SHARED["model_options"] = "\n".join(
    [
        *(_SHARED[k] for k in ("by", "each", "where", "skipna", "formulas")),
        """df : "design" or float, optional
    The degrees of freedom of tests and limits. By default the design's, plus 1, less the model's
    columns. "design" takes none off, and ``np.inf`` gives normal limits.""",
    ]
)


def documented(method: _Method) -> _Method:
    """Replace each line such as ``{options}`` in the method's docstring."""
    if method.__doc__:
        method.__doc__ = re.sub(
            r"^( *)\{(\w+)\}$",
            lambda found: textwrap.indent(_SHARED[found[2]], found[1]),
            method.__doc__,
            flags=re.MULTILINE,
        )
    return method
