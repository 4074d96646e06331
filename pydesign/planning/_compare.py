"""Designs side by side, on a frame where y is known."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from pydesign._arrays import divide
from pydesign._errors import SurveyError, choose, generator, show, whole
from pydesign.columns._columns import name_of
from pydesign.design._stage import Stage
from pydesign.design._survey import SurveyDesign
from pydesign.display._plots import plot_comparison
from pydesign.display._tables import Captioned, captioned
from pydesign.planning._population import frame_columns
from pydesign.planning._truth import Moments, Plan
from pydesign.schemes._catalogue import SCHEMES
from pydesign.selection._select import require_plan
from pydesign.selection._stage_frame import read_stage_frames


def _every_scheme(size: Any, n: Any, strata: Any) -> dict[Any, Any]:
    if size is None or n is None:
        raise SurveyError("compare takes a mapping of names to designs, or else size= and n=.")
    return {
        name if estimator is None else f"{name}, {estimator}": SurveyDesign(
            Stage(strata=strata, scheme=name, size=size, n=n, estimator=estimator)
        )
        for name, scheme in SCHEMES.items()
        for estimator in (None, *scheme.ranked)
    }


def _table(results: dict[Any, Moments], ranked: bool) -> pd.DataFrame:
    index = pd.Index(list(results), name="design", tupleize_cols=False)
    found = pd.DataFrame(list(results.values()), index)
    table = found[["variance", "bias"]].astype(float)
    table["mse"] = table["variance"] + table["bias"] ** 2
    table["se"] = np.sqrt(table["variance"].clip(lower=0))
    mse = table["mse"].to_numpy()
    table["efficiency"] = 100 * np.where(mse == mse[0], 1, divide(mse[0], mse, np.inf))
    table["method"] = found["method"]
    if found["mc_error"].notna().any():
        table["mc_error"] = found["mc_error"]
    return (
        table.iloc[[0, *np.argsort(mse[1:].astype(np.float32), kind="stable") + 1]]
        if ranked
        else table
    )


def compare(
    frame: pd.DataFrame,
    y: Any,
    designs: Any,
    one_line: dict[str, Any],
    method: Any,
    runs: Any,
    rng: Any,
) -> Captioned:
    columns, rng = frame_columns(frame, "compare"), generator(rng)
    reference, ranked = columns.variable("y", y), designs is None
    values = columns.complete(reference, signed=True)
    method = method and choose("method", method, ("exact", "series", "simulated"))
    runs = runs if runs is None else whole("runs", runs, 2)
    if ranked:
        designs = _every_scheme(**one_line)
    elif (
        not isinstance(designs, Mapping)
        or not designs
        or any(v is not None for v in one_line.values())
    ):
        raise SurveyError("compare takes either a mapping of names to designs, or size= and n=.")
    results: dict[Any, Moments] = {}
    for name, given in designs.items():
        try:
            design = require_plan(given)
            stages = [k.for_simulation() for k in read_stage_frames(columns, design._nested)]
            plan = Plan(stages, design._post, values)
            results[name] = plan.moments(method, runs, rng, str(name))
        except SurveyError as error:
            # What stops a simple random sample is a fault of the input, and not of a scheme.
            if not ranked or not results:
                raise SurveyError(f"Design {show(name)}: {error}") from None
            results[name] = Moments(np.nan, np.nan, f"cannot run: {error}")
    notes = [f"Efficiency is 100 × the mse of {show(next(iter(results)))} over the row's."]
    notes += [f"{show(name)} {found.note}." for name, found in results.items() if found.note]
    if any(found.method == "simulated" for found in results.values()):
        notes.append("mc_error is the Monte Carlo standard error of a simulated mse.")
    title = f"True error of the total of {name_of(reference)}, which is {values.sum():,.10g}"
    return captioned(_table(results, ranked), title, notes, plot_comparison)
