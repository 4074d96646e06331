"""Numbers as text, to the precision that they have."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd


def decimals_for(estimate: Any, se: Any) -> Any:
    """Decimals that show two or three digits of each standard error."""
    scale = np.where(se > 1e-9 * np.abs(estimate), se * 3.2, np.abs(estimate) / 300)
    known = np.isfinite(scale) & (scale > 0)
    decimals = np.clip(2 - np.floor(np.log10(np.where(known, scale, 1e3))), 0, 20).astype(int)
    if known.any() and np.ptp(decimals[known]) <= 2:
        return np.full(len(decimals), int(np.ceil(np.median(decimals[known]))))
    return decimals


def fixed(value: float, decimals: int) -> str:
    if not np.isfinite(value):
        return "NaN" if np.isnan(value) else f"{value}"
    return f"{value:.3e}" if decimals > 9 or abs(value) >= 1e15 else f"{value:z,.{decimals}f}"


def rounded(value: float) -> str:
    """For a sentence: four digits, or all of those before the point."""
    return f"{value:,.0f}" if 1000 <= abs(value) < 1e15 else f"{value:.4g}"


def column_text(values: pd.Series) -> list[str]:
    """A column of any kind, with the same decimals throughout where that suits."""
    if values.dtype.kind in "iu":
        return ["NaN" if pd.isna(v) else f"{v:,}" for v in values]
    if values.dtype.kind != "f":
        return [str(value) for value in values]
    numbers = values.to_numpy(dtype=float, na_value=np.nan)
    if values.name == "pvalue":
        return ["<0.0001" if p < 1e-4 else fixed(p, 4) for p in numbers]
    size = np.abs(numbers[np.isfinite(numbers) & (numbers != 0)])
    if (size == np.round(size)).all():
        return [fixed(value, 0) for value in numbers]
    decimals = int(np.clip(3 - np.floor(np.log10(np.median(size))), 0, 20))
    return [
        f"{value:.2g}" if 0 < abs(value) < 5 * 10.0**-decimals else fixed(value, decimals)
        for value in numbers
    ]
