"""`efficiency`: from the arguments to a table that prints and plots."""

from __future__ import annotations

from functools import partial

import numpy as np
import pandas as pd

from pydesign._errors import check_choice, warn
from pydesign.efficiency._gain import Comparison, Gain
from pydesign.efficiency._inputs import GainInputs
from pydesign.inference._estimate_data import EstimateData
from pydesign.inference._intervals import check_alpha, root
from pydesign.output.plots._designs import plot_gains
from pydesign.output.text import _gains as words
from pydesign.output.text._frames import Style, printed_table
from pydesign.output.text._numbers import decimals_for, fixed, rounded
from pydesign.output.text._printed import Captioned


def of_estimates(figures: EstimateData, against: str, form: str, alpha: float) -> Captioned:
    check_choice("against", against, words.OTHERS)
    over_pairs = check_choice("form", form, ("pairs", "moments")) == "pairs"
    alpha = check_alpha(alpha)
    comparison = Comparison(GainInputs.of(figures, "efficiency"), against, over_pairs)
    comparison.check()
    return _result(Gain(comparison, *comparison.run(), alpha))


def _result(gain: Gain) -> Captioned:
    warnings, figures = words.warnings(gain), gain.judged.figures
    for warning in warnings:
        warn(warning)
    notes = [*warnings, *words.verdicts(gain)]
    notes += [words.legend(gain)] if (gain.ratio > 0).any() else []
    notes += [*words.cautions(gain), f"Method: {gain.method}."]
    as_text = partial(_as_text, needed=gain.needed, alpha=gain.alpha)
    style = Style(as_text, partial(plot_gains, alpha=gain.alpha))
    return printed_table(gain.table(), figures, words.heading(gain), notes, style)


def _percents(values: pd.Series) -> list[str]:
    return [f"{x:.1e}" if abs(x) >= 1e9 else fixed(x, 1 * (abs(x) < 1000)) for x in values]


def _as_text(table: pd.DataFrame, needed: np.ndarray, alpha: float) -> pd.DataFrame:
    se = root(table["variance"].to_numpy())
    other = root(table["alternative"].to_numpy())
    smaller = np.fmin(np.where(se > 0, se, np.nan), other)
    decimals = decimals_for(smaller, smaller / 3)
    text = {
        "variance": list(map(rounded, table["variance"])),
        "alternative": list(map(rounded, table["alternative"])),
        "se": list(map(fixed, se, decimals)),
        "other se": list(map(fixed, other, decimals)),
        "gain %": _percents(table["gain_percent"]),
    }
    if table["lower"].notna().any():
        text[f"{100 * (1 - alpha):g}% lower"] = _percents(table["lower"])
        text["upper"] = _percents(table["upper"])
    if "allocation_percent" in table and table["allocation_percent"].abs().max() > 0:
        text["by strata"] = _percents(table["gain_percent"] - table["allocation_percent"])
        text["by allocation"] = _percents(table["allocation_percent"])
    text["n"] = ["all" if np.isinf(size) else fixed(size, 0) for size in needed]
    return pd.DataFrame(text, table.index)
