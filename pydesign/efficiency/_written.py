"""A design that the user wrote, laid over the sample stage by stage.

Each of its stages must draw the units that the sample drew next, or units that it observed whole.
Their strata, sizes and n come from the first of these that knows them: what the sample kept of its
own stage, the frame, or the sample's columns and weights.
"""

from __future__ import annotations

from collections.abc import Collection, Hashable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pydesign._arrays import Floats, Ints, divide, sums
from pydesign._errors import SurveyError, format_labels
from pydesign.columns._columns import Columns, name_of
from pydesign.design._stage import ALL, Stage, size_parts
from pydesign.design._survey import SurveyDesign
from pydesign.efficiency._designs import OtherDesign
from pydesign.efficiency._inputs import is_arranged
from pydesign.efficiency._levels import Levels, Units
from pydesign.efficiency._other_stage import SLOPES, OtherStage
from pydesign.efficiency._reading import Reader, Strata, draws_by_unit, own_strata, strata_in
from pydesign.formula._references import members
from pydesign.sample._stages import explain
from pydesign.schemes._base import Scheme
from pydesign.schemes._catalogue import suitable_estimator
from pydesign.schemes._frame import Draw, FrameArrays, Refusal
from pydesign.schemes._options import ByStratum
from pydesign.selection.stages._codes import (
    StageCodes,
    read_n,
    read_shares,
    read_sizes,
    read_stage_codes,
)
from pydesign.selection.stages._frames import read_stage_frames
from pydesign.values._keys import find_tuples

_COMPARE = "Use svy.compare on a frame that has the variable."


def _names(*references: object) -> str:
    return format_labels([name_of(column) for each in references for column in members(each)])


def _scheme(stage: Stage) -> Scheme:
    return stage._scheme(counted=True)


def _uses_size(stage: Stage) -> bool:
    return stage.size is not None and (stage.estimator in SLOPES or not _scheme(stage).equal)


def draws_same_units(stage: Stage, levels: Levels, level: int) -> bool:
    """Whether the stage names the units that the sample drew at this level."""
    if level >= len(levels) or not levels.shows_stages:
        return False
    if stage.ids is None:
        return level + 1 == len(levels) and levels.ends_in_rows
    own = set(members(levels.described(level).ids))
    return bool(own) and own <= set(members(stage.ids))


def rows_on_frame(design: SurveyDesign, frame: Columns) -> float | None:
    """The expected number of rows, if the frame alone can say."""
    try:
        stages = read_stage_frames(frame, design._nested, planning=False)
        chances = [s.scheme.inclusion(s.frame)[s.codes.unit] for s in stages]
    except SurveyError:
        return None
    return float(np.prod(chances, axis=0).sum())


@dataclass(frozen=True, eq=False)
class WrittenDesign:
    """A design, and the sample that it is to be laid over."""

    design: SurveyDesign
    reader: Reader
    first_estimator: str  # the sample's own, which `reader` may have had to put aside
    combined: bool
    estimated: Collection[Hashable]  # the columns that the estimates are of

    @property
    def levels(self) -> Levels:
        return self.reader.levels

    def laid_over(self) -> OtherDesign:
        design, levels = self.design, self.levels
        if design._post is not None:
            raise SurveyError(
                "A sample cannot show what post-clusters would have given. Use svy.compare on a "
                "frame that has the variable."
            )
        if design.weights is not None or design.replicates is not None:
            raise SurveyError(
                "weights= and replicates= describe a sample that was drawn already. Give the other "
                "design its stages alone."
            )
        stages: list[OtherStage | None] = []
        units = None
        for depth in range(len(design._nested)):
            step = _WrittenStage(self, depth, units)
            units = step.units
            stages.append(None if step.is_spelt_as_own else step.laid_over())
        assert units is not None
        keeps_rest = units.level == len(levels) - 1
        while keeps_rest and stages and stages[-1] is None:
            stages.pop()
        other = OtherDesign(levels, stages, keeps_rest)
        if other.changes_later and other.keeps_first_units:
            levels.require_later(len(stages) - 1 if keeps_rest else len(levels))
        return other


