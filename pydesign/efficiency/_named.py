"""The other designs that have a name. Each is the sample's own design with one change.

A name needs no frame, since it uses what the sample kept of its own strata and sizes.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from pydesign._errors import SurveyError
from pydesign.design._stage import Stage
from pydesign.efficiency._designs import OtherDesign
from pydesign.efficiency._inputs import is_arranged
from pydesign.efficiency._levels import Levels
from pydesign.efficiency._other_stage import SLOPES, OtherStage
from pydesign.efficiency._reading import Reader, Strata, draws_by_unit, own_strata, strata_in
from pydesign.efficiency._row_spread import population_rows
from pydesign.formula._references import members
from pydesign.sample._confinement import Withheld
from pydesign.schemes._catalogue import SCHEMES, default_scheme
from pydesign.schemes._frame import Draw, FrameArrays
from pydesign.selection.stages._codes import read_stage_codes

NAMES = ("unstratified", "equal_probability", "ratio", "regression", "with_replacement", "srs")

_PASS_FRAME = "Give the Stage a size, and pass frame= to declare or to efficiency."


def known_strata(reader: Reader, level: int) -> Strata:
    """The sample's strata, with whatever `frame` adds to what it kept."""
    levels = reader.levels
    own = own_strata(levels, level)
    if reader.frame is None or isinstance(own.draw.frame, FrameArrays):
        return own
    described, units = map(levels.described, range(level + 1)), levels.drawn(level)
    stages = [Stage(s.ids, strata=s.strata, size=s.size, scheme="srs") for s in described]
    rows = reader.in_frame(level)[0][reader.table_rows(units)]
    found = strata_in(read_stage_codes(reader.frame, stages, grouped=True)[-1], units, rows)
    found = found.with_n(found.draw.sums(draws_by_unit(levels, units)))
    draw = replace(found.draw, probs=own.draw.probs, hits=own.draw.hits)
    if draw.size is None:
        draw = replace(draw, frame=None, total_size=None)
    return found._replace(draw=draw)


