"""The migration from version 1 to version 2.

A record of version 1 has its parts in a fixed order: stages, then post-clusters, then weighting
steps. Here they become a history. Three things that version 1 did not keep are worked out: the
weights before post-clusters were drawn, response propensities, and how replicates were made.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from pydesign._arrays import Floats, Ints, divide, sums
from pydesign.sample._stages import stage_weights
from pydesign.storage._payload import Entry, with_entries
from pydesign.storage._table import TableLayout, with_readable_types

AsObjects = Callable[[Any], Any]

# The keys that version 2 adds, each with the value that means what version 1 did.
_ADDED: dict[str, dict[str, Any]] = {
    "design": {"df": None},
    "post_cluster": {"variance": "unbiased"},
    "stage": {"fraction": None, "total_size": None},
    "draw": {"covariates": None, "covariate_totals": None, "fraction": None},
    "frame": {"by_unit": {}, "by_stratum": {}},
}
_RENAMED_KINDS = {"tier": "sampled_stage"}
_RENAMED_KEYS = {"_is_fpc": "is_fpc", "choice": "scheme"}
_METHODS = {
    "the jackknife": "jackknife",
    "the Rao–Wu bootstrap": "bootstrap",
    "balanced repeated replication": "brr",
}


def _entry(kind: str, **values: Any) -> Entry:
    return Entry(kind, values)


def _regressors(cell: Ints, cells: int, x: Any = None) -> Entry:
    return _entry("regressors", cell=cell, cells=cells, x=x, domains=1)


# ----- weighting steps


def _response_rates(step: Entry) -> Floats:
    """By row: its class's weighted response rate, or 1 if the row had no weight."""
    cell, cells, before = step["cell"], step["cells"], step["before"]
    responding = sums(cell, before * step["options"]["responded"], cells)
    rates = divide(responding, sums(cell, before, cells), 1.0)
    return np.where(before == 0, 1.0, rates[cell])


def _step(step: Entry) -> Entry:
    options, regressors = step["options"], _regressors(step["cell"], step["cells"], step["x"])
    common = {"words": step["words"], "before": step["before"], "weights": step["after"]}
    if step["kind"] == "nonresponse":
        return _entry(
            "response",
            **common,
            regressors=regressors,
            names=options["names"],
            responded=options["responded"],
            propensity=_response_rates(step),
            unit=None,
            exempt=None,
        )
    common |= {"lower": options["lower"], "upper": options["upper"]}
    if step["kind"] == "trim":
        return _entry("trimming", **common, classes=regressors, names=["the sample"])
    return _entry(
        "calibration",
        **common,
        regressors=regressors,
        targets=options["targets"],
        names=options["names"],
        method=options["method"],
        limits=None,
    )


# ----- draws


def _stages(record: Entry, weights: Floats) -> Entry:
    return _entry(
        "stages",
        described=record["design"]["stages"][: len(record["tiers"])],
        stages=record["tiers"],
        unit=record["unit"],
        weights=weights,
        parents=None,
    )


def _first_phase_weights(record: Entry, as_objects: AsObjects) -> Floats:
    """Version 1 kept only their product with the post-clusters' multipliers."""
    if not record["given_weights"]:
        return stage_weights(as_objects(record["tiers"]), record["unit"])
    post = record["post"]
    multipliers = np.append(as_objects(post["tier"]).rule.weights, 0.0)[post["group"]]
    return divide(record["base"], multipliers)


def _with_post_clusters(record: Entry, as_objects: AsObjects) -> list[Entry]:
    """The first phase has only the rows that the file kept, which are all that a variance needs."""
    post, described, weights = record["post"], record["design"]["stages"][-1], record["base"]
    before = _first_phase_weights(record, as_objects)
    phase = _entry(
        "post_clusters",
        described=described,
        stage=post["tier"],
        before=before,
        kept=None,
        unit=post["group"],
        weights=weights,
        rows_in_hand=post["initial_rows"],
        centring=None,
        x=None,
        calibration_words="",
        known_count=post["total_weight"],
    )
    if described["estimator"] != "ratio":
        return [_stages(record, before), phase]
    to_known_count = _entry(
        "known_count",
        words="ratio",
        before=weights,
        weights=weights * (post["total_weight"] / weights.sum()),
        regressors=_regressors(np.zeros(len(weights), dtype=int), 1),
    )
    return [_stages(record, before), phase, to_known_count]