@dataclass(frozen=True, eq=False)
class _WrittenStage:
    """One stage of such a design, under the units of the stage `above`."""

    whole: WrittenDesign
    depth: int
    above: Units | None

    @property
    def stage(self) -> Stage:
        return self.whole.design._nested[self.depth]

    @property
    def levels(self) -> Levels:
        return self.whole.levels

    @property
    def reader(self) -> Reader:
        return self.whole.reader

    @property
    def _is_inside_whole(self) -> bool:
        """Whether its parents were observed whole, so that the sample lists all of their units."""
        above = self.above
        return above is not None and (above.level is None or self.depth >= len(self.levels))

    def _codes(self, columns: Columns, grouped: bool) -> StageCodes:
        return read_stage_codes(columns, self.whole.design._nested[: self.depth + 1], grouped)[-1]

    @cached_property
    def _table_codes(self) -> StageCodes:
        return self._codes(self.reader.table, grouped=self._is_inside_whole)

    @cached_property
    def _frame_codes(self) -> StageCodes:
        assert self.reader.frame is not None
        return self._codes(self.reader.frame, grouped=True)

    @cached_property
    def _in_frame(self) -> tuple[Ints, StageCodes]:
        """As `Reader.in_frame`, for this stage's units."""
        if self._names_own_units:
            return self.reader.in_frame(self.depth)
        return self.reader.in_frame(len(self.levels) - 1, [self.stage])

    # ----- its units

    @cached_property
    def _names_own_units(self) -> bool:
        return not self._is_inside_whole and draws_same_units(self.stage, self.levels, self.depth)

    @cached_property
    def units(self) -> Units:
        levels, depth = self.levels, self.depth
        if self._names_own_units:
            return levels.drawn(depth)
        of_row, count = self._whole_units()
        if self.above is not None and self._is_inside_whole:
            return levels.within(self.above, of_row, count)
        is_paired = self.reader.frame is not None and _uses_size(self.stage)
        units = levels.whole(of_row, count, depth, is_paired)
        if self.stage.ids is not None and not self._were_seen_whole(units):
            raise SurveyError(
                f"The sample neither drew the units of {_names(self.stage.ids)} at that point nor "
                f"observed them whole, so it cannot show how they differ. {_COMPARE} If each is "
                "one row, leave ids out or pass frame=."
            )
        if count < levels.rows_measured and (units.unlimited or not levels.first.weights_fit):
            raise levels.lacks_probabilities("A design of clusters")
        # Under another name, they may be the units that the sample drew after all.
        is_last = levels.shows_stages and depth + 1 == len(levels)
        return levels.drawn(depth) if is_last and count == levels.count(depth) else units

    def _whole_units(self) -> tuple[Ints | None, int]:
        """Each row's unit, and the number of units."""
        reader, stage = self.reader, self.stage
        if stage.ids is None:
            if not (self.depth or self._reads_columns) or reader.lists_every_row:
                return None, self.levels.rows
            unit = np.arange(len(reader.table))
        elif reader.frame is None:
            unit = self._table_codes.unit
        else:
            unit = np.unique(self._frame_codes.unit[self._in_frame[0]], return_inverse=True)[1]
        reader.require_whole()
        count = int(unit.max()) + 1
        return reader.to_record(unit, count), count

    def _were_seen_whole(self, units: Units) -> bool:
        levels, reader = self.levels, self.reader
        last, are_rows = len(levels) - 1, units.are_rows
        if not (are_rows or levels.shows_stages):
            return False
        if not are_rows and not levels.holds_whole(units):
            return False
        if reader.frame is not None:
            unit = self._frame_codes.unit
            listed = np.bincount(unit)[unit[self._in_frame[0][reader.table_rows(units)]]]
            return bool((listed == units.rows).all())
        own = set(members(levels.described(last).ids))
        return not are_rows or (bool(own) and own <= set(members(self.stage.ids)))

    def _require_same_units(self, in_frame: bool) -> None:
        """Refuse strata or ids that cut the sample's units, or that join some."""
        stage, own = self.stage, self.levels.described(self.depth)
        if stage.ids is None or (self._has_own_strata and members(stage.ids) == members(own.ids)):
            return
        if in_frame:
            rows, codes = self._in_frame
            ours, theirs = codes.unit, self._frame_codes.unit
        else:
            ours, theirs = self.reader.unit_of_row(self.units), self._table_codes.unit
            rows = np.arange(len(ours))
        spare = np.bincount(theirs)[theirs[rows]] - np.bincount(ours)[ours[rows]]
        one_of_theirs = np.zeros(int(ours.max()) + 1, dtype=int)
        one_of_theirs[ours] = theirs
        if (spare < 0).any() or (one_of_theirs[ours] != theirs)[rows].any():
            new = [
                c
                for c in (*members(stage.strata), *members(stage.ids))
                if c not in members(own.ids)
            ]
            raise SurveyError(
                f"Column {_names(*new)} varies within a unit of {_names(own.ids)}. Give each unit "
                "one value."
            )
        if spare.any() and not self.levels.sampled(self.depth).scheme.lists_repeats:
            both = [name_of(column) for column in (*members(own.strata), *members(own.ids))]
            raise SurveyError(
                f"Some ids in {_names(stage.ids)} occur in several of the sample's strata, which "
                f"drew them as separate units. To keep them apart, write ids={both!r}."
            )

    # ----- how it differs from the sample's stage

    @property
    def _estimator(self) -> str:
        return suitable_estimator(_scheme(self.stage), self.stage.estimator)

    @property
    def _has_own_strata(self) -> bool:
        if self._is_inside_whole:
            return False
        return members(self.stage.strata) == members(self.levels.described(self.depth).strata)

    @property
    def _has_own_size(self) -> bool:
        return (
            self.units.level is not None
            and self.stage.size == self.levels.described(self.depth).size
        )

    @property
    def _differs_only_in_n(self) -> bool:
        levels, depth, stage = self.levels, self.depth, self.stage
        if self.units.level is None or not self._has_own_strata:
            return False
        own, sampled = levels.described(depth), levels.sampled(depth)
        estimator = sampled.estimator_name if depth else self.whole.first_estimator
        if (_scheme(stage), self._estimator) != (sampled.scheme, estimator):
            return False
        if self.whole.combined and estimator in SLOPES and stage.strata is not None:
            return False
        if self._names_own_units and len(members(stage.ids)) > len(members(own.ids)):
            return False
        if _uses_size(stage):
            return self._has_own_size
        if sampled.scheme.equal:
            return bool(depth) or levels.first.has_equal_chances
        return own.size is None and stage.probs == own.probs

    @property
    def is_spelt_as_own(self) -> bool:
        if not self._differs_only_in_n:
            return False
        stage, own = self.stage, self.levels.described(self.depth)
        return not stage._has_n or (stage.n, stage.fraction) == (own.n, own.fraction)

    @property
    def _amount_is_column(self) -> bool:
        amount = self.stage.fraction if self.stage.n is None else self.stage.n
        return not (amount is None or amount == ALL or isinstance(amount, int | float | ByStratum))

    @property
    def _reads_columns(self) -> bool:
        stage = self.stage
        named = stage.strata is not None or stage.probs is not None or _uses_size(stage)
        return named or self._amount_is_column or self.reader.frame is not None

    # ----- its strata, sizes and n

    def laid_over(self) -> OtherStage | None:
        stage, units, levels, depth = self.stage, self.units, self.levels, self.depth
        if is_arranged(scheme := _scheme(stage)):
            raise SurveyError(
                f"A sample cannot show what {scheme.words} would have gained from its order "
                f"(sort), balance or spread. {_COMPARE}"
            )
        if units.level is not None:
            units = levels.as_they_were_drawn(depth, "A design of clusters")
        strata, knows_n = self._strata()
        draw = strata.draw if _uses_size(stage) or stage.probs else replace(strata.draw, size=None)
        if units.unlimited and draw.population is not None:
            units = units.scaled_to(draw.population.sum())
        rows_of = levels.context if units.level is None and not depth else None
        other = OtherStage(
            units,
            draw,
            strata.parent,
            strata.labels,
            scheme,
            self._estimator,
            self.whole.combined,
            rows_of=rows_of,
        )
        if not knows_n:
            n, is_estimated = self._n(other) if stage._has_n else self._kept_n(other)
            draw = strata._replace(draw=draw).with_n(n).draw
            other = replace(
                other, draw=draw, n_is_estimated=is_estimated, unsampled=self._unsampled(strata)
            )
        if self._differs_only_in_n and np.array_equal(draw.n, levels.sampled(depth).draw.n):
            return None
        return self._checked(other.or_substitute())

    def _checked(self, other: OtherStage) -> OtherStage:
        draw, stage = other.draw, self.stage
        if other.replaced and draw.frame is None and self._estimator in ("ht", *SLOPES):
            raise SurveyError(
                f"The probabilities of {_scheme(stage).words} are not in proportion to size, and "
                "depend on every unit of the population. Pass frame=."
            )
        divides_by_size = not other.is_equal or other.estimator == "hartley_ross"
        if draw.size is not None and divides_by_size and not draw.size.all():
            raise SurveyError(
                f"The size {_names(stage.size)} is 0 for some sampled units, and the other design "
                "needs it to be positive. Give them a small size."
            )
        if not self.depth and other.shows_nothing:
            raise SurveyError(
                "No stratum of the other design holds two sampled units, so the sample cannot show "
                f"its variance. {_COMPARE}"
            )
        return other

    def _strata(self) -> tuple[Strata, bool]:
        """Its strata, and whether they have the design's n already."""
        reader, units, stage = self.reader, self.units, self.stage
        knows_n = stage._has_n or (stage.probs is not None and stage.size is None)
        if (own := self._kept_strata()) is not None:
            self._require_same_units(in_frame=False)
            return own, False
        if reader.frame is not None:
            if self._names_own_units:
                self._require_same_units(in_frame=True)
            rows = self._in_frame[0][reader.table_rows(units)]
            return strata_in(self._frame_codes, units, rows), knows_n
        self._refuse_estimated_columns()
        if self._is_inside_whole:
            rows = np.arange(len(reader.table))[reader.table_rows(units)]
            return strata_in(self._table_codes, units, rows), knows_n
        return self._estimated_strata(), False

    def _kept_strata(self) -> Strata | None:
        """What the sample kept of its own stage, if that serves at least as well as the frame."""
        stage, levels, depth = self.stage, self.levels, self.depth
        if self.units.level is None or stage.probs is not None or self._amount_is_column:
            return None
        if not (self._has_own_strata or stage.strata is None):
            return None
        strata = own_strata(levels, depth)
        draw = strata.draw
        frame = draw.frame if isinstance(draw.frame, FrameArrays) else None
        if _uses_size(stage) and not (self._has_own_size and isinstance(draw.size, np.ndarray)):
            return None
        lacking = frame is None if _uses_size(stage) else draw.population is None
        if lacking and self.reader.frame is not None:
            return None
        strata = strata._replace(draw=replace(draw, frame=frame))
        own_columns = len(members(levels.described(depth).strata))
        return strata if self._has_own_strata else strata.pooled(own_columns)

    def _refuse_estimated_columns(self) -> None:
        levels, stage = self.levels, self.stage

        def columns_of(stage: Stage) -> set[Hashable]:
            sizes = [size_parts(size, ())[1] for size in members(stage.size)]
            return {name_of(column) for column in (*members(stage.strata), *sizes)}

        own = set().union(*(columns_of(levels.described(k)) for k in range(len(levels))))
        stage = stage if _uses_size(stage) else Stage(strata=stage.strata)
        if used := [c for c in columns_of(stage) - own if c in self.whole.estimated]:
            raise SurveyError(
                f"The other design uses {format_labels(used)}, which is being estimated, and so "
                "would not have been known before the draw. If it is known, pass frame=."
            )

    def _estimated_strata(self) -> Strata:
        """Strata and sizes from the sample's columns. Their totals are left to its weights."""
        reader, units, stage, depth = self.reader, self.units, self.stage, self.depth
        if stage.probs is not None:
            raise SurveyError("probs does not say how many units would be drawn. Pass frame=.")
        is_new = not (stage.strata is None or self._has_own_strata)
        if depth and (is_new or (_uses_size(stage) and not self._has_own_size)):
            raise SurveyError(
                f"New strata or sizes at stage {depth + 1} need every unit under each parent, and "
                "the sample has only a few. Pass frame=."
            )
        if not self._reads_columns:
            return self._one_under_each_parent()
        codes, rows = self._table_codes, reader.table_rows(units)
        if self._names_own_units:
            self._require_same_units(in_frame=False)
        stratum = codes.row_stratum[rows]
        parent = np.zeros(codes.strata, dtype=int)
        if depth:
            parent[stratum] = units.parent
        draw = Draw(stratum, np.zeros(codes.strata), size=self._sizes(rows))
        if self._has_own_strata and units.level is not None:
            own = self.levels.sampled(depth).draw
            if own.population is not None:
                population = np.zeros(codes.strata)
                population[stratum] = own.population[own.stratum]
                draw = replace(draw, population=population)
        return Strata(draw, parent, codes.labels)

    def _one_under_each_parent(self) -> Strata:
        levels, depth, parent_of_unit = self.levels, self.depth, self.units.parent
        own_columns = len(members(levels.described(depth).strata))
        _, parent, labels = own_strata(levels, depth).pooled(own_columns)
        stratum = np.searchsorted(parent, parent_of_unit) if depth else parent_of_unit
        rows = levels.context.record.population_rows
        known = np.array([float(rows)]) if rows and not depth and self.stage.ids is None else None
        return Strata(Draw(stratum, np.zeros(len(parent)), known), parent, labels)

    def _sizes(self, rows: Ints | slice) -> Floats | None:
        stage, units, levels = self.stage, self.units, self.levels
        if not _uses_size(stage):
            return None
        if self._has_own_size and (own := levels.sampled(self.depth).draw.size) is not None:
            return own
        is_subsampled = units.level is not None and units.level + 1 < len(levels)
        if is_subsampled and size_parts(stage.size, self.reader.table.data.columns)[0] != "column":
            raise SurveyError(
                f"size={stage.size!r} needs every row of each cluster, and the sample has only "
                "some. Pass frame=, or name a column that holds each cluster's size."
            )
        return read_sizes(self._table_codes)[self._table_codes.unit[rows]]

    def _unsampled(self, strata: Strata) -> tuple[Hashable, ...]:
        """The strata that a mapping lists, and in which the sample has no unit."""
        amounts = self.stage.fraction if self.stage.n is None else self.stage.n
        if self.depth or self._has_own_strata or not isinstance(amounts, ByStratum):
            return ()
        keys, labels = [key if isinstance(key, tuple) else (key,) for key in amounts], strata.labels
        names = amounts.names if amounts.names and set(amounts.names) <= set(labels) else None
        columns = [labels[name] for name in names or list(labels)[-len(keys[0]) :]]
        used = set(find_tuples(keys, columns).tolist())
        return tuple(key for k, key in enumerate(amounts) if k not in used)

    def _kept_n(self, other: OtherStage) -> tuple[Floats, bool]:
        """The sample's n: by stratum if those are its own, and otherwise shared by size."""
        draw, parent = other.draw, other.parent
        n = draw.sums(draws_by_unit(self.levels, self.units))
        if self._has_own_strata:
            return n, False
        known = draw.population if other.is_equal else draw.total_size
        size = other.population if other.is_equal else other.total_size
        n, total = (sums(parent, each, other.units.parents)[parent] for each in (n, size))
        return n * divide(size, total), known is None and self.stage.strata is not None

    def _n(self, other: OtherStage) -> tuple[Floats, bool]:
        """The n that the stage asks for, and whether it rests on an estimate of N."""
        stage, scheme, known = self.stage, other.scheme, other.draw.population
        if self._amount_is_column:
            codes, place = self._table_codes, np.arange(len(other.parent))
        else:  # a number needs no labels, and a mapping needs no more than those
            is_mapping = isinstance(stage.fraction if stage.n is None else stage.n, ByStratum)
            labelled = replace(stage, ids=None, strata=list(other.labels) * is_mapping or None)
            codes = StageCodes.read(Columns(other.labels), labelled, None)
            place = codes.row_stratum
        n: Floats
        if stage.n is None:
            n = np.zeros(len(place))
            fraction = read_shares(codes, "fraction", stage.fraction)[place]
        else:
            n, is_all = read_n(codes, scheme)
            n, fraction = n[place], is_all[place].astype(float)
        if known is None:
            if fraction.any() and other.units.unlimited:
                raise SurveyError(
                    "A fraction needs the size of the population, which weights alone do not "
                    "give. Give the stage n, or pass frame=."
                )
            return n + fraction * other.population, bool(fraction.any())
        n, most = np.add(n, scheme.n_for_fraction(fraction, known)), scheme.most_draws(known)
        if not self.depth and (n > most).any():
            problem = "n is more than the units that can be drawn"
            raise explain(other.labels, Refusal(problem, "Lower n.", np.flatnonzero(n > most)))
        return np.minimum(n, most), False
