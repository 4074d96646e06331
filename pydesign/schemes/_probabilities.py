"""Inclusion probabilities of one stratum, without a DataFrame."""

from __future__ import annotations

from typing import Any

import numpy as np

from pydesign._arrays import Floats, pair_blocks
from pydesign._errors import SurveyError, is_number, some, warn, whole
from pydesign.schemes._base import Scheme
from pydesign.schemes._catalogue import scheme_of
from pydesign.schemes._frame import FrameArrays, out_of_range

_MOST_UNITS = 10_000


def _prepare(size: Any, n: Any, scheme: Any) -> tuple[Scheme, FrameArrays]:
    chosen = scheme_of(scheme)
    try:
        sizes = np.asarray(size, dtype=float)
    except (TypeError, ValueError):
        raise SurveyError("size must be numbers, one for each unit, with none missing.") from None
    if sizes.ndim != 1 or not len(sizes):
        raise SurveyError(f"size must list one number for each unit; its shape is {sizes.shape}.")
    if len(bad := np.flatnonzero(~np.isfinite(sizes) | (sizes < 0))):
        raise SurveyError(
            f"size is negative, missing or infinite at positions {some(bad)}. Mend those values."
        )
    if len(bad := out_of_range(sizes)):
        raise SurveyError(f"size is too large or too small at positions {some(bad)}. Rescale it.")
    expected = not chosen.fixed_size and is_number(n) and n > 0
    frame = FrameArrays.single(sizes, n if expected else whole("n", n))
    drawable = int(chosen.drawable(frame)[0])
    if drawable < (1 if chosen.replaces else n):
        raise SurveyError(f"n = {n} is more than the {drawable} units that can be drawn. Lower n.")
    if drawable < len(sizes):
        warn(f"size is 0 at positions {some(np.flatnonzero(sizes == 0))}: they are never drawn.")
    chosen.check_first_stage(frame)
    chosen.check(frame)
    return chosen, frame


def inclusion_probabilities(size: Any, n: float, scheme: Any = "sampford") -> Floats:
    """Each unit's chance of being in the sample.

    Parameters
    ----------
    size : array_like
        The measure of size of every unit.
    n : int
        Units to draw; under ``"poisson"``, the expected number.
    scheme : str or object from pydesign.schemes, default "sampford"

    Returns
    -------
    ndarray
        1 for a unit that is taken with certainty.

    Examples
    --------
    >>> pds.inclusion_probabilities([10, 30, 100], 2)
    array([0.25, 0.75, 1.  ])
    """
    chosen, frame = _prepare(size, n, scheme)
    return np.array(chosen.inclusion(frame))


def joint_probabilities(size: Any, n: float, scheme: Any = "sampford", units: Any = None) -> Floats:
    """Each pair's chance of being in the sample together.

    Parameters
    ----------
    size, n, scheme
        As for `inclusion_probabilities`. The random-group schemes give their published series,
        and so does ``"hartley_rao"`` where the exact values would be slow.
    units : array_like of int, optional
        Positions of the units wanted, 10,000 at most. By default, all.

    Returns
    -------
    ndarray
        A symmetric matrix, with the inclusion probabilities on its diagonal.

    Examples
    --------
    >>> pds.joint_probabilities([1, 2, 3, 4], 2, units=[0, 3]).round(3)
    array([[0.2  , 0.119],
           [0.119, 0.8  ]])
    """
    chosen, frame = _prepare(size, n, scheme)
    count = len(frame.size)
    wanted = np.arange(count) if units is None else np.asarray(units)
    if not wanted.size:
        return np.zeros((0, 0))
    if (
        wanted.ndim != 1
        or wanted.dtype.kind not in "iu"
        or not 0 <= wanted.min() <= wanted.max() < count
    ):
        raise SurveyError(f"units must list positions from 0 to {count - 1}, as integers.")
    if len(wanted) > _MOST_UNITS:
        raise SurveyError(
            f"A matrix for {len(wanted):,} units would take {len(wanted) ** 2 * 8e-9:,.1f} GB. "
            f"Pass units= with at most {_MOST_UNITS:,} positions."
        )
    joint, matrix = chosen.joint(frame), np.empty((len(wanted), len(wanted)))
    for i, j in pair_blocks(np.zeros(len(wanted), dtype=int)):
        matrix[i[0]] = joint(wanted[i], wanted[j])[0]
    same, twin = np.nonzero(wanted[:, None] == wanted)
    matrix[same, twin] = chosen.inclusion(frame)[wanted[same]]
    return matrix