@dataclass(frozen=True, eq=False)
class NamedDesign:
    """A name, and the stage at which it makes its change."""

    name: str
    reader: Reader
    level: int
    estimator: str  # the sample's own at that stage
    combined: bool
    over_pairs: bool

    @property
    def levels(self) -> Levels:
        return self.reader.levels

    def laid_over(self) -> OtherDesign:
        levels, level = self.levels, self.level
        if self.name == "unstratified" and self._has_no_strata:
            return OtherDesign(levels, [], over_pairs=self.over_pairs)
        if self.name == "unstratified" and not level and not self._knows_its_strata:
            return OtherDesign(levels, [], over_pairs=self.over_pairs, keeps_probabilities=True)
        if level:
            levels.require_later(len(levels) if self.name == "srs" else level)
        stage = self._rows() if self.name == "srs" else self._units().or_substitute()
        stages = [*[None] * level, stage]
        return OtherDesign(levels, stages, self.name != "srs", self.over_pairs)

    def _needs(self, what: str, remedy: str) -> SurveyError:
        return SurveyError(f"against={self.name!r} needs {what}. {remedy}")

    # ----- what the sample knows of its own strata

    @cached_property
    def strata(self) -> Strata:
        return known_strata(self.reader, self.level)

    @property
    def _is_equal(self) -> bool:
        if not self.level:
            return self.levels.first.is_equal
        stage, own = self.levels.described(self.level), self.levels.sampled(self.level)
        return own.scheme.equal or (stage.size is None and stage.probs is None)

    @property
    def _has_no_strata(self) -> bool:
        """Whether there are no strata to drop, and no order or balance either."""
        parent = own_strata(self.levels, self.level).parent
        is_arranged = not self.level and self.levels.first.shows_arrangement
        return len(np.unique(parent)) == len(parent) and not is_arranged

    @property
    def _knows_its_strata(self) -> bool:
        """Whether the sample can say what each unit's chance would have been without the strata."""
        first = self.levels.first
        if first.is_collapsed or first.stage.choice is None:
            return False
        draw = self.strata.draw
        if first.is_equal:
            return draw.population is not None and first.has_equal_chances
        return draw.size is not None and draw.total_size is not None

    def _require_population(self, draw: Draw) -> None:
        first = self.levels.first
        if draw.population is None and not self.level:
            facts = "fpc= (in a Stage, population=)"
            if first.given_weights and not first.rows_are_units:
                facts += " and each stage's probs="
            raise self._needs(
                "the number of first-stage units in each stratum of the population",
                f"Declare the sample with {facts}, or with frame=; or use against='unstratified'.",
            )

    def _with_shares(self, draw: Draw) -> Draw:
        """The draw, with the sizes that its units would be drawn by."""
        first = self.levels.first
        is_unsized = self._is_equal and (self.name == "unstratified" or draw.size is None)
        is_level = draw.probs is None or first.is_blind or first.has_equal_chances
        if is_unsized and (self.level or is_level):
            self._require_population(draw)
            return replace(draw, size=None)
        if draw.size is not None and (draw.total_size is not None or self.level):
            return draw
        if draw.probs is not None and (self.level or (first.random.all() and not first.is_blind)):
            return replace(draw, size=draw.probs, total_size=draw.n.astype(float), frame=None)
        raise self._needs(
            "each unit's share of its stratum's size",
            "Give the first Stage a size, and either give it total_size or pass frame= to declare.",
        )

    def _check_replacement(self, draw: Draw) -> None:
        own = self.levels.sampled(self.level).scheme
        if draw.size is not None and own.draws_zero_size:
            sizes = draw.frame.size if isinstance(draw.frame, FrameArrays) else draw.size
            if not sizes.all():
                what = "every size in the frame to be positive"
                raise self._needs(what, "Give those units a small size.")
        if not self.level and self.levels.first.assumes_replacement:
            raise self._needs(
                "a variance formula that knows that the units were drawn without replacement; this "
                "sample's takes them as with replacement, so it could show no gain",
                "Give the first Stage variance='brewer'.",
            )

    # ----- the stage that changes

    def _units(self) -> OtherStage:
        levels, level, name = self.levels, self.level, self.name
        strata, own = self.strata, levels.sampled(level)
        draw, scheme, estimator = strata.draw, SCHEMES["srs"], name if name in SLOPES else "ht"
        if name == "unstratified":
            estimator, scheme = self.estimator, own.scheme
            # A draw in no order and with no balance is like Sampford's, or nearly.
            if is_arranged(scheme) or own.choice is None:
                scheme = default_scheme(sized=not self._is_equal, counted=True)
            draw = draw if estimator in SLOPES else self._with_shares(draw)
            strata = strata._replace(draw=draw).pooled(len(members(levels.described(level).strata)))
            draw = strata.draw
        elif name == "with_replacement":
            draw, scheme = self._with_shares(draw), SCHEMES[name]
            self._check_replacement(draw)
        else:
            if name in SLOPES and (draw.size is None or levels.described(level).size is None):
                raise self._needs("the size of each unit", _PASS_FRAME)
            if name == "ratio" and not self.over_pairs and draw.frame is None:
                raise self._needs("the size of every unit, for form='moments'", _PASS_FRAME)
            self._require_population(draw)
        units = levels.as_they_were_drawn(level, f"against={name!r}")
        stage = OtherStage(
            units, draw, strata.parent, strata.labels, scheme, estimator, self.combined
        )
        if not isinstance(draw.frame, Withheld):
            return stage
        if name == "ratio" or not (stage.is_equal or stage.draws_singly):
            raise self._needs(
                "the frame that the sample was drawn from, which was left out when it was saved "
                "or pickled",
                "Pass frame=, or save the sample with svy.save(path, full=True).",
            )
        return replace(stage, draw=replace(draw, frame=None))

    def _rows(self) -> OtherStage:
        """An unstratified simple random sample of as many rows, within each parent."""
        levels, level, srs = self.levels, self.level, SCHEMES["srs"]
        units = levels.whole(None, levels.rows, level)
        if level:
            parent, stratum = np.unique(units.parent, return_inverse=True)
            known = self.strata.pooled(0).draw.population
            is_last = level + 1 == len(levels) and levels.ends_in_rows
            draw = Draw(stratum, np.bincount(stratum), known if is_last else None)
            labels = self.strata.pooled(len(members(levels.described(level).strata))).labels
            return OtherStage(units, draw, parent, labels, srs, "ht")
        context = levels.context
        population = population_rows(context)
        units = replace(units, unlimited=bool(np.isinf(population)))
        known = None if units.unlimited else np.array([float(population)])
        draw = Draw(units.parent, np.array([context.weighted_rows]), known)
        labels = pd.DataFrame(index=[0])
        return OtherStage(units, draw, np.zeros(1, dtype=int), labels, srs, "ht", rows_of=context)
