"""Replicate weights that come as columns."""

from __future__ import annotations

import re
from typing import Any

import numpy as np

from pydesign._arrays import Floats
from pydesign._errors import SurveyError, plural, some, warn
from pydesign.columns._columns import Columns
from pydesign.columns._references import members
from pydesign.design._replicates import Replicates, default_scale, replicate_words
from pydesign.design._survey import SurveyDesign
from pydesign.variance._replicate_weights import Factor, ReplicateWeights

_ROWS_AT_ONCE = 2048


def replicate_labels(design: SurveyDesign, available: Any) -> list[Any]:
    assert design.replicates is not None
    wanted = design.replicates.columns
    labels = list(wanted)
    if isinstance(wanted, str):
        labels = [label for label in available if re.fullmatch(wanted, str(label))]
    if len(labels) < 2:
        raise SurveyError(
            f"The replicate columns {wanted!r} match {plural(len(labels), 'column')}, and at least "
            f"2 are needed. A pattern must match the whole label; there are {some(available, 12)}."
        )
    if both := [label for label in members(design.weights) if label in labels]:
        raise SurveyError(f"The replicate columns include the weights {some(both)}. Leave it out.")
    return labels


def replicate_matrix(columns: Columns, labels: list[Any]) -> Floats:
    sources = [columns.complete(label, signed=True) for label in labels]
    matrix = np.empty((len(columns), len(labels)))
    for top in range(0, len(matrix) * bool(labels), _ROWS_AT_ONCE):  # blocks stay in the cache
        span = slice(top, top + _ROWS_AT_ONCE)
        matrix[span] = np.array([source[span] for source in sources]).T
    return matrix


def describe(
    spec: Replicates, labels: Any, matrix: Floats, total_weight: float
) -> ReplicateWeights:
    count = matrix.shape[1]
    scale = np.array(
        default_scale(spec.method, count, spec.fay) if spec.scale is None else spec.scale
    )
    if scale.ndim and len(scale) != count:
        raise SurveyError(f"scale has {len(scale)} entries for {count} replicates. Give one each.")
    ratios = matrix.sum(axis=0) / total_weight
    if not 0.67 < (ratio := ratios.mean()) < 1.5:
        warn(
            f"The replicate weights add up to {ratio:.3g} times the weights. If they are factors, "
            "multiply each by the weight first, or every standard error will be wrong."
        )
    elif strays := [c for c, r in zip(labels, ratios, strict=True) if not 0.1 < r < 10]:
        warn(
            f"The replicate columns {some(strays)} add up to far from the weights' sum. Check "
            "that they are replicates."
        )
    words = replicate_words(spec.method, spec.fay)
    return ReplicateWeights((Factor(matrix),), scale * np.ones(count), words, center=spec.center)


def read_replicates(columns: Columns, design: SurveyDesign, weights: Floats) -> ReplicateWeights:
    assert design.replicates is not None
    labels = replicate_labels(design, columns.data.columns)
    return describe(design.replicates, labels, replicate_matrix(columns, labels), weights.sum())
