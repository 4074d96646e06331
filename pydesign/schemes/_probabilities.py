"""Inclusion probabilities of one stratum, without a DataFrame."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from pydesign._arrays import Floats, pair_blocks
from pydesign._errors import SurveyError, check_integer, format_labels, is_number, warn
from pydesign._limits import MOST_JOINT_UNITS
from pydesign.schemes._base import Scheme
from pydesign.schemes._catalogue import SCHEMES, scheme_of
from pydesign.schemes._frame import FrameArrays, out_of_range
from pydesign.schemes._options import SchemeOptions


def _prepare(size: ArrayLike, n: float, scheme: str | SchemeOptions) -> tuple[Scheme, FrameArrays]:
    chosen = scheme_of(scheme)
    try:
        sizes = np.asarray(size, dtype=float)
    except (TypeError, ValueError):
        raise SurveyError("size must be numbers, one for each unit, with none missing.") from None
    if sizes.ndim != 1 or not len(sizes):
        raise SurveyError(f"size must list one number for each unit; its shape is {sizes.shape}.")
    if len(bad := np.flatnonzero(~np.isfinite(sizes) | (sizes < 0))):
        raise SurveyError(
            f"size is negative, missing or infinite at positions {format_labels(bad)}. Mend those "
            "values."
        )
    if len(bad := out_of_range(sizes)):
        raise SurveyError(
            f"size is too large or too small at positions {format_labels(bad)}. Rescale it."
        )
    expected = not chosen.fixed_size and is_number(n) and n > 0
    frame = FrameArrays.single(sizes, n if expected else check_integer("n", n))
    drawable = int(chosen.drawable(frame)[0])
    if n > chosen.most_draws(np.array(drawable)):
        raise SurveyError(f"n = {n} is more than the {drawable} units that can be drawn. Lower n.")
    if drawable < len(sizes):
        warn(
            f"size is 0 at positions {format_labels(np.flatnonzero(sizes == 0))}: they are never "
            "drawn."
        )
    chosen.check_first_stage(frame)
    chosen.check(frame)
    return chosen, frame


def inclusion_probabilities(
    size: ArrayLike, n: float, scheme: str | SchemeOptions = "sampford"
) -> Floats:
    """Each unit's chance of being in the sample.

    Parameters
    ----------
    size : array_like
        The measure of size of every unit.
    n : int
        Units to draw; under ``"poisson"``, the expected number.
    scheme : str or object from pydesign.schemes, default "sampford"
        ``"pareto"`` and ``"sequential_poisson"`` give their targets, which they meet only nearly.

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


def joint_probabilities(
    size: ArrayLike,
    n: float,
    scheme: str | SchemeOptions = "sampford",
    units: ArrayLike | None = None,
) -> Floats:
    """Each pair's chance of being in the sample together.

    Parameters
    ----------
    size, n, scheme
        As for `inclusion_probabilities`. The random-group schemes give their published series,
        and so does ``"hartley_rao"`` where the exact values would be slow. A scheme with no
        formula for them, such as ``"pareto"``, is refused.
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
    if len(wanted) > MOST_JOINT_UNITS:
        raise SurveyError(
            f"A matrix for {len(wanted):,} units would take {len(wanted) ** 2 * 8e-9:,.1f} GB. "
            f"Pass units= with at most {MOST_JOINT_UNITS:,} positions."
        )
    joint = chosen.joint(frame)
    matrix = np.empty((len(wanted), len(wanted)))
    for i, j in pair_blocks(np.zeros(len(wanted), dtype=int)):
        matrix[i[0]] = joint(wanted[i], wanted[j])[0]
    same, twin = np.nonzero(wanted[:, None] == wanted)
    matrix[same, twin] = chosen.inclusion(frame)[wanted[same]]
    return matrix


def revised_sizes(size: ArrayLike, n: int, scheme: str) -> Floats:
    """The working probabilities on which a scheme draws, to bring π close to n times the share.

    Parameters
    ----------
    size : array_like
        The measure of size of every unit. None may be so large that it is certain to be drawn.
    n : int
        Units to draw.
    scheme : {"yates_grundy", "midzuno_revised", "ht_quadratic"}
        The first two reach π ∝ size exactly, and the third approximately.

    Returns
    -------
    ndarray
        Each unit's chance of being drawn first. They add up to 1.

    References
    ----------
    Yates and Grundy (1953); Horvitz and Thompson (1952); Rao (1961), equation (2.15).

    Examples
    --------
    >>> pds.revised_sizes([1, 2, 3, 4], 2, "yates_grundy").round(3)
    array([0.08 , 0.167, 0.27 , 0.482])
    """
    if not scheme_of(scheme).revises_sizes:
        revising = [name for name, other in SCHEMES.items() if other.revises_sizes]
        raise SurveyError(
            f"Scheme {scheme!r} has no revised sizes. Choose from {format_labels(revising)}."
        )
    chosen, frame = _prepare(size, n, scheme)
    split = chosen.split(frame)
    frame.refuse_units(
        split.certain,
        "Some units are certain to be drawn, and have no revised size",
        "Leave them out, and lower n by their number.",
    )
    return np.array(split.fill(chosen.revised_sizes(split.rest)))
