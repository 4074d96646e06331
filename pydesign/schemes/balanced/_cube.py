"""The cube method (Deville and Tillé 2004): samples that reproduce known totals X, or nearly.

The vector of probabilities moves along a direction that changes no balanced total, forwards or
back, until some unit reaches 0 or 1. The chances of the two ways keep its expectation, so every
π_i is exact. When no such direction is left, the last column is given up: that is the landing.

With q columns, any 2q undecided units have at least q directions among themselves. So the units
are cut into blocks of 2q, which all fly at once, and each round halves the undecided.

For the variance, regress z = y/π on a = (1, x/π) with weights 1 − π, for slopes β and residuals e.
With q regressors and n random units in a stratum,

    v = n/(n − q) Σ (1 − π_i) e_i²  +  (β'(X̂ − X))²

The first term is Deville and Tillé's (2005), and would be the variance if the balance were exact.
The second is our own, and allows for what the landing leaves unbalanced.
"""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace

import numpy as np
from numpy.random import Generator

from pydesign._arrays import Array, Bools, Floats, Ints, divide, runs, starts, sums
from pydesign._errors import plural, warn
from pydesign._limits import MOST_CUBE_COLUMNS, MOST_CUBE_WORK
from pydesign._progress import progress
from pydesign._types import Labels
from pydesign.schemes._approximate import UnknownJoint
from pydesign.schemes._base import Scheme
from pydesign.schemes._draws import shuffle
from pydesign.schemes._forms import CentredSquares, Form, Residuals, Term, between_draws
from pydesign.schemes._frame import Draw, FrameArrays, Picks, Refusal, Request, TotalsRequest
from pydesign.schemes._options import SchemeOptions, labels_of, set_fields

# ----- the flight and the landing

_CELLS = 2**17  # of the arrays that fly together; this fixes the sample that a seed draws
_DECIDED = 1e-11
_DEPENDENT = 1e-10


class Directions:
    """For each block, a random direction that meets all the constraints so far.

    Arrays have the blocks on their last axis. A constraint is a vector that the direction must be
    orthogonal to, and one that follows from the earlier ones costs no freedom.
    """

    def __init__(self, present: Bools, most: int, rng: Generator) -> None:
        self.direction = (rng.random(present.shape) - 0.5) * present
        self.freedom = present.sum(axis=0)
        self._basis = np.empty((most, *present.shape))
        self._used = 0

    def constrain(self, vector: Floats) -> None:
        length = np.einsum("ub,ub->b", vector, vector)
        basis = self._basis[: self._used]
        for _ in range(2):  # the second pass of Gram–Schmidt removes the rounding of the first
            vector = vector - np.einsum("kub,kb->ub", basis, np.einsum("kub,ub->kb", basis, vector))
        left = np.einsum("ub,ub->b", vector, vector)
        is_new = left > _DEPENDENT**2 * length
        vector *= divide(is_new, np.sqrt(left))
        self._basis[self._used] = vector
        self._used += 1
        self.direction -= vector * np.einsum("ub,ub->b", vector, self.direction)
        self.freedom -= is_new


def _fly(p: Floats, columns: Floats, rng: Generator) -> Floats:
    """Move blocks as far as they can go. p is units × blocks, and 0 where a block has no unit."""
    moving = p > 0
    width, blocks = len(p), np.arange(p.shape[1])
    directions = Directions(moving, len(columns) + width, rng)
    for column in columns:
        directions.constrain(column)
    for _ in range(width):
        moving &= directions.freedom > 0
        if not moving.any():
            break
        step = directions.direction * moving
        # How far each unit can go, forwards and back, before it reaches 0 or 1.
        speed = np.maximum(np.abs(step), 1e-200)
        ahead = np.where(step > 0, 1 - p, p)
        forwards = np.where(moving, ahead, 1.0) / speed
        backwards = np.where(moving, 1 - ahead, 1.0) / speed
        on, back = forwards.min(axis=0), backwards.min(axis=0)
        goes_on = rng.random(len(blocks)) * (on + back) < back
        p = np.clip(p + step * np.where(goes_on, on, -back), 0, 1)
        stopped = np.zeros(p.shape)
        stopped[np.where(goes_on, forwards, backwards).argmin(axis=0), blocks] = 1
        stopped *= moving
        moving &= stopped == 0
        if (directions.freedom <= 1).all():
            break
        directions.constrain(stopped)
    return p