# ----- replicates


def _recipe(made: Entry) -> Entry:
    """The seed was not kept. It matters only if a further stage makes the replicates again."""
    words, _, fay = made["description"].partition(" with Fay's coefficient ")
    method, count = _METHODS[words], len(made["coefficients"])
    # The description rounds Fay's coefficient, and the scale 1/(R (1 − fay)²) has all its digits.
    exact_fay = round(float(1 - (count * made["coefficients"][0]) ** -0.5), 12) if fay else None
    n = count if method == "bootstrap" else None
    return _entry("recipe", method=method, n=n, fay=exact_fay, seed=0)


def _replicate_weights(old: Entry, supplied: bool) -> Entry:
    if supplied:
        # A weighting step replaced the supplied weights, and noted the df that they had given.
        recipe, most_df = None, np.inf if old["df"] is None else old["df"]
    else:
        recipe = _recipe(old)
        most_df = float(len(old["coefficients"]) - (recipe["method"] == "bootstrap"))
    return _entry(
        "replicate_weights",
        factors=(_entry("factor", matrix=old["matrix"], group=old["unit"]),),
        coefficients=old["coefficients"],
        description=old["description"],
        base=old["base"],
        center=old["center"],
        recipe=recipe,
        most_df=most_df,
        shrunk_by=1.0,
    )


# ----- tables, whose dtypes version 1 did not keep


def _small_table(index: Any, names: Any, *columns: Any) -> pd.DataFrame:
    table = pd.DataFrame(dict(enumerate(columns)), range(len(index)))
    table.index = pd.Index(index, tupleize_cols=False)
    table.columns = pd.Index(names, tupleize_cols=False)
    return table


def from_arrow(table: Any, layout: TableLayout) -> pd.DataFrame:
    """The sample's table. The layout has only categories and labels; pyarrow infers the rest."""
    data = with_readable_types(table).to_pandas()
    for place, codes, categories, ordered in layout["categories"]:
        data.isetitem(place, pd.Categorical.from_codes(codes, categories, ordered))
    if layout["columns"] != list(data.columns) or any(layout["column_names"]):
        several = len(layout["column_names"]) > 1
        labels = pd.Index(layout["columns"], tupleize_cols=several)
        data.columns = labels.set_names(layout["column_names"])
    return data


# ----- the whole


def _record(record: Entry, as_objects: AsObjects) -> Entry:
    design, replicates = record["design"], record["replicates"]
    if record["post"] is None:
        draws = [_stages(record, record["base"])]
    else:
        draws = _with_post_clusters(record, as_objects)
    if replicates is not None:
        replicates = _replicate_weights(replicates, supplied=design["replicates"] is not None)
    return _entry(
        "record",
        design=design,
        history=(*draws, *map(_step, record["steps"])),
        given_weights=record["given_weights"],
        population_rows=record["population_rows"],
        replicates=replicates,
        labels=_entry("labels", variables={}, values={}),
        token=record["token"],
        sample_token=record["token"],
    )


def _with_new_names(entry: Entry) -> Entry | pd.DataFrame:
    if entry.kind == "table":
        return _small_table(*entry["parts"])
    if entry.kind == "several":
        return _entry("composite_key", members=entry["parts"])
    if entry.kind == "by_stratum":
        items, names = entry["parts"]
        return _entry("by_stratum", values=dict(items), names=names)
    values = {_RENAMED_KEYS.get(key, key): value for key, value in entry.values.items()}
    return Entry(_RENAMED_KINDS.get(entry.kind, entry.kind), _ADDED.get(entry.kind, {}) | values)


def migrated(content: dict[str, Any], as_objects: AsObjects) -> dict[str, Any]:
    return {
        "record": _record(with_entries(content["record"], _with_new_names), as_objects),
        "position": content["position"],
        "table": {key: content[key] for key in ("categories", "columns", "column_names")},
    }
