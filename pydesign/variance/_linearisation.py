"""Variances by linearisation: the sum of the forms of a history's draws.

Two variants change that sum: one floors each phase of a post-cluster sample at 0, and one deals
with lonely strata domain by domain.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pydesign._arrays import Floats, Ints, divide
from pydesign._coded_matrix import held_width
from pydesign._errors import warn
from pydesign._limits import TABLE_CELLS
from pydesign.schemes._forms import Form, scaled
from pydesign.variance._degrees import DesignDegrees
from pydesign.variance._draw_forms import DrawForm
from pydesign.variance._history import Drawn, SampleState
from pydesign.variance._influence import Grouping, Influence
from pydesign.variance._interface import Degrees, Linearisable, VarianceWords
from pydesign.variance._matrices import dense
from pydesign.variance._products import covariance_by_pairs
from pydesign.variance._stages import StageVariance

FormAndInput = tuple[DrawForm, Influence]

UNDERSTATED = (
    "Units drawn alone under their parents add nothing under lonely={!r}, so at these sampling "
    "fractions the standard errors are too small. Leave lonely out, and they get a conservative "
    "term."
)


def _with_plain_form(stage: StageVariance) -> StageVariance:
    rule = stage.rule
    return stage if rule.plain is None else replace(stage, rule=replace(rule, form=rule.plain.form))


def sum_of_variances(parts: Sequence[FormAndInput], size: int) -> Floats:
    return sum((form.variances(z) for form, z in parts), np.zeros(size))


def sum_of_covariances(parts: Sequence[FormAndInput], scale: Floats) -> Floats:
    total = np.zeros((len(scale), len(scale)))
    for form, z in parts:
        form.add_covariance(total, z)
    total += total.T
    total *= scale / 2
    total *= scale[:, None]
    return total


@dataclass(frozen=True, eq=False)
class Linearisation:
    now: SampleState
    plain_weights: Floats | None = None  # what a ratio-type estimator counts with

    def restated(self, restate: Callable[[StageVariance], StageVariance]) -> Linearisation:
        """The same history, with other formulas for its stages."""
        return Linearisation(replace(self.now, restate=restate), self.plain_weights)

    @cached_property
    def _counting(self) -> Linearisation:
        """For statistics that divide by a plain count, which only the plain forms can take."""
        return self.restated(_with_plain_form)

    def going_back(self, influence: Influence) -> Iterator[tuple[SampleState, list[FormAndInput]]]:
        """Each state from the last, with its event's forms and what they act on."""
        counts = any(block.is_plain_count for block in influence.columns)
        now = self._counting.now if counts else self.now
        z = influence.weighted(now.event.weights, self.plain_weights)
        for state in reversed(now.so_far):
            z, inputs = state.event.linearise(z)
            yield state, list(zip(state.forms, inputs, strict=False))

    def parts(self, influence: Influence) -> list[FormAndInput]:
        """Every form with what it acts on, the latest first."""
        if self._understates:
            warn(UNDERSTATED.format(self.now.lonely))
        return [part for _, parts in self.going_back(influence) for part in reversed(parts)]

    def variances(self, estimated: Linearisable) -> Floats:
        influence = estimated.influence()
        if not (batches := self._batches(influence, TABLE_CELLS)):
            return self._variances(influence)
        return np.concatenate([self._variances(influence.narrowed(some)) for some in batches])

    def covariance(self, estimated: Linearisable) -> Floats:
        influence = estimated.influence()
        if not (batches := self._batches(influence, 2 * TABLE_CELLS)):
            return self._covariance(influence)
        return covariance_by_pairs(lambda some: self._covariance(influence.narrowed(some)), batches)

    def _variances(self, influence: Influence) -> Floats:
        return sum_of_variances(self.parts(influence), influence.size)

    def _covariance(self, influence: Influence) -> Floats:
        return sum_of_covariances(self.parts(influence), influence.scale)

    def _batches(self, influence: Influence, cells: int) -> list[Ints]:
        """The statistics of a large regression, some at a time, since a form copies its table.

        The list is empty if there is no such regression.
        """
        large = [
            b
            for b in influence.columns
            if b.is_regression and len(b.values) * held_width(b.x) > cells
        ]
        if not large or not influence.size:
            return []
        units = max((form.cells.count for form, _ in self.now.all_forms), default=0)
        if units * max(block.width for block in large) <= cells:
            return []
        count = min(-(-units * influence.size // cells), influence.size)
        return np.array_split(np.arange(influence.size), count)

    @cached_property
    def _degrees(self) -> DesignDegrees:
        return DesignDegrees(self.now)

    def degrees(self, rows: Ints | None, domain: Ints | None, count: int) -> Degrees:
        return self._degrees(rows, domain, count)

    @cached_property
    def _understates(self) -> bool:
        return self.now.lonely in ("adjust", "remove") and any(
            drawn.terms.alone_matter for drawn in self.now.all_draws
        )

    def words(self) -> VarianceWords:
        named, numbers = [], Counter({"phase": 1})
        for terms, _, kind in self.now.all_draws:
            numbers[kind] += 1
            if terms.reach is None or terms.reach.any():
                name = kind if kind == "post-clusters" else f"{kind} {numbers[kind]}"
                named.append((name, terms, *terms.words()))
        text = ", ".join(
            f"{words} ({name})" if len(named) > 1 else words for name, _, words, _ in named
        )
        if self.now.lonely != "raise" and any(terms.lonely.any() for _, terms, _, _ in named):
            text += f", with lonely={self.now.lonely!r}"
        unbiased = all(each for *_, each in named) and all(
            event.keeps_variance_unbiased for event in self.now.history
        )
        caution = UNDERSTATED.format(self.now.lonely) if self._understates else ""
        return VarianceWords(text, unbiased, caution)


@dataclass(frozen=True, eq=False)
class FlooredLinearisation(Linearisation):
    """For post-clusters with variance="nonnegative": no phase's share may be below 0."""

    post_clusters: int = 1  # their place in the history

    def _by_phase(self, influence: Influence) -> list[list[FormAndInput]]:
        """The first phase's share, which includes its overlap with the second; then the rest."""
        by_event = [parts for _, parts in self.going_back(influence)][::-1]
        own, overlap = by_event[self.post_clusters]
        first = [part for parts in by_event[: self.post_clusters] for part in parts]
        later = [part for parts in by_event[self.post_clusters + 1 :] for part in parts]
        return [[*first, overlap], [own, *later]]

    def _variances(self, influence: Influence) -> Floats:
        first, second = (
            np.maximum(sum_of_variances(parts, influence.size), 0)
            for parts in self._by_phase(influence)
        )
        return first + second

    def covariance(self, estimated: Linearisable) -> Floats:
        """Never in batches, since the floor is on the eigenvalues of the whole matrix."""
        influence = estimated.influence()
        first, second = (
            _without_negative_eigenvalues(sum_of_covariances(parts, influence.scale))
            for parts in self._by_phase(influence)
        )
        return first + second

    def words(self) -> VarianceWords:
        formula, _, caution = super().words()
        return VarianceWords(f"{formula}, in the non-negative form", False, caution)


def _without_negative_eigenvalues(matrix: Floats) -> Floats:
    values, vectors = np.linalg.eigh(matrix)
    negative = vectors[:, values < 0]
    return matrix - (negative * values[values < 0]) @ negative.T


@dataclass(frozen=True, eq=False)
class LonelyDomains(Linearisation):
    """lonely="average" and "adjust" in a domain, where only the strata that it reaches count.

    R does the same. It makes the first stage's form differ from one statistic to the next, so the
    plain linearisation gives the rest of the variance, and the lonely strata's share is added.
    """

    @staticmethod
    def suits(plain: Linearisation) -> bool:
        """After weighting or a phase, a domain's influence reaches every stratum."""
        now = plain.now
        return (
            now.lonely in ("average", "adjust")
            and plain.plain_weights is None
            and all(event.keeps_variance_unbiased for event in now.history)
            and all(drawn.kind == "stage" for drawn in now.all_draws)
            and bool(now.all_draws[0].terms.lonely.any())
        )

    @property
    def _first(self) -> Drawn:
        return self.now.all_draws[0]

    @cached_property
    def _halves(self) -> tuple[Linearisation, Linearisation]:
        """The first stage without its lonely strata, and the later stages."""
        first, lonely = self._first.terms.stage, self._first.terms.lonely
        _ = self._first.terms.terms  # refuses, if there is no other stratum to go on
        kept = [scaled(term, (~lonely).astype(float)[first.stratum]) for term in first.form.terms]

        def having(**changes: object) -> Linearisation:
            def restate(stage: StageVariance) -> StageVariance:
                if stage is not first:
                    return stage
                # Marked as independent, the stage has no lonely strata left to deal with.
                rule = replace(stage.rule, independent=True, **changes)  # type: ignore[arg-type]
                return replace(stage, rule=rule)

            return self.restated(restate)

        nothing_below = np.zeros(len(first.stratum))
        return (
            having(form=lambda: Form(kept, ""), given_lower_share=nothing_below),
            having(form=lambda: Form([], "")),
        )

    def _lonely_share(self, influence: Influence) -> tuple[Floats, Floats]:
        """A factor on the other strata's variance, and rows whose cross-products add to it."""
        stage, lonely = self._first.terms.stage, self._first.terms.lonely
        units = Grouping(self._first.unit, len(stage.stratum))
        strata = Grouping(stage.stratum[units.codes], len(lonely))
        reached = (influence.pattern().unscaled_totals(strata) > 0).astype(float)
        if self.now.lonely == "average":
            every = reached.T @ np.ones(len(lonely))
            others = reached.T @ (1.0 * ~lonely)
            factor = np.where(every == 0, 1.0, divide(every, others, np.nan))
            return factor, np.zeros((0, len(factor)))
        z = influence.weighted(self.now.event.weights)
        table, jacobian = z.totals(units), z.unscaled_jacobian
        alone = np.flatnonzero(lonely[stage.stratum])
        draws = reached.T @ np.bincount(stage.stratum, stage.rule.hits, len(lonely))
        centre = divide(table.T @ np.ones(units.count) @ jacobian, draws)
        distance = (dense(table[alone] @ jacobian) - centre) * dense(reached[stage.stratum[alone]])
        correction = np.sqrt(1 - stage.rule.fraction[alone, None])
        return np.ones(len(centre)), distance * correction * z.scale

    def _variances(self, influence: Influence) -> Floats:
        (first, later), (factor, rows) = self._halves, self._lonely_share(influence)
        within = factor * first._variances(influence)
        return within + (rows**2).sum(axis=0) + later._variances(influence)

    def _covariance(self, influence: Influence) -> Floats:
        (first, later), (factor, rows) = self._halves, self._lonely_share(influence)
        within = first._covariance(influence) * np.sqrt(np.outer(factor, factor))
        return within + rows.T @ rows + later._covariance(influence)
