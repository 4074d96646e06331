"""The units of a sample that another design could have drawn, with their weights.

They are either those that the sample drew at one stage, or units that it observed whole, as rows
always are. A weight is conditional on the unit's *parent*, its unit in the stage above.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pydesign._arrays import Floats, Ints, divide, first_members, sums
from pydesign._errors import SurveyError
from pydesign.design._stage import Stage
from pydesign.efficiency._inputs import FirstStage
from pydesign.efficiency._pair_sums import StageForm, form_by_unit
from pydesign.sample._context import EstimationContext
from pydesign.sample._stages import SampledStage, Stages
from pydesign.variance._influence import Grouping, Influence
from pydesign.variance._matrices import dense
from pydesign.variance._stages import StageTerms, StageVariance
from pydesign.variance._steps import Step


@dataclass(frozen=True, eq=False)
class Units:
    """The sampled units that one stage of the other design draws."""

    of_row: Ints | None  # by row of the record; `count` for a row in none. None: the row itself
    weights: Floats
    parent: Ints
    parents: int
    forms: list[StageForm]
    carried: Floats | float  # the weight that each unit's values hold already
    level: int | None  # the sample's stage that drew them, from 0. None: they were observed whole
    unlimited: bool = False  # the weights do not say how large the population is

    @property
    def count(self) -> int:
        return len(self.weights)

    def scaled_to(self, population: float) -> Units:
        """The same units, with weights that add up to the size of their population."""
        scale = population / self.weights.sum()
        weights, carried = self.weights * scale, self.carried * scale
        return replace(self, weights=weights, carried=carried, unlimited=False)

    def to_rows(self, by_unit: np.ndarray) -> np.ndarray:
        return by_unit if self.of_row is None else np.append(by_unit, 0)[self.of_row]

    def from_rows(self, by_row: np.ndarray) -> np.ndarray:
        """Each unit's value, from values that are constant within it."""
        if self.of_row is None:
            return by_row
        return by_row[first_members(self.of_row, self.count + 1)[:-1]]

    def to_parents(self, by_unit: Floats) -> Floats:
        return sums(self.parent, by_unit, self.parents)

    @cached_property
    def rows(self) -> Floats:
        if self.of_row is None:
            return np.broadcast_to(1.0, self.count)
        return np.bincount(self.of_row, minlength=self.count)[: self.count].astype(float)

    @property
    def are_rows(self) -> bool:
        return self.of_row is None or bool(self.rows.max(initial=1) == 1)

    def totals(self, values: Influence) -> Floats:
        """t, with a row for each unit and a column for each estimate."""
        units = Grouping(self.of_row, self.count + (self.of_row is not None))
        table = dense(values.totals(units) @ values.full_jacobian)[: self.count]
        return table * np.reshape(divide(1.0, self.carried), (-1, 1))


def _plain(stage: StageVariance) -> StageVariance:
    return stage if stage.rule.plain is None else replace(stage, rule=stage.rule.plain)


