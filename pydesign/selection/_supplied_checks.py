"""Warnings for supplied replicates that are not what they seem.

Each of these mistakes gives a standard error that looks right. The checks on the numbers rest on
one fact: whatever the method, a row's replicate weights average about its own weight. Sound files
have zeros, negative weights, rounding and random noise, so each check allows for those.
"""

from __future__ import annotations

import re
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pydesign._arrays import Floats
from pydesign._errors import some, warn
from pydesign.design._replicates import Replicates

_ROWS_EXAMINED = 4000
_NUMBERED = re.compile(r"(.*?)([0-9]{1,9})([^0-9]*)", re.DOTALL)
Families = dict[tuple[str, str], dict[int, Hashable]]  # by the text around the number


# ----- the columns' labels


def _families(labels: Iterable[Hashable]) -> Families:
    found: Families = {}
    for label in labels:
        if parts := _NUMBERED.fullmatch(str(label)):
            found.setdefault((parts[1], parts[3]), {})[int(parts[2])] = label
    return found


def _left_out(taken: Families, others: Families) -> list[Hashable]:
    """The other columns that carry on a family's numbers. Number 0 is often the weight itself."""
    left_out = []
    for stem, members in taken.items():
        rest = {number: label for number, label in others.get(stem, {}).items() if number > 0}
        low, high = min(members), max(members)
        while low - 1 in rest:
            low -= 1
        while high + 1 in rest:
            high += 1
        left_out += [rest[number] for number in sorted(rest) if low <= number <= high]
    return left_out


def _gaps(taken: Families) -> list[int]:
    """The few numbers that one long run lacks. Many would be a code, such as stratum and unit."""
    (members, *others) = taken.values()
    run = range(min(members), max(members) + 1)
    if others or run.start > 1 or len(members) < 0.85 * len(run):
        return []
    return [number for number in run if number not in members]


def warn_of_labels(
    spec: Replicates, labels: Sequence[Hashable], others: Iterable[Hashable]
) -> None:
    """`others` are the table's columns but for the replicates and the weights."""
    if not (taken := _families(labels)):
        return
    sets = {re.sub("[0-9]+", "", "…".join(stem)) for stem, run in taken.items() if {1, 2} <= {*run}}
    if left_out := _left_out(taken, _families(others)):
        how = "pattern does not match" if isinstance(spec.columns, str) else "list leaves out"
        warn(
            f"The replicates' {how} the columns {some(left_out)}, which are numbered like the "
            f"{len(labels)} that it takes. Standard errors need every replicate, so take those "
            "too. If they are something else, rename or drop them."
        )
    elif len(sets) > 1:
        warn(
            f"The replicate columns are several numbered sets, {some(sorted(sets))}. Take only "
            "the set that goes with the weights."
        )
    elif spec.method != "bootstrap" and spec.scale is None and (gaps := _gaps(taken)):
        warn(
            f"The replicate columns' numbers skip {some(gaps)}. Standard errors need every "
            "replicate: read those columns too, or pass scale= if there never were such."
        )


# ----- their values


