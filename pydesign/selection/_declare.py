"""Declaring a sample that was drawn elsewhere."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pydesign._arrays import Floats
from pydesign._errors import SurveyError, some, warn
from pydesign.columns._columns import Columns
from pydesign.columns._references import is_formula, members
from pydesign.columns._text import without_empty_rows
from pydesign.design._survey import SurveyDesign, require_design
from pydesign.sample._record import Record, SampledStage, new_record, stage_weights
from pydesign.sample._sample import attach_first, refuse_if_sample
from pydesign.schemes._auxiliary import BUILT_ON_HT
from pydesign.selection._declared_stage import framed_stage, is_blind, stated_stage, uses_frame
from pydesign.selection._matching import locate_units
from pydesign.selection._post_clusters import add_post_clusters
from pydesign.selection._stage_codes import StageCodes, read_stage_codes
from pydesign.selection._supplied import read_replicates

_SHORTHAND = [
    "ids",
    "strata",
    "weights",
    "probs",
    "fpc",
    "scheme",
    "joint",
    "variance",
    "lonely",
    "replicates",
]


def design_from(design: Any, shorthand: dict[str, Any], labels: Any) -> SurveyDesign:
    if unknown := [name for name in shorthand if name not in _SHORTHAND]:
        raise SurveyError(
            f"declare has no argument {some(unknown)}. It takes a SurveyDesign, or "
            f"{some(_SHORTHAND, 10)}."
        )
    if design is not None and shorthand:
        raise SurveyError(
            f"Pass either a design or keywords. Move {some(shorthand)} into the design."
        )
    if design is not None:
        return require_design(design)
    # In a list, a label that looks like a formula is taken as a label.
    given: dict[str, Any] = {
        k: [v] if is_formula(v) and v in labels else v for k, v in shorthand.items()
    }
    return SurveyDesign(**given)


def refuse_all_zero(weights: Floats, references: Any) -> None:
    if not weights.any():
        raise SurveyError(f"Every weight in {some(members(references))} is 0. Check the column.")


def read_weights(columns: Columns, references: Any) -> Floats:
    first, *others = (columns.complete(reference) for reference in members(references))
    weights = np.prod([first, *others], axis=0) if others else first.copy()
    refuse_all_zero(weights, references)
    if weights.max() < 1:
        warn(
            f"Every weight in {some(members(references))} is below 1. If they are "
            "probabilities, pass them as probs."
        )
    return weights


def _frame_layouts(design: SurveyDesign, frame: Any) -> list[StageCodes]:
    """The frame's layout, as deep as the stages need it."""
    if frame is None:
        return []
    if not isinstance(frame, pd.DataFrame):
        raise SurveyError(f"frame must be a DataFrame, not a {type(frame).__name__}.")
    columns, stages = Columns(without_empty_rows(frame), "frame"), design._nested
    needed = [k for k, stage in enumerate(stages) if uses_frame(stage, k == 0, columns)]
    return read_stage_codes(columns, stages[: max(needed, default=0) + 1], grouped=True)


def _population_rows(
    ours: list[StageCodes], theirs: list[StageCodes], located: Any, first: SampledStage
) -> Any:
    """The number of rows in the population, if it is known."""
    last = ours[-1]
    if len(theirs) == len(ours):
        listed, sampled = np.bincount(theirs[-1].unit)[located[-1]], np.bincount(last.unit)
        if (short := sampled < listed).any():
            warn(
                "The sample has fewer rows than the frame for "
                f"{last.name_units(np.flatnonzero(short))}, and the design takes those units "
                "whole. If they were subsampled, add a Stage."
            )
        # A frame with one row for each unit may stand for a sample of the units' elements.
        of_units = len(theirs[-1].stratum) == len(theirs[-1].columns)
        of_elements = set(last.columns.data.columns) - set(theirs[-1].columns.data.columns)
        if not (of_units and of_elements and np.mean(sampled > 1) >= 0.5):
            last.refuse_units(
                sampled > listed,
                "The sample has more rows than the frame for some units",
                "Drop any repeated rows. If the rows are elements of the frame's units, add "
                "Stage(population=...) with each unit's number of elements.",
            )
        if (sampled <= listed).all():
            return len(theirs[0].columns)
    single = len(ours) == 1 and len(last.stratum) == len(last.columns)
    return first.draw.population.sum() if single and first.draw.population is not None else None


def _weights(
    design: SurveyDesign,
    columns: Columns,
    tiers: list[SampledStage],
    loose: list[Floats],
    unit: Any,
) -> Floats | None:
    """The weights, if they do not follow from the stages. `loose` are probabilities by row."""
    if design.weights is not None:
        for tier in tiers:
            if tier.estimator in BUILT_ON_HT:
                raise SurveyError(
                    f"estimator={tier.estimator!r} makes its own weights. Leave out weights=."
                )
        return read_weights(columns, design.weights)
    check_weights_known(design, tiers, bool(loose))
    if not loose:
        return None
    return stage_weights(tiers, unit) / np.prod(loose, axis=0)


def check_weights_known(design: SurveyDesign, tiers: list[SampledStage], loose: bool) -> None:
    blind = [k for k, tier in enumerate(tiers) if is_blind(tier)]
    overall = design._nested[0].probs is not None and tiers[0].choice is None
    if len(blind) == len(tiers) and not loose:
        warn(
            "The design gives no weights, probabilities or population sizes, so every weight is 1 "
            "and a total is the sample's own. Pass weights=, probs= or fpc=."
        )
    elif blind and not overall and not loose:
        raise SurveyError(
            f"Stage {blind[0] + 1} gives no probabilities. Give it population or probs (fpc has "
            "one term for each stage), or pass weights= or frame=."
        )


def declare_record(columns: Columns, design: SurveyDesign, frame: Any = None) -> Record:
    stages = design._nested
    apart = {k: s.draw for k, s in enumerate(stages) if s._scheme(counted=True).lists_repeats}
    ours = read_stage_codes(columns, stages, grouped=False, apart=apart)
    theirs = _frame_layouts(design, frame)
    located = locate_units(ours, theirs)
    tiers, loose = [], []
    for k, layout in enumerate(ours):
        if k < len(theirs) and uses_frame(stages[k], k == 0, theirs[k].columns):
            parents = located[k - 1] if k else np.zeros(1, dtype=int)
            tiers.append(framed_stage(layout, theirs[k], located[k], parents))
        else:
            tier, by_row = stated_stage(layout, design.weights is not None)
            tiers.append(tier)
            loose += [] if by_row is None else [by_row]
    unit = ours[-1].row_unit
    weights = _weights(design, columns, tiers, loose, unit)
    known = _population_rows(ours, theirs, located, tiers[0])
    record = new_record(design, tiers, unit, weights, known)
    if design._post is not None:
        record = add_post_clusters(record, design._post, columns, None)[0]
    if design.replicates is not None:
        record = replace(record, replicates=read_replicates(columns, design, record.base))
    return record


def declare(data: pd.DataFrame, design: Any, frame: Any, shorthand: dict[str, Any]) -> pd.DataFrame:
    refuse_if_sample(data, "a new one")
    design = design_from(design, shorthand, data.columns)
    columns = Columns(without_empty_rows(data))
    return attach_first(columns.data, declare_record(columns, design, frame))
