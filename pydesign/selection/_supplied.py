"""Replicate weights that come as columns."""

from __future__ import annotations

import re
from typing import Any

import numpy as np

from pydesign._arrays import Floats
from pydesign._errors import SurveyError, format_labels, plural
from pydesign.columns._columns import Columns
from pydesign.columns._references import members
from pydesign.design._replicates import Replicates, default_scale, replicate_words
from pydesign.design._survey import SurveyDesign
from pydesign.selection._supplied_checks import Excerpt, check_labels, check_values
from pydesign.variance._replicate_weights import ReplicateWeights, WeightFactor

_ROWS_AT_ONCE = 2048


def replicate_labels(design: SurveyDesign, available: Any) -> list[Any]:
    assert design.replicates is not None
    wanted = design.replicates.columns
    if isinstance(wanted, str):
        labels = [label for label in available if re.fullmatch(wanted, str(label))]
    else:
        labels = list(members(wanted))
    if len(labels) < 2:
        raise SurveyError(
            f"The replicate columns {wanted!r} match {plural(len(labels), 'column')}, and at least "
            f"2 are needed. A pattern must match the whole label; there are {format_labels(available, 12)}."
        )
    if both := [label for label in members(design.weights) if label in labels]:
        raise SurveyError(
            f"The replicate columns include the weights {format_labels(both)}. Leave it out."
        )
    if design.replicates.check:
        used = {*labels, *members(design.weights)}
        check_labels(design.replicates, labels, (c for c in available if c not in used))
    return labels


def replicate_matrix(columns: Columns, labels: list[Any]) -> Floats:
    sources = [columns.complete(label, signed=True) for label in labels]
    matrix = np.empty((len(columns), len(labels)))
    for top in range(0, len(matrix) * bool(labels), _ROWS_AT_ONCE):  # blocks stay in the cache
        span = slice(top, top + _ROWS_AT_ONCE)
        matrix[span] = np.array([source[span] for source in sources]).T
    return matrix


def describe(spec: Replicates, labels: Any, matrix: Floats, excerpt: Excerpt) -> ReplicateWeights:
    count = matrix.shape[1]
    scale = np.array(
        default_scale(spec.method, count, spec.fay) if spec.scale is None else spec.scale
    )
    if scale.ndim and len(scale) != count:
        raise SurveyError(f"scale has {len(scale)} entries for {count} replicates. Give one each.")
    if spec.check:
        check_values(spec, labels, excerpt)
    words = replicate_words(spec.method, spec.fay)
    return ReplicateWeights(
        (WeightFactor(matrix),), scale * np.ones(count), words, center=spec.center
    )


def read_replicates(columns: Columns, design: SurveyDesign, weights: Floats) -> ReplicateWeights:
    assert design.replicates is not None
    labels = replicate_labels(design, columns.data.columns)
    matrix = replicate_matrix(columns, labels)
    return describe(design.replicates, labels, matrix, Excerpt.of(matrix, weights))
