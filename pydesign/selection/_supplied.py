"""Replicate weights that come as columns, and checks that they are what they seem.

Sound replicates are whole weights that scatter about the main weight. Each check here is for a
slip that would leave every standard error wrong without any error being raised.
"""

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
_NUMBERED = re.compile(r"(.*?)(\d+)(\D*)", re.DOTALL)
_RESCALED = (
    "The replicate weights are {:.4g} times the main weight, on average, so every standard error "
    "of a total will be wrong. If they are factors, multiply each by the weight first. If the main "
    "weight was rescaled, do the same to every replicate."
)


def _family(label: Any) -> tuple[str, str] | None:
    """What stands either side of a label's last number. Number 0 is usually the main weight."""
    found = _NUMBERED.fullmatch(str(label))
    return (found[1], found[3]) if found and int(found[2]) else None


def _warn_of_left_out(design: SurveyDesign, labels: list[Any], available: Any) -> None:
    families, taken = {_family(label) for label in labels}, {*labels, *members(design.weights)}
    if len(families) > 1 or None in families:
        return
    if left_out := [c for c in available if c not in taken and _family(c) in families]:
        warn(
            f"The replicate columns match {some(labels, 3)}, but not {some(left_out)}, which are "
            "numbered in the same way. If those are replicates too, every standard error will be "
            r"wrong: end the pattern in \d+, or list them all. If not, rename or drop them."
        )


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
    _warn_of_left_out(design, labels, available)
    return labels


def replicate_matrix(columns: Columns, labels: list[Any]) -> Floats:
    sources = [columns.complete(label, signed=True) for label in labels]
    matrix = np.empty((len(columns), len(labels)))
    for top in range(0, len(matrix) * bool(labels), _ROWS_AT_ONCE):  # blocks stay in the cache
        span = slice(top, top + _ROWS_AT_ONCE)
        matrix[span] = np.array([source[span] for source in sources]).T
    return matrix


def _warn_of_sums(labels: Any, ratios: Floats) -> bool:
    """`ratios` are the replicates' sums over that of the main weight. Says whether it warned."""
    from scipy.special import stdtrit

    ratio, count = ratios.mean(), len(ratios)
    strays = [label for label, own in zip(labels, ratios, strict=True) if not 0.1 < own < 10]
    by_chance = stdtrit(count - 1, 1 - 1e-5) * ratios.std(ddof=1) / np.sqrt(count)
    if not 0.67 < ratio < 1.5 or abs(ratio - 1) > max(by_chance, 0.01):
        warn(_RESCALED.format(ratio))
    elif strays:
        warn(
            f"The replicate columns {some(strays)} add up to far from the weights' sum. Check "
            "that they are replicates."
        )
    else:
        return False
    return True


def _warn_of_row_means(matrix: Floats, weights: Floats) -> None:
    """Each row's replicates should average its weight. A few thousand rows are enough to tell."""
    rows = np.flatnonzero(weights > 0)
    rows = rows[:: max(1, len(rows) // _ROWS_AT_ONCE)]
    mean, weights = matrix[rows].mean(axis=1), weights[rows]
    if len(rows) < 4:
        return
    low, middle, high = np.quantile(mean / weights, [0.02, 0.5, 0.98])
    if abs(middle - 1) > max(5 * (high - low), 1e-4):
        warn(_RESCALED.format(middle))
    elif ((mean - weights) ** 2).mean() > max(4 * ((mean - 1) ** 2).mean(), 1e-4):
        warn(
            "The replicate weights are near 1 whatever the main weight is, so they look like "
            "factors. Multiply each by the weight first, or every standard error will be wrong."
        )


def _warn_of_copies(spec: Replicates, labels: list[Any], matrix: Floats, weights: Floats) -> None:
    """A copy of the main weight adds nothing to a variance, but it changes the default scale."""
    # A full set of balanced replicates may hold one that changes nothing.
    is_full_set = spec.method in ("brr", "sdr") and len(labels) % 4 == 0
    if spec.scale is not None or is_full_set:
        return
    alike = np.isclose(matrix[:_ROWS_AT_ONCE], weights[:_ROWS_AT_ONCE, None], 1e-6, 0).all(axis=0)
    copies = [k for k in np.flatnonzero(alike) if _is_copy(matrix[:, k], weights)]
    if copies:
        warn(
            f"The replicate columns {some([labels[k] for k in copies])} are copies of the main "
            "weight, and count in the default scale. If they are not replicates, leave them out. "
            "If they are, pass the survey's own scale."
        )


def _is_copy(replicate: Floats, weights: Floats) -> bool:
    spaced = slice(None, None, max(1, len(weights) // _ROWS_AT_ONCE))
    return all(np.allclose(replicate[r], weights[r], 1e-6, 0) for r in (spaced, slice(None)))


def _as_described(spec: Replicates, matrix: Floats) -> ReplicateWeights:
    count = matrix.shape[1]
    scale = np.array(
        default_scale(spec.method, count, spec.fay) if spec.scale is None else spec.scale
    )
    if scale.ndim and len(scale) != count:
        raise SurveyError(f"scale has {len(scale)} entries for {count} replicates. Give one each.")
    words = replicate_words(spec.method, spec.fay)
    return ReplicateWeights((Factor(matrix),), scale * np.ones(count), words, center=spec.center)


def describe(
    spec: Replicates, labels: Any, matrix: Floats, total_weight: float
) -> ReplicateWeights:
    """For rows that each sum up many of the data's, where only the sums can be checked."""
    replicates = _as_described(spec, matrix)
    _warn_of_sums(labels, matrix.sum(axis=0) / total_weight)
    return replicates


def read_replicates(columns: Columns, design: SurveyDesign, weights: Floats) -> ReplicateWeights:
    assert design.replicates is not None
    labels = replicate_labels(design, columns.data.columns)
    matrix = replicate_matrix(columns, labels)
    replicates = _as_described(design.replicates, matrix)
    if not _warn_of_sums(labels, matrix.sum(axis=0) / weights.sum()):
        _warn_of_row_means(matrix, weights)
    _warn_of_copies(design.replicates, labels, matrix, weights)
    return replicates
