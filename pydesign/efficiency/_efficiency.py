"""`efficiency`: from the arguments to a table that prints and plots."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from pydesign._errors import choose, plural, warn
from pydesign.display._gain_plot import plot_gains
from pydesign.display._numbers import decimals_for, fixed, rounded
from pydesign.display._tables import Captioned
from pydesign.efficiency import _gain_words as words
from pydesign.efficiency._comparison import Comparison
from pydesign.efficiency._gain import Gain
from pydesign.efficiency._judged import Judged
from pydesign.efficiency._printed import Style, printed_table
from pydesign.estimation._domains import TableDomains
from pydesign.estimation._numeric import total
from pydesign.results._figures import Figures
from pydesign.results._intervals import check_alpha, root


def of_estimates(figures: Figures, against: str, form: str, alpha: float) -> Captioned:
    gain = _gain(figures, against, form, check_alpha(alpha), wants_limits=True)
    notes = words.verdicts(gain)
    if np.isfinite(gain.limits[0] + np.where(gain.same, np.nan, 0)).any():
        notes.append("The limits are approximate, and tend to be wide.")
    return _result(gain, notes)


def of_totals(domains: TableDomains, y: Any, against: str, form: str) -> Captioned:
    """`svy.efficiency`, which has no limits."""
    choose("against", against, words.OTHERS)
    figures = total(domains, y)._figures
    gain = _gain(figures, against, form, 0.05, wants_limits=False)
    missing = figures.look_up(lambda statistic: statistic.missing)
    assert missing is not None
    notes = [
        f"{name} is missing in {plural(rows, 'row')}, which add 0 to its total."
        for name, rows in zip(figures.index, missing, strict=True)
        if rows
    ]
    notes.append("A gain is a ratio of two noisy estimates.")
    if gain.judged.obstacle is None and not gain.judged.stops_at_lonely_strata:
        notes[-1] += f" For its limits, use svy.total(y).efficiency({against!r})."
    return _result(gain, notes)


def _gain(figures: Figures, against: str, form: str, alpha: float, wants_limits: bool) -> Gain:
    choose("against", against, words.OTHERS)
    over_pairs = choose("form", form, ("pairs", "moments")) == "pairs"
    comparison = Comparison(Judged.of(figures, "efficiency"), against, over_pairs, wants_limits)
    comparison.check()
    return Gain(comparison, *comparison.run(), alpha)


def _result(gain: Gain, verdicts: list[str]) -> Captioned:
    warnings, figures = words.warnings(gain), gain.judged.figures
    for warning in warnings:
        warn(warning)
    notes = [*warnings, *verdicts]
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
    if "lower" in table:
        text[f"{100 * (1 - alpha):g}% lower"] = _percents(table["lower"])
        text["upper"] = _percents(table["upper"])
    if "allocation_percent" in table and table["allocation_percent"].abs().max() > 0:
        text["by strata"] = _percents(table["gain_percent"] - table["allocation_percent"])
        text["by allocation"] = _percents(table["allocation_percent"])
    text["n"] = ["all" if np.isinf(size) else fixed(size, 0) for size in needed]
    return pd.DataFrame(text, table.index)