@dataclass(frozen=True, eq=False)
class _Supplied:
    """Each check gives its warning, or None."""

    spec: Replicates
    labels: Sequence[Hashable]
    matrix: Floats
    weights: Floats
    are_rows: bool = True  # or else, one row of sums

    @property
    def count(self) -> int:
        return len(self.labels)

    @cached_property
    def _examined(self) -> tuple[Floats, Floats]:
        """Some rows with weight, evenly spaced: their replicate weights and their own."""
        rows = np.flatnonzero(self.weights > 0)
        rows = rows[:: max(1, len(rows) // _ROWS_EXAMINED)]
        return self.matrix[rows], self.weights[rows]

    @cached_property
    def factors(self) -> Floats:
        replicates, weights = self._examined
        return replicates / weights[:, None]

    @cached_property
    def sums(self) -> Floats:
        """Each replicate's sum, over the weights' sum."""
        return self.matrix.sum(axis=0) / self.weights.sum()

    def error_of_mean(self, values: Floats) -> Floats:
        """The standard error of a mean over the replicates, were they drawn at random."""
        return values.std(axis=-1, ddof=1) / self.count**0.5

    @cached_property
    def share_off_centre(self) -> float:
        """Of the rows: those whose replicates average further from their weight than is usual."""
        weights = self._examined[1]
        rounding = 0.5 / weights if (weights == weights.round()).all() else 0
        by_chance = (3 if self.spec.method == "bootstrap" else 2) * self.error_of_mean(self.factors)
        allowed = by_chance + self.slack + rounding + 0.02
        return float(np.mean(np.abs(self.factors.mean(axis=1) - 1) > allowed))

    @property
    def slack(self) -> float:
        """How far it may stray by design: a paired jackknife drops only one unit of each pair."""
        paired = self.spec.method == "jackknife" and self.spec.scale is not None
        return 1.5 / self.count if paired else 0.001

    def are_factors(self) -> str | None:
        replicates, weights = self._examined
        mean = replicates.mean(axis=1)
        from_one = np.mean((mean - 1) ** 2)
        from_weights = np.mean((mean - weights) ** 2)
        if from_one > 0.5 or from_weights <= 2 * from_one + 1e-4 or not self.share_off_centre:
            return None
        return (
            "The replicate columns average 1 in each row, whatever its weight, so they look like "
            "factors. Multiply each by the weight first, or every standard error will be wrong."
        )

    def have_strays(self) -> str | None:
        typical = np.median(self.sums)
        stray = (self.sums <= 0.1 * typical) | (self.sums >= 10 * typical)
        # In a part of a file, a replicate may drop all the units that are left.
        if self.are_rows and len(self.weights) < self.count:
            stray &= self.sums != 0
        if not stray.any():
            return None
        strays = [label for label, is_stray in zip(self.labels, stray, strict=True) if is_stray]
        return (
            f"The replicate columns {some(strays)} add up to far from the weights' sum. Check "
            "that they are replicates."
        )

    def have_another_scale(self) -> str | None:
        from scipy.special import stdtrit

        ratio = self.sums.mean()
        low, middle, high = np.quantile(self.factors.mean(axis=1), [0.05, 0.5, 0.95])
        shift = max(min(ratio, middle) - 1, 1 - max(ratio, middle))  # that sums and rows both show
        if self.are_rows and self.spec.method != "bootstrap" and high - low < shift / 2:
            by_chance = 0.0  # it is the same in every row
        else:
            once_in_10_000 = stdtrit(self.count - 1, 1 - 5e-5)
            by_chance = max(float(once_in_10_000 * self.error_of_mean(self.sums)), 0.01)
        if 0.5 < ratio < 2 and shift <= max(by_chance, self.slack):
            return None
        return (
            f"The replicate weights add up to {ratio:.4g} times the weights, so standard errors "
            "will be wrong. If the weights were rescaled, rescale the replicates alike. If the "
            "replicates are factors, multiply each by the weight first."
        )

    def hold_the_weights(self) -> str | None:
        alike = np.flatnonzero((np.abs(self.factors - 1) < 1e-6).all(axis=0)).tolist()
        copies = [k for k in alike if np.allclose(self.matrix[:, k], self.weights, 1e-6, 0)]
        if len(copies) == self.count:
            return (
                "Every replicate column equals the weights, so every standard error will be 0. "
                "Check that these are the replicates."
            )
        # With its own scale, a copy only adds a deviation of 0. And a full set of successive
        # differences may have one, from a Hadamard matrix's row of ones.
        harmless = self.spec.scale is not None and (
            self.spec.center == "estimate" or len(copies) > 1
        )
        if len(copies) != 1 or harmless or (self.spec.method == "sdr" and self.count % 4 == 0):
            return None
        return (
            f"The replicate column {some([self.labels[copies[0]]])} is a copy of the weights. "
            "Counted as a replicate, it changes every standard error: leave it out."
        )

    def go_with_other_weights(self) -> str | None:
        if self.count < 8 or (share := self.share_off_centre) <= 1 / 3:
            return None
        return (
            f"In {share:.0%} of the rows, the replicate weights average far from the row's own "
            "weight. Check that they belong to these weights and these rows. To change the "
            "weights, declare the original ones and use the weighting methods."
        )

    def have_another_fay(self) -> str | None:
        """Half-samples multiply every weight by 1 ± (1 − fay), or less with a sampling fraction."""
        if self.spec.method != "brr" or self.spec.scale is not None:
            return None
        low, swing, high = np.quantile(np.abs(self.factors - 1), [0.25, 0.5, 0.75])
        weight, due = np.median(self._examined[1]), 1 - (self.spec.fay or 0)
        least = 0.8 * due * (np.sqrt(1 - 1 / weight) if weight > 1 else 1)
        if high - low > swing / 4 or least <= swing <= 1.2 * due or not 0 < swing < 1.05:
            return None
        return (
            f"The replicates multiply the weights by about 1 ± {swing:.2f}, which suggests "
            f"fay={max(1 - swing, 0):.2f}, and not {self.spec.fay or 0:g}. Take fay from the "
            "survey's guide, or pass scale=: every standard error depends on it."
        )

    def are_stratified(self) -> str | None:
        """The default scale suits a jackknife that drops each unit of one stratum."""
        if self.spec.method != "jackknife" or self.spec.scale is not None or self.count < 6:
            return None
        change = self.factors - 1
        untouched = np.mean(np.abs(change) < 0.25 / self.count) > 0.5
        # Under the right scale, a row's squared changes add up to about 1.
        squares = np.median((change**2).sum(axis=1)) * (self.count - 1) / self.count
        if not untouched or squares < 1.2:
            return None
        return (
            "These replicates look like a stratified jackknife, for which the default scale makes "
            "standard errors too large. Pass scale=, with (n − 1)/n for each replicate of a "
            "stratum of n units."
        )


def warn_of_values(
    spec: Replicates, labels: Sequence[Hashable], matrix: Floats, weights: Floats | float
) -> None:
    """Warn of the first thing that is amiss, since one mistake often trips several checks.

    Given only the weights' sum, it checks only the replicates' sums.
    """
    if not np.sum(weights) > 0:
        return
    if isinstance(weights, np.ndarray):
        supplied = _Supplied(spec, labels, matrix, weights)
        checks = [
            supplied.are_factors,
            supplied.have_strays,
            supplied.have_another_scale,
            supplied.hold_the_weights,
            supplied.go_with_other_weights,
            supplied.have_another_fay,
            supplied.are_stratified,
        ]
    else:
        sums = _Supplied(spec, labels, matrix.sum(axis=0)[None], np.array([weights]), False)
        checks = [sums.have_strays, sums.have_another_scale]
    if (message := next(filter(None, (check() for check in checks)), None)) is not None:
        warn(message)