@dataclass(frozen=True, eq=False)
class Levels:
    """A sample's nested stages, numbered from 0."""

    context: EstimationContext

    @cached_property
    def first(self) -> FirstStage:
        return FirstStage.of(self.context)

    @cached_property
    def _drawn(self) -> list[tuple[Stage, SampledStage]]:
        events = [event for event in self.context.history if isinstance(event, Stages)]
        return [pair for e in events for pair in zip(e.described, e.stages, strict=True)]

    def __len__(self) -> int:
        return len(self._drawn)

    def described(self, level: int) -> Stage:
        return self._drawn[level][0]

    def sampled(self, level: int) -> SampledStage:
        return self._drawn[level][1]

    def _part(self, level: int) -> StageTerms:
        return self.context.linearisation.now.all_draws[level].terms

    def unit_of_row(self, level: int) -> Ints | None:
        return self.context.linearisation.now.all_draws[level].unit

    def count(self, level: int) -> int:
        return 1 if level < 0 else len(self.sampled(level).draw.stratum)

    @property
    def rows(self) -> int:
        return len(self.context.weights)

    @property
    def ends_in_rows(self) -> bool:
        return self.count(len(self) - 1) == self.rows and not self.context.record.is_expanded

    @property
    def shows_stages(self) -> bool:
        """Whether the stages' own formulas give the weights of pairs."""
        record = self.context.record
        return not (record.has_supplied_replicates or record.phases)

    # ----- each stage, as if its parents had been certain

    def _above(self, level: int) -> Ints:
        """Each unit's parent."""
        if not level:
            return np.zeros(self.count(0), dtype=int)
        return self._part(level).stage.above

    def _carried(self, level: int) -> Floats:
        """Each unit's weight through all the stages down to it."""
        weights = self._part(level).stage.rule.weights
        return weights * self._carried(level - 1)[self._above(level)] if level else weights

    def _afresh(self, level: int, reach: Floats | None = None) -> StageTerms:
        part = self._part(level)
        if not level:
            return part
        return replace(part, reach=np.ones(self.count(level - 1)) if reach is None else reach)

    def drawn(self, level: int) -> Units:
        """The units of one stage, weighted as by Horvitz and Thompson."""
        part = self._afresh(level)
        if level:
            part = replace(part, stage=_plain(part.stage))
        weights, of_row = part.stage.rule.weights, self.unit_of_row(level)
        parent, parents = self._above(level), self.count(level - 1)
        forms = [StageForm(part.terms)]
        return Units(of_row, weights, parent, parents, forms, self._carried(level), level)

    def as_they_were_drawn(self, level: int, needer: str) -> Units:
        """The same; or with the given weights, if only those show the first stage's chances."""
        first, units = self.first, self.drawn(level)
        as_declared = first.draw.probs is not None or not first.is_equal or first.weights_fit
        if level or (as_declared and not first.is_blind):
            return units
        if not first.rows_are_units:
            raise self.lacks_probabilities(needer)
        weights = np.empty(first.count)
        weights[first.unit_of_row] = first.event.weights
        units = replace(units, weights=weights, carried=weights, unlimited=first.is_blind)
        known = first.draw.population
        return (
            units
            if known is None or 2 * weights.sum() > known.sum()
            else units.scaled_to(known.sum())
        )

    def lacks_probabilities(self, needer: str) -> SurveyError:
        return SurveyError(
            f"{needer} needs the clusters' own probabilities, which this sample's weights do not "
            "give. Give each stage its probs=, or give the first Stage a size and pass frame= to "
            "declare; or use against='unstratified'."
        )

    def whole(self, of_row: Ints | None, count: int, level: int, paired: bool = False) -> Units:
        """Units observed whole, for a stage that stands in for the sample's from `level` down.

        A first stage gets the forms that weight its pairs only if it is `paired`.
        """
        ones, parent = np.broadcast_to(1.0, count), np.zeros(count, dtype=int)
        units = Units(of_row, ones, parent, 1, [], 1.0, None)
        if not (level or (paired and self.shows_stages and not self.context.is_reweighted)):
            return self._with_final_weights(units)
        forms, weights, reach = [], units.weights, None
        for k in range(level, len(self)):
            part, unit = self._afresh(k, reach), self._unit_above(units, k)
            part = replace(part, stage=_plain(part.stage))
            reach = np.ones(self.count(k)) if part.reach is None else part.reach[part.stage.above]
            forms.append(StageForm(part.terms, unit, reach * (1 - part.stage.rule.lower_share)))
            weights = weights * part.stage.rule.weights[unit]
            reach = reach * part.stage.rule.lower_share
        if not level:
            return replace(self._with_final_weights(units), forms=forms)
        return replace(
            units,
            weights=weights,
            parent=self._unit_above(units, level - 1),
            parents=self.count(level - 1),
            forms=forms,
            carried=self._carried(len(self) - 1)[self._unit_above(units, len(self) - 1)],
        )

    def holds_whole(self, units: Units) -> bool:
        """Whether each unit lies in one unit of the last stage, and lost no row to nonresponse."""
        last = self.unit_of_row(len(self) - 1)
        if last is None or units.of_row is None:
            return False
        listed = units.of_row < units.count
        is_within = (units.to_rows(units.from_rows(last)) == last)[listed].all()
        return bool(is_within) and not np.isin(last[~listed], last[listed]).any()

    def _unit_above(self, units: Units, level: int) -> Ints:
        unit = self.unit_of_row(level)
        return units.from_rows(np.arange(self.rows) if unit is None else unit)

    def _with_final_weights(self, units: Units) -> Units:
        weights, scale = self.context.weights, self.context.population_scale
        if units.of_row is not None:
            weights = sums(units.of_row, weights, units.count + 1)[:-1] / units.rows
        unlimited = scale is None or scale * self.context.total_weight < 0.999 * self.rows_measured
        scale = 1.0 if unlimited or scale is None else scale
        weights = weights if scale == 1 else weights * scale
        return replace(units, weights=weights, carried=scale, unlimited=unlimited)

    @property
    def rows_measured(self) -> int:
        return self.context.weighted_rows

    def within(self, above: Units, of_row: Ints | None, count: int) -> Units:
        """Units that lie in others which were observed whole, and so had no chance to be missed."""
        units = Units(of_row, np.ones(count), np.zeros(0, dtype=int), above.count, [], 1.0, None)
        parent = units.from_rows(above.to_rows(np.arange(above.count)))
        carried = np.broadcast_to(above.carried, above.count)[parent]
        return replace(units, parent=parent, carried=carried)

    # ----- the later stages as they were

    def require_later(self, deepest: int) -> None:
        """Refuse to change the later stages, down to this one, if they do not show their error."""
        if not self.first.weights_fit or any(self.sampled(k).is_blind for k in range(len(self))):
            raise SurveyError(
                "Changing a later stage needs the probabilities of every stage, and this sample's "
                "weights do not follow from them. Give each stage its probs= or population=."
            )
        steps = [isinstance(event, Step) for event in self.context.history]
        if steps != sorted(steps):
            raise SurveyError(
                "A later stage cannot be changed in a sample that was weighted between its "
                "stages. Change the first stage only, or use svy.compare on a frame."
            )
        for level in range(1, min(deepest + 1, len(self))):
            part = self._afresh(level)
            part.stage.refuse(
                part.single_draw,
                f"The sample drew one unit in some strata of stage {level + 1}, which cannot show "
                "how their units differ",
                "Keep that stage as it was, or use svy.compare on a frame.",
            )

    def before_weighting(self, influence: Influence) -> Influence:
        """z by row, with the weighting steps undone as they are for the variance."""
        context = self.context
        z = influence.weighted(context.weights, context.linearisation.plain_weights)
        for event in reversed(context.history):
            if isinstance(event, Step):
                z = event.linearise(z).earlier
        return z

    def variances(self, z: Influence) -> list[Floats]:
        """For each stage, v_i: the variance of its units' estimated totals."""
        found = [np.zeros((self.count(len(self) - 1), z.size))]
        for level in range(len(self) - 1, 0, -1):
            part, units = self._afresh(level), self.drawn(level)
            rule = part.stage.rule
            w = rule.weights[:, None]
            own = w * units.totals(z)
            with part.stage.naming():
                shares, _ = form_by_unit(part.terms, rule.residuals(own) if rule.residuals else own)
            lower = rule.lower_share[:, None] * w * w * found[0]
            found.insert(0, units.to_parents(shares + lower))
        return found
