"""Numbers as text, to the precision that they have."""

from __future__ import annotations

import math
from statistics import median
from typing import Any

import numpy as np
import pandas as pd

from pydesign._arrays import Floats


def decimals_for(estimate: Any, se: Any) -> Any:
    """Decimals that show two or three digits of each standard error."""
    scale = np.where(se > 1e-9 * np.abs(estimate), se * 3.2, np.abs(estimate) / 300)
    known = np.isfinite(scale) & (scale > 0)
    decimals = np.clip(2 - np.floor(np.log10(np.where(known, scale, 1e3))), 0, 20).astype(int)
    if known.any() and np.ptp(decimals[known]) <= 2:
        return np.full(len(decimals), int(np.ceil(np.median(decimals[known]))))
    return decimals


def fixed(value: float, decimals: int) -> str:
    """The number with so many decimals, or with an exponent if it is very large or small."""
    if not math.isfinite(value):
        return "NaN" if math.isnan(value) else f"{value}"
    return f"{value:.3e}" if decimals > 9 or abs(value) >= 1e15 else f"{value:z,.{decimals}f}"


def pvalue_text(values: Floats, digits: int = 4, *, capped: bool = False) -> list[str]:
    """P-values as text. With 3 digits they run from "<0.001", and if `capped`, to ">0.999"."""
    least = 10.0**-digits
    most = 1 - least if capped else math.inf
    below, above = f"<{fixed(least, digits)}", f">{fixed(most, digits)}"
    return [below if p < least else above if p > most else fixed(p, digits) for p in values]


def number_text(values: Floats) -> list[str]:
    """Numbers as text, with the decimals that give a typical one four digits. Counts have none."""
    sizes = [abs(value) for value in values.tolist() if value and math.isfinite(value)]
    if all(size % 1 == 0 for size in sizes):
        return [fixed(value, 0) for value in values]
    decimals = min(max(3 - math.floor(math.log10(median(sizes))), 0), 20)
    return [
        f"{value:.2g}" if 0 < abs(value) < 5 * 10.0**-decimals else fixed(value, decimals)
        for value in values
    ]


def column_text(values: pd.Series) -> list[str]:
    """A column of any dtype as text. One that is named "pvalue" holds p-values."""
    if values.dtype.kind in "iu":
        return ["NaN" if pd.isna(v) else f"{v:,}" for v in values]
    if values.dtype.kind != "f":
        return [str(value) for value in values]
    numbers = values.to_numpy(dtype=float, na_value=np.nan)
    return pvalue_text(numbers) if values.name == "pvalue" else number_text(numbers)
