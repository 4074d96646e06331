"""Reading replicate weights that come as columns, and refusing any that are not what they seem.

Every mistake here gives a standard error that looks right. The checks on the numbers rest on
two facts that hold whatever the method. With factor = replicate weight / weight, a row's factors
average about 1, and its Σ scale × (factor − 1)² is about 1 − π. Sound files have zeros, negative
weights, certainty units, rounding and the noise of reweighting, so each check allows for those.
"""

from __future__ import annotations

import re
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import compress
from typing import Any, NamedTuple

import numpy as np
from scipy.special import stdtrit

from pydesign._arrays import Array, Bools, Floats, divide, slices
from pydesign._errors import SurveyError, format_labels, plural
from pydesign._limits import CACHED_CELLS, TABLE_CELLS
from pydesign.columns._columns import Columns
from pydesign.design._replicates import Replicates, default_scale, replicate_words
from pydesign.design._survey import SurveyDesign
from pydesign.formula._references import members
from pydesign.variance._replicate_weights import ReplicateWeights, WeightFactor

_ROWS_EXAMINED = 4000
_GOLDEN = (5**0.5 - 1) / 2
_LARGE_FRACTION = (
    "If the changes are small because a large fraction of the first-stage units was sampled, pass "
    "the method's usual scale as scale=."
)
_NUMBERED = re.compile(r"(.*?)([0-9]{1,9})([^0-9]*)", re.DOTALL)
ReadApart = tuple[list[Any], Array]  # the replicates' labels, and their matrix in any dtype
Families = dict[tuple[str, str], dict[int, Hashable]]  # by the text around the number


# ----- reading the columns