def balanced_draw(rest: FrameArrays, pi: Floats, x: Floats, rng: Generator) -> Ints:
    """A sample of n units in each stratum, whose estimates of the totals of x are nearly exact."""
    # A column of ones comes first. It fixes n, and is never given up.
    columns = np.vstack([np.ones(len(pi)), x.T / pi])
    columns /= np.maximum(np.abs(columns).max(axis=1, keepdims=True), 1e-300)
    p, units = pi.copy(), shuffle(rest, rng)
    kept = np.full(len(rest.n), len(columns))  # how many columns each stratum still balances
    with progress("Drawing a balanced sample", total=1) as bar:
        while len(units):
            count = np.bincount(rest.stratum[units], minlength=len(kept))
            used = int(kept[count > 0].max())
            width = int(min(2 * used, count.max()))
            blocks = -(-count // width)
            table = np.full(blocks.sum() * width, -1)
            table[runs(starts(blocks) * width, count)] = units
            members, block_kept = table.reshape(-1, width).T, np.repeat(kept, blocks)
            at_once = max(64, _CELLS // width**2)
            for first in range(0, members.shape[1], at_once):
                some = np.ascontiguousarray(members[:, first : first + at_once])
                present = some >= 0
                balanced = np.arange(used)[:, None, None] < block_kept[first : first + at_once]
                moved = _fly(p[some] * present, columns[:used, some] * (present & balanced), rng)
                p[some[present]] = moved[present]
                # A pass decides about half of its units.
                flown = min(1, (first + at_once) / members.shape[1])
                bar.update(1 - len(units) * (1 - flown / 2) / len(pi) - bar.n)
            # A stratum that flew as one block has no direction left, and gives up a column.
            kept -= blocks == 1
            undecided = (p[units] > _DECIDED) & (p[units] < 1 - _DECIDED)
            units = units[undecided & (kept[rest.stratum[units]] > 0)]
    return np.flatnonzero(p > 0.5)


# ----- the scheme and its variance


@dataclass(frozen=True, repr=False)
class Cube(SchemeOptions):
    """Balanced sampling: the sample's estimates of some known totals are exact, or nearly.

    The variance is Deville and Tillé's approximation, plus a term of our own for the balance
    that could not be reached. That term rests on simulation. A sample that is declared without
    its frame gets Brewer's formula, which gives no credit for the balance.

    Parameters
    ----------
    balance : label or list of labels
        The columns whose totals to reproduce in each stratum, the most important first. A column
        of text or categories stands for its indicators, and ``"sum(col)"`` and ``"count()"``
        work as in `size`. The sample always has exactly n units.

    References
    ----------
    Deville and Tillé (2004, 2005).

    Examples
    --------
    >>> towns = pds.datasets.mu284()
    >>> stage = pds.Stage(scheme=pds.schemes.Cube(balance=["CS82", "SS82"]), n=50)
    >>> estimate = towns.svy.select(stage, rng=1).svy.total("SS82").estimate.iloc[0]
    >>> bool(abs(estimate / towns["SS82"].sum() - 1) < 0.02)
    True
    """

    balance: Labels = None

    def __post_init__(self) -> None:
        set_fields(self, balance=labels_of("balance", self.balance))

    def _scheme(self) -> Scheme:
        return CubeScheme(labels_of("balance", self.balance))


def _check_shape(units: int, columns: int) -> None:
    if columns > MOST_CUBE_COLUMNS or units * columns**2 > MOST_CUBE_WORK:
        raise Refusal(
            f"Scheme 'cube' is limited to {MOST_CUBE_COLUMNS} columns, and to units × columns² of "
            f"{MOST_CUBE_WORK:,}. Here balance makes {columns:,} columns for {units:,} units",
            "Balance on fewer, or use the labels as strata. A column of text counts once for each "
            "label, so convert it if it holds numbers.",
        )


def _deville_tille(draw: Draw, covariates: Floats, pi: Floats) -> Form:
    """The variance of the residuals from the balancing variables, and a term for the landing."""
    expanded = covariates / pi[:, None]
    gaps = np.zeros((len(draw.n), 1 + expanded.shape[1]))  # X̂ − X; that of the count is 0
    if draw.covariate_totals is not None:
        gaps[:, 1:] = draw.sums(expanded) - draw.covariate_totals
    units = np.flatnonzero(pi < 1)
    stratum, weights = draw.stratum[units], 1 - pi[units]
    regressors = np.column_stack([np.ones(len(units)), expanded[units]])
    basis, gaps = _orthonormal(stratum, weights, regressors, gaps)
    n = np.bincount(stratum, minlength=len(draw.n))
    # Each column of the basis has a weighted length of 1 or 0, so this counts them.
    q = np.round(sums(stratum, weights * (basis**2).sum(axis=1), len(n)))
    fits = n > q

    scale = divide(n * fits, n - q)[stratum]
    terms: list[Term] = [Residuals(stratum, weights, basis, scale, units)]
    words = "Deville and Tillé's approximation"
    if draw.covariate_totals is not None:
        # β'(X̂ − X) is Σ b z. Each of the n units carries an equal part of its square.
        b = weights * np.einsum("uk,uk->u", basis, gaps[stratum])
        terms.append(CentredSquares(stratum, divide(fits, n)[stratum], b, own=0, units=units))
        words += " with a term for the landing"
    elif fits.any():
        warn(
            "Without the frame, variance='deville_tille' leaves out the balance that could not be "
            "reached, and may be far too small. Pass frame= to declare, or variance='brewer'."
        )
        words += " without a term for the landing"
    if (too_few := ~fits & (n > 1)).any():
        warn(
            f"In {plural(too_few.sum(), 'stratum', 'strata')}, scheme 'cube' has no more "
            "random draws than totals to balance, so the variance there is Brewer's "
            "approximation, which ignores the balance. Raise n, or balance on fewer columns."
        )
        terms.append(between_draws(draw.stratum, np.where(too_few[draw.stratum], pi, 1.0)))
        words += ", and Brewer's where n is too small"
    return Form(terms, words, False, "deville_tille")


def _orthonormal(
    stratum: Ints, weights: Floats, regressors: Floats, gaps: Floats
) -> tuple[Floats, Floats]:
    """A basis of the regressors in each stratum, by Gram–Schmidt, and `gaps` in that basis.

    `gaps` has a row for each stratum. A regressor that depends on the earlier ones becomes 0.
    """
    count = len(gaps)
    basis, gaps = np.array(regressors, order="F"), gaps.copy()
    for k in range(basis.shape[1]):
        column, earlier = basis[:, k], basis[:, :k]
        length = np.sqrt(sums(stratum, weights * column**2, count))
        for _ in range(2 if k else 0):  # the second pass removes the rounding of the first
            slopes = sums(stratum, (weights * column)[:, None] * earlier, count)
            column -= np.einsum("uk,uk->u", earlier, slopes[stratum])
            gaps[:, k] -= np.einsum("hk,hk->h", gaps[:, :k], slopes)
        left = np.sqrt(sums(stratum, weights * column**2, count))
        scale = divide(left > _DEPENDENT * length, left)
        column *= scale[stratum]
        gaps[:, k] *= scale
    return basis, gaps


@dataclass(frozen=True)
class CubeScheme(UnknownJoint):
    balance: tuple[Hashable, ...] = ()

    name = "cube"
    words = "the cube method"
    usage = "Cube(balance=[...])"
    variances = ("deville_tille", "brewer", "wr")
    draw_cost = 10

    def requests(self) -> tuple[Request, ...]:
        return (TotalsRequest("balance", self.balance, _check_shape),)

    def details(self) -> list[str]:
        return [f"balanced on {', '.join(map(str, self.balance))}"]

    def _draw(self, rest: FrameArrays, rng: Generator) -> Picks:
        return Picks(balanced_draw(rest, self._inclusion(rest), rest.by_unit["balance"], rng))

    def keep_columns(
        self, draw: Draw, sampled: Mapping[str, Array], frame: FrameArrays | None
    ) -> Draw:
        draw = replace(draw, covariates=sampled.get("balance"))
        if frame is None:
            return draw
        x = frame.by_unit["balance"]
        drawable = x if frame.size.all() else x * (frame.size > 0)[:, None]
        return replace(draw, covariate_totals=frame.sums(drawable))

    def _default_variance(self, draw: Draw) -> str:
        """Without the frame the landing is unknown, and it can be the whole of the error."""
        return "brewer" if draw.covariate_totals is None else "deville_tille"

    def _form(self, draw: Draw, pi: Floats, variance: str | None) -> Form:
        if (variance or self._default_variance(draw)) == "brewer":
            return super()._form(draw, pi, "brewer")
        if draw.covariates is None:
            raise Refusal(
                "The variance 'deville_tille' needs the sampled units' values of balance",
                "Pass frame= to declare, or variance='brewer', which ignores the balance.",
            )
        return _deville_tille(draw, draw.covariates, pi)
