"""`export`: a public file, and the text beside it that tells its readers how to declare it."""

from __future__ import annotations

import re
from collections.abc import Hashable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.random import Generator

from pydesign._arrays import Ints
from pydesign._errors import (
    SurveyError,
    check_integer,
    format_label,
    format_labels,
    generator,
    plural,
    warn,
)
from pydesign._files import as_path, replacing
from pydesign._types import FilePath
from pydesign.design._columns import named_columns
from pydesign.formula._references import is_list
from pydesign.replication._public_design import PublicDesign, public_design
from pydesign.sample._confinement import without_unused_ids
from pydesign.sample._labels import SampleLabels, code_words
from pydesign.sample._sample import WEIGHT, Sample, detach
from pydesign.selection._declare import NO_FRACTION
from pydesign.storage._public_formats import FORMATS
from pydesign.variance._replicate_weights import refuse_too_many

_REPLICATE = "svy_rep"
_DECLARING_CLUSTERS = """\
R
design <- svydesign(ids = ~svy_psu, strata = ~svy_stratum, fpc = ~svy_fpc, \
weights = ~svy_weight, data = data)

Stata
svyset svy_psu [pweight = svy_weight], strata(svy_stratum) fpc(svy_fpc)

Python, with pydesign
sample = data.svy.declare(ids="svy_psu", strata="svy_stratum", fpc="svy_fpc", weights="svy_weight")
"""
_DECLARING_REPLICATES = """\
R
design <- svrepdesign(weights = ~svy_weight, repweights = "svy_rep[0-9]+", \
type = "successive-difference", mse = TRUE, degf = {df}, data = data)

Stata
svyset [pweight = svy_weight], sdrweight(svy_rep1-svy_rep{count}) vce(sdr) mse dof({df})

Python, with pydesign imported as pds
sample = data.svy.declare(weights="svy_weight", \
replicates=pds.Replicates(r"svy_rep\\d+", method="sdr", check=False), df={df})

Caution: replicates do not show when a domain lies in few clusters. Its standard errors are then
too small, and its confidence limits too narrow.
"""


class _DesignColumns(NamedTuple):
    """What stands for the design in the file."""

    table: pd.DataFrame
    df: int
    declaring: str  # the lines that declare it


def _masked(codes: Ints, rng: Generator) -> Ints:
    """The same groups, numbered from 1 in random order."""
    distinct, own = np.unique(codes, return_inverse=True)
    return 1 + rng.permutation(len(distinct))[own]


def _clusters(design: PublicDesign, rows: Ints, rng: Generator) -> _DesignColumns:
    unit = design.unit[rows]
    units, absent = np.unique(unit), ~design.is_lost & (design.fraction < 1)
    absent[units] = False
    if absent.any():
        raise SurveyError(
            f"The file would have no row for {plural(absent.sum(), 'sampled unit')}, as after "
            "filtering, so its readers' standard errors would be wrong. Pass replicates=80, or "
            "export the sample before it is filtered."
        )
    design = design.collapsed(units)
    table = {
        "svy_stratum": _masked(design.stratum[unit], rng),
        "svy_psu": _masked(unit, rng),
        "svy_fpc": np.maximum(design.fraction[unit], NO_FRACTION),
    }
    return _DesignColumns(pd.DataFrame(table), design.degrees(units), _DECLARING_CLUSTERS)


def _replicates(design: PublicDesign, rows: Ints, count: int, rng: Generator) -> _DesignColumns:
    refuse_too_many(len(rows), count)
    design = design.collapsed(np.arange(len(design.stratum)))
    weights = design.replicates(count, rng).weights(rows)
    table = pd.DataFrame(weights, columns=[f"{_REPLICATE}{k + 1}" for k in range(count)])
    df = min(max(design.degrees(np.unique(design.unit[rows])), 1), count - 1)
    return _DesignColumns(table, df, _DECLARING_REPLICATES.format(count=count, df=df))


def _chosen_columns(sample: Sample, columns: Any) -> list[Hashable]:
    if columns is None:
        record = sample.record
        hidden = named_columns(record.design, sample.data.columns, record.described_draws)
        chosen = [label for label in sample.data.columns if label not in hidden]
    elif is_list(columns) and not len(columns):
        chosen = []
    else:
        chosen = sample.columns.variables("columns", columns)
    return [label for label in chosen if label != WEIGHT]


def _refuse_like_replicates(names: list[str]) -> None:
    if alike := [name for name in names if re.search(rf"{_REPLICATE}\d", name)]:
        raise SurveyError(
            f"Readers would take the columns {format_labels(alike)} for replicates. Rename them, "
            "or leave them out with columns=."
        )


def _labels_of(sample: Sample, chosen: list[Hashable]) -> SampleLabels:
    """The labels of these columns, by their names in the file."""
    variables = sample.labels.variables
    fitting = {label: sample.columns.value_labels(label) for label in chosen}
    return SampleLabels(
        {str(label): variables[label] for label in chosen if label in variables},
        {str(label): found.texts for label, found in fitting.items() if found is not None},
    )


def _guide(design: _DesignColumns, names: list[str], labels: SampleLabels) -> str:
    def one_line(text: str) -> str:
        return " ".join(text.split())

    lines = [
        "Read the file into a table called data, and declare its design before you filter it.\n",
        design.declaring,
        f"Degrees of freedom: {design.df}\n",
        "Columns",
    ]
    for name in names:
        label = labels.variables.get(name)
        lines.append(one_line(f"- {name}: {label}" if label else f"- {name}"))
        for code, text in labels.values.get(name, {}).items():
            lines.append("  " + one_line(f"- {code_words(code)}: {text}"))
    return "\n".join(lines) + "\n"


def export(sample: Sample, path: FilePath, columns: Any, replicates: Any, rng: Any) -> Path:
    target, source = as_path(path), generator(rng)
    if (file_format := FORMATS.get(target.suffix.lower())) is None:
        raise SurveyError(
            f"export writes {format_labels(FORMATS)}, and {format_label(target.name)} ends in none "
            "of them. Choose one of those suffixes."
        )
    count = None if replicates is None else check_integer("replicates", replicates, 4)
    design = public_design(sample.record)
    chosen = _chosen_columns(sample, columns)
    names = [str(label) for label in chosen]
    weights = sample.of_rows(sample.record.weights)
    kept = source.permutation(np.flatnonzero(weights))
    if not len(kept):
        raise SurveyError("export has no rows to write: none has weight. Check the filter.")
    rows = sample.of_rows(sample.record.positions)[kept]
    if count is None:
        added = _clusters(design, rows, source)
    else:
        _refuse_like_replicates(names)
        added = _replicates(design, rows, count, source)
    file_format.check_names([*names, WEIGHT, *added.table])

    own = pd.DataFrame(
        {label: sample.columns.series(label).array.take(kept) for label in chosen},
        pd.RangeIndex(len(kept)),
    )
    own = without_unused_ids(detach(own), sample.record, rows).set_axis(names, axis=1)
    table = pd.concat([own, pd.Series(weights[kept], name=WEIGHT), added.table], axis=1)
    if weights.min() < 0 or (added.table.min() < 0).any():
        warn(
            "Some of the file's weights are negative, which most programs refuse. Calibrate with "
            "bounds, or with method='raking'."
        )
    labels = _labels_of(sample, chosen)
    # Neither file takes its place until both are written.
    with replacing(target.with_name(target.name + ".txt")) as guide:
        guide.write(_guide(added, names, labels).encode(errors="replace"))
        guide.flush()
        with replacing(target) as file:
            file_format.write(table, labels, file)
    return target