def replicate_labels(design: SurveyDesign, available: Any) -> list[Any]:
    """The labels of the replicate columns, among those `available`."""
    assert design.replicates is not None
    wanted = design.replicates.columns
    if isinstance(wanted, str):
        labels = [label for label in available if re.fullmatch(wanted, str(label))]
    else:
        labels = list(members(wanted))
    if len(labels) < 2:
        raise SurveyError(
            f"The replicate columns {wanted!r} match {plural(len(labels), 'column')}, and at least "
            "2 are needed. A pattern must match the whole label; there are "
            f"{format_labels(available, 12)}."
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
    """The replicate columns as one matrix, rows × replicates. A large one keeps a narrow dtype."""
    is_large = len(columns) * len(labels) > TABLE_CELLS

    def source(label: Any) -> Array:
        values = columns.complete(label, signed=True)
        dtype = columns.series(label).dtype
        is_narrow = is_large and dtype in ("int16", "int32", "float32")
        return columns.series(label).to_numpy() if is_narrow else values

    sources = list(map(source, labels))
    dtype = np.result_type(*sources) if is_large else float
    matrix = np.empty((len(columns), len(labels)), dtype)
    height = max(1, CACHED_CELLS // max(len(labels), 1))
    for span in slices(len(matrix) if labels else 0, height):
        matrix[span] = np.array([source[span] for source in sources]).T
    return matrix


def describe(spec: Replicates, labels: Any, matrix: Floats, excerpt: Excerpt) -> ReplicateWeights:
    """The matrix as replicate weights with their scale, once its values have passed the checks."""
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


def read_replicates(
    columns: Columns, design: SurveyDesign, weights: Floats, apart: ReadApart | None = None
) -> ReplicateWeights:
    """The design's replicates, from the table's columns unless they were read `apart`."""
    assert design.replicates is not None
    if apart is None:
        labels = replicate_labels(design, columns.data.columns)
        apart = labels, replicate_matrix(columns, labels)
    labels, matrix = apart
    return describe(design.replicates, labels, matrix, Excerpt.of(matrix, weights))


# ----- checking their labels


def _refusal(problem: str) -> SurveyError:
    return SurveyError(f"{problem} To take the columns as they are, pass Replicates(check=False).")


def _families(labels: Iterable[Hashable]) -> Families:
    """The numbered labels, such as rep1 and rep2, grouped by the text around the number."""
    found: Families = {}
    for label in labels:
        if parts := _NUMBERED.fullmatch(str(label)):
            found.setdefault((parts[1], parts[3]), {})[int(parts[2])] = label
    return found


def _left_out(taken: Families, others: Families) -> list[Hashable]:
    """The other columns that carry on a family's numbers. Number 0 is often the weight itself."""
    left_out = []
    for stem, family in taken.items():
        rest = {number: label for number, label in others.get(stem, {}).items() if number > 0}
        low, high = min(family), max(family)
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


def check_labels(spec: Replicates, labels: Sequence[Hashable], others: Iterable[Hashable]) -> None:
    """Refuse a set of columns that seems incomplete or mixed. `others` are the unused columns."""
    if not (taken := _families(labels)):
        return
    sets = {re.sub("[0-9]+", "", "…".join(stem)) for stem, run in taken.items() if {1, 2} <= {*run}}
    if left_out := _left_out(taken, _families(others)):
        how = "pattern does not match" if isinstance(spec.columns, str) else "list leaves out"
        raise _refusal(
            f"The replicates' {how} the columns {format_labels(left_out)}, which are numbered like "
            f"the {len(labels)} that it takes. Standard errors need every replicate, so take those "
            "too. If they are something else, rename or drop them."
        )
    if len(sets) > 1:
        raise _refusal(
            f"The replicate columns are several numbered sets, {format_labels(sorted(sets))}. Take "
            "only the set that goes with the weights."
        )
    if spec.method != "bootstrap" and spec.scale is None and (gaps := _gaps(taken)):
        raise _refusal(
            f"The replicate columns' numbers skip {format_labels(gaps)}. Standard errors need "
            "every replicate: read those columns too, or pass scale= if there never were such."
        )


# ----- checking their values


class Excerpt(NamedTuple):
    """What the checks need of a table, or of a part: its sums, and some rows that have weight."""

    replicate_sums: Floats
    weight_sum: float
    replicates: Floats
    weights: Floats
    turn: Floats  # by row: the share of its part that was taken before it

    @classmethod
    def of(cls, matrix: Floats, weights: Floats) -> Excerpt:
        rows = np.flatnonzero(weights > 0)
        size, turn = len(rows), np.arange(min(len(rows), _ROWS_EXAMINED))
        # Steps of the golden ratio spread evenly however many are taken, and follow no cycle.
        place = turn * _GOLDEN % 1
        rows = rows[(place * size).astype(int) if size > len(turn) else place.argsort().argsort()]
        sums, some = matrix.sum(axis=0, dtype=float), matrix[rows].astype(float, copy=False)
        return cls(sums, weights.sum(), some, weights[rows], turn / size)

    @classmethod
    def merged(cls, parts: Sequence[Excerpt]) -> Excerpt:
        replicate_sums, weight_sums, *by_row = zip(*parts, strict=True)
        replicates, weights, turn = map(np.concatenate, by_row)
        kept = turn.argsort(kind="stable")[:_ROWS_EXAMINED]
        return cls(
            np.sum(replicate_sums, axis=0),
            sum(weight_sums),
            replicates[kept],
            weights[kept],
            turn[kept],
        )


def _quartiles(values: Floats, weights: Floats) -> Floats:
    order = values.argsort()
    below = weights[order].cumsum()
    return values[order[below.searchsorted(below[-1] * np.array([0.25, 0.5, 0.75]))]]


@dataclass(frozen=True, eq=False)
class _ValueChecks:
    """The checks of supplied replicates. Each returns the problem and its remedy, or None."""

    spec: Replicates
    labels: Sequence[Hashable]
    excerpt: Excerpt

    @property
    def count(self) -> int:
        return len(self.labels)

    @cached_property
    def factors(self) -> Floats:
        return self.excerpt.replicates / self.excerpt.weights[:, None]

    @cached_property
    def mean_factors(self) -> Floats:
        return self.factors.mean(axis=1)

    @cached_property
    def sums(self) -> Floats:
        """Each replicate's sum, over the weights' sum."""
        return self.excerpt.replicate_sums / self.excerpt.weight_sum

    @cached_property
    def rounding(self) -> float:
        """How far a weight may have moved, if the file has two decimals or fewer."""
        values = np.append(self.excerpt.weights, self.excerpt.replicates[:20])
        for unit in (1, 0.1, 0.01):
            if (np.abs(values / unit - np.rint(values / unit)) < 0.01).all():
                return unit / 2
        return 0.0

    @property
    def slack(self) -> float:
        """How far the mean factor may be from 1 by design, as in a paired jackknife."""
        return 1.5 / self.count if self.spec.method == "jackknife" and self.spec.scale else 0.001

    def off_centre(self, draws: float) -> Bools:
        """By row: whether its mean factor is further from 1 than so many draws explain."""
        error = self.factors.std(axis=1, ddof=1) / draws**0.5
        by_chance = (3 if self.spec.method == "bootstrap" else 2) * error
        allowed = self.slack + self.rounding / self.excerpt.weights + 0.02
        if steps := {"brr": 1, "sdr": 2}.get(self.spec.method):
            # Unless reweighted, these take two or three values, which leave nothing to chance.
            ordered = np.sort(self.factors, axis=1)
            as_made = (np.diff(ordered) > 1e-5).sum(axis=1) == steps
            by_chance[as_made & (np.abs(ordered[:, [0, -1]].mean(axis=1) - 1) > 2 * allowed)] = 0
        return np.abs(self.mean_factors - 1) > by_chance + allowed

    @cached_property
    def directions(self) -> float:
        """The effective rank of the changes, which is at most the number of replicates or units."""
        changes = (self.factors - self.mean_factors[:, None])[:500]
        products = changes @ changes.T
        return float(np.trace(products) ** 2 / (products**2).sum()) if products.any() else 1.0

    # ----- the first fact: factors average 1

    def are_factors(self) -> str | None:
        mean = self.excerpt.replicates.mean(axis=1)
        from_one = np.mean((mean - 1) ** 2)
        from_weights = np.mean((mean - self.excerpt.weights) ** 2)
        if from_one > 0.5 or from_weights <= 2 * from_one + 1e-4:
            return None
        if not self.off_centre(self.count).any():
            return None
        return (
            "The replicate columns average 1 in each row, whatever its weight, so they look like "
            "factors. Multiply each by the weight first, or every standard error will be wrong."
        )

    def have_strays(self) -> str | None:
        typical = np.median(self.sums)
        small, large = self.sums <= 0.1 * typical, self.sums >= 10 * max(typical, 1)
        if small.any():
            # A replicate that drops the heaviest units still gives the rest their weight or more.
            kept = np.abs(self.excerpt.replicates)
            small &= divide((kept * np.abs(self.factors)).sum(axis=0), kept.sum(axis=0)) < 0.3
            # In a part of a file, it may drop all of the few units that are left.
            dropped = self.factors[:, ~small] == 0
            if dropped.any() and dropped.mean() ** len(np.unique(dropped, axis=0)) > 1e-6:
                small &= self.sums != 0
        if not (strays := list(compress(self.labels, small | large))):
            return None
        return (
            f"The replicate columns {format_labels(strays)} add up to far from the weights' sum. "
            "Check that they are replicates."
        )

    def _shift_is_explained(self) -> bool:
        """Whether rounding, chance or reweighting can have moved the replicates' sums so far."""
        ratio, spread = self.sums.mean(), self.sums.std(ddof=1)
        rounding = self.rounding / self.excerpt.weights.mean()
        if spread < 1e-4 and self.count >= 8:  # all were made to meet one total
            return bool(abs(ratio - 1) <= min(max(rounding, 0.001), 0.45))
        low, middle, high = np.quantile(self.mean_factors, [0.05, 0.5, 0.95])
        shift = max(min(ratio, middle) - 1, 1 - max(ratio, middle))  # that sums and rows both show
        allowed = max(self.slack, rounding, spread / 4)
        if shift > allowed and (self.spec.method == "bootstrap" or high - low >= shift / 2):
            once_in_100_000 = stdtrit(self.count - 1, 1 - 5e-6) * spread / self.count**0.5
            bias_of_few_units = min(spread, 3 / self.directions)
            allowed = max(allowed, once_in_100_000, bias_of_few_units, 0.01)
        return bool(shift <= min(allowed, 0.45))

    def are_rescaled(self) -> str | None:
        if self._shift_is_explained():
            return None
        ratio = self.sums.mean()
        return (
            f"The replicate weights add up to {ratio:.4g} times the weights, so standard errors "
            "will be wrong. If the weights were rescaled, rescale the replicates alike. If the "
            "replicates are factors, multiply each by the weight first."
        )

    def hold_the_weights(self) -> str | None:
        alike = (np.abs(self.factors - 1) < 1e-6).all(axis=0) & (np.abs(self.sums - 1) < 1e-6)
        copies = list(compress(self.labels, alike))
        if len(copies) == self.count:
            return (
                "Every replicate column equals the weights, so every standard error will be 0. "
                "Check that these are the replicates."
            )
        method, several = self.spec.method, len(copies) > 1
        if self.spec.scale is not None:  # a copy only adds a deviation of 0
            harmless = several or self.spec.center == "estimate"
        elif method == "sdr":  # a full set may have one, from a Hadamard matrix's row of ones
            harmless = several or self.count % 4 == 0
        else:  # one of a numbered run may have dropped only nonrespondents, or rows not here
            runs = _families(self.labels).values()
            inner = {run[number] for run in runs for number in run if 0 < number < max(run)}
            harmless = method != "brr" and (several or inner.issuperset(copies))
        if harmless or not copies:
            return None
        return (
            f"The replicate column {format_labels(copies[:1])} is a copy of the weights. "
            "Counted as a replicate, it changes every standard error: leave it out."
        )

    def go_with_other_weights(self) -> str | None:
        is_bootstrap = self.spec.method == "bootstrap"
        share, most = self.off_centre(self.count).mean(), 1 / 10 if is_bootstrap else 1 / 5
        if share > most and self.directions < 25:  # a few units can be a large share of the rows
            most += 0.15
        if self.count < 8 or share <= most:
            return None
        # Reweighting a sample of few units biases its bootstrap, however long that is.
        if is_bootstrap and self.off_centre(2 * self.directions).mean() <= most:
            return None
        return (
            f"In {share:.0%} of the rows, the replicate weights average far from the row's own "
            "weight. Check that they belong to these weights and these rows. To change the "
            "weights, declare the original ones and use the weighting methods."
        )

    # ----- the second fact: under the right scale, squared changes add up to 1 − π

    @cached_property
    def squares(self) -> Floats:
        """By row: Σ scale × (factor − 1)², under the method's usual scale."""
        scale = default_scale(self.spec.method, self.count, self.spec.fay)
        return scale * ((self.factors - 1) ** 2).sum(axis=1)

    def _squares_outside(self, least: float, most: float) -> float | None:
        """The median of `squares`, if most are below least × (1 − π) or above `most`.

        A wrong scale moves every row alike, while reweighting and certainty units move only some.
        """
        varies = self.squares > 1e-9
        if not varies.any():
            return None
        squares, weights = self.squares[varies], self.excerpt.weights[varies]
        are_counts = weights.mean() > 1.01 and np.mean(weights < 0.8) < 0.1
        due = np.maximum(1 - 1 / weights, 1e-9) if are_counts else np.ones(len(weights))
        lower, median, _ = _quartiles(squares, weights)
        too_small = _quartiles(squares / due, weights * due)[2] < least
        return float(median) if too_small or (median > most and lower > 0.9 * most) else None

    def have_another_fay(self) -> str | None:
        """Half-samples multiply every weight by 1 ± (1 − fay), or less with a sampling fraction."""
        if self.spec.method != "brr":
            return None
        varied = self.squares >= _quartiles(self.squares, self.excerpt.weights)[1] / 2
        low, swing, high = np.quantile(np.abs(self.factors[varied] - 1), [0.25, 0.5, 0.75])
        is_even = high - low <= swing / 4  # they were hardly reweighted
        squares, fay = self._squares_outside(2 / 3, 1.44 if is_even else 2.5), self.spec.fay or 0
        if squares is None or not 0 < low <= swing < 1.05 or swing < (1 - fay) * squares**0.5 / 2:
            return None
        return (
            f"The replicates multiply the weights by about 1 ± {swing:.2f}, which suggests "
            f"fay={max(1 - swing, 0):.2f}, and not {fay:g}. Take fay from the survey's guide: "
            f"every standard error depends on it. {_LARGE_FRACTION}"
        )

    def are_stratified(self) -> str | None:
        """The default scale suits a jackknife that drops each unit of one stratum."""
        if self.spec.method != "jackknife" or self.count < 4:
            return None
        # With one stratum, each row is dropped once and otherwise rises by 1/(R − 1).
        dropped_once = ((self.factors == 0).sum(axis=1) == 1)[self.squares > 0.5]
        mostly_level = np.quantile(self.factors, 0.45) < 1 + 0.5 / self.count
        if not (dropped_once.sum() > 0.75 * len(dropped_once) and mostly_level):
            return None
        if self._squares_outside(0, 1.1) is None:
            return None
        return (
            "These replicates look like a stratified jackknife, for which the default scale makes "
            "standard errors too large. Pass scale=, with (n − 1)/n for each replicate of a "
            "stratum of n units."
        )

    def have_another_method(self) -> str | None:
        if (squares := self._squares_outside(0.4, 2.5)) is None:
            return None
        return (
            f"The replicates change the weights far {'more' if squares > 1 else 'less'} than "
            f"method={self.spec.method!r} implies, so standard errors would be about "
            f"{squares**0.5:.2g} times the right ones. Take the method, and any fay or scale=, "
            f"from the survey's guide.{'' if squares > 1 else ' ' + _LARGE_FRACTION}"
        )


def check_values(spec: Replicates, labels: Sequence[Hashable], excerpt: Excerpt) -> None:
    """Name the first thing that is amiss, since one mistake often trips several checks."""
    if not len(excerpt.weights):
        return
    values = _ValueChecks(spec, labels, excerpt)
    checks = [
        values.are_factors,
        values.have_strays,
        values.are_rescaled,
        values.hold_the_weights,
        values.go_with_other_weights,
    ]
    if spec.scale is None:
        checks += [values.have_another_fay, values.are_stratified, values.have_another_method]
    for check in checks:
        if problem := check():
            raise _refusal(problem)
