"""The description of replicate weights that come with the data."""

from __future__ import annotations

import re
from dataclasses import KW_ONLY, dataclass, field
from typing import Any

import pandas as pd
from numpy.typing import ArrayLike

from pydesign._errors import SurveyError, check_choice, check_flag, format_labels, is_number
from pydesign._types import Labels
from pydesign.design._described import Described
from pydesign.formula._references import CompositeKey, is_list, one_label
from pydesign.schemes._options import set_fields

METHODS = {
    "brr": "balanced repeated replication",
    "jackknife": "the jackknife",
    "bootstrap": "the bootstrap",
    "sdr": "successive differences",
    "generalized": "Fay's generalized method",
}


def check_fay(method: str, fay: Any) -> None:
    if fay is not None and not (method == "brr" and is_number(fay) and 0 <= fay < 1):
        raise SurveyError(
            f"fay={fay!r} is not usable. It goes with method='brr', and runs from 0 to below 1."
        )


def default_scale(method: str, count: int, fay: float | None) -> float:
    return {
        "brr": 1 / (count * (1 - (fay or 0)) ** 2),
        "jackknife": (count - 1) / count,
        "bootstrap": 1 / (count - 1),
        "sdr": 4 / count,
    }[method]


def replicate_words(method: str, fay: float | None) -> str:
    return METHODS[method] + (f" with Fay's coefficient {fay:g}" if fay else "")


def _checked_columns(columns: Any) -> CompositeKey | str:
    if is_list(columns) or isinstance(columns, tuple):
        labels = CompositeKey(one_label("columns", label) for label in columns)
        if twice := {label for label in labels if labels.count(label) > 1}:
            raise SurveyError(
                f"columns lists {format_labels(twice)} twice. List each replicate once."
            )
        return labels
    try:
        return re.compile(columns).pattern
    except (re.error, TypeError) as error:
        raise SurveyError(
            f"columns={columns!r} is neither a list nor a regular expression ({error}). "
            "Pass the labels as a list, or a pattern such as 'rep[0-9]+'."
        ) from None


def _checked_scale(scale: Any) -> CompositeKey | float:
    several = pd.api.types.is_list_like(scale)
    values = list(scale) if several else [scale]
    if not all(is_number(v) and v >= 0 for v in values) or not any(values):
        raise SurveyError("scale must be a positive number, or one for each replicate.")
    return CompositeKey(map(float, values)) if several else float(scale)


@dataclass(frozen=True, eq=False, repr=False)
class Replicates(Described):
    """Columns of replicate weights, each a whole weight and not a factor.

    Parameters
    ----------
    columns : str or list of labels
        A regular expression that the labels match in full, or the labels.
    method : {"brr", "jackknife", "bootstrap", "sdr", "generalized"}
        How the replicates were made, which sets the default `scale`.
    fay : float, optional
        Fay's coefficient for ``"brr"``, from 0 to below 1.
    scale : float or list of floats, optional
        What multiplies each squared deviation. For R replicates the default is
        1/(R (1 − fay)²), (R − 1)/R, 1/(R − 1) or 4/R, in the order of the methods above.
        A stratified jackknife needs a list, and ``"generalized"`` has no default.
    center : {"estimate", "mean"}, default "estimate"
        Measure deviations from the full-sample estimate, or from the replicates' mean.
    check : bool, default True
        Refuse columns that do not look like this method's replicates of the weight. False
        takes them as they are.

    Examples
    --------
    >>> pds.Replicates("PWGTP[0-9]+", method="sdr")
    Replicates(columns='PWGTP[0-9]+', method='sdr', center='estimate')
    """

    columns: Labels
    _: KW_ONLY
    method: str
    fay: float | None = None
    scale: ArrayLike | None = None
    center: str = "estimate"
    check: bool = field(default=True, compare=False)

    def __post_init__(self) -> None:
        check_choice("method", self.method, METHODS)
        check_choice("center", self.center, ("estimate", "mean"))
        check_flag("check", self.check)
        set_fields(self, columns=_checked_columns(self.columns))
        check_fay(self.method, self.fay)
        if self.scale is None and self.method == "generalized":
            raise SurveyError(
                "method='generalized' has no usual scale. Pass the scale that came with the "
                "replicates, such as attrs['scale'] of svy.replicate_weights()."
            )
        if self.scale is not None:
            set_fields(self, scale=_checked_scale(self.scale))

    def _given(self) -> dict[str, Any]:
        return super()._given() | ({} if self.check else {"check": False})
