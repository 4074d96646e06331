"""Declaring a sample that was drawn elsewhere.

It goes in three steps: read the columns that lay out the units, resolve each stage from its own
columns or from the frame, and build the record.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from pydesign._arrays import Floats, Ints, divide, sums
from pydesign._errors import SurveyError, format_labels
from pydesign.columns._columns import Columns
from pydesign.design._survey import SurveyDesign, require_design
from pydesign.formula._references import is_formula, key_of, members
from pydesign.replication._supplied import ReadApart, read_replicates
from pydesign.sample._context import are_shares
from pydesign.sample._record import Record, new_record
from pydesign.sample._sample import Sample, attach, detach, refuse_if_sample
from pydesign.sample._stages import SampledStage, stage_weights
from pydesign.schemes._auxiliary import BUILT_ON_HT
from pydesign.selection._growing import keeping_old_weights
from pydesign.selection._matching import locate_units
from pydesign.selection._post_clusters import read_post_clusters
from pydesign.selection.stages._codes import StageCodes, differ, read_stage_codes
from pydesign.selection.stages._declared import framed_stage, stated_stage, uses_frame
from pydesign.values._advice import refuse_line_of_totals, require_pandas
from pydesign.values._text import without_empty_rows

_KEYWORDS = (
    *("ids", "strata", "weights", "probs", "fpc", "scheme", "joint", "variance"),
    *("lonely", "replicates", "df", "inference", "nest"),
)
NO_FRACTION = 1e-9  # stands for 0 in a file whose readers may not take an fpc of 0
ZERO_OUTSIDE = (
    "Every row needs a weight. Rows outside a subsample take the weight 0, as from .fillna(0): "
    "keep them, since their strata and clusters count in the variance."
)


def design_from(design: Any, shorthand: dict[str, Any], labels: Any) -> SurveyDesign:
    """The design that `declare` was given, as an object or as keywords."""
    if unknown := [name for name in shorthand if name not in _KEYWORDS]:
        raise SurveyError(
            f"declare has no argument {format_labels(unknown)}. It takes a SurveyDesign, or "
            f"{format_labels(_KEYWORDS, 12)}."
        )
    keywords = dict(shorthand)
    if not isinstance(keywords.pop("nest", True), bool | np.bool_):
        raise SurveyError("nest is True or False. Ids are always read within strata: leave it out.")
    if design is None:
        # In a list, a label that looks like a formula is taken as a label.
        given: dict[str, Any] = {
            k: [v] if is_formula(v) and v in labels else v for k, v in keywords.items()
        }
        return SurveyDesign(**given)
    if others := [name for name in keywords if name not in ("df", "inference")]:
        raise SurveyError(
            f"Pass either a design or keywords. Move {format_labels(others)} into the design."
        )
    design = require_design(design)
    return design._with(*design.stages, **keywords) if keywords else design


# ----- reading the columns


@dataclass(frozen=True)
class _Codes:
    """The strata and units of each stage. The frame's go as deep as the stages need them."""

    sample: list[StageCodes]
    frame: list[StageCodes]
    located: list[Ints]  # for each of the frame's stages: the sample's units among its own


def _frame_codes(design: SurveyDesign, frame: Any) -> list[StageCodes]:
    if frame is None:
        return []
    table = without_empty_rows(require_pandas(frame, "frame"))
    refuse_line_of_totals(table, "frame")
    columns, stages = Columns(table, "frame"), design._nested
    needed = [k for k, stage in enumerate(stages) if uses_frame(stage, k == 0, columns)]
    return read_stage_codes(columns, stages[: max(needed, default=0) + 1], grouped=True)


def _read_codes(columns: Columns, design: SurveyDesign, frame: Any) -> _Codes:
    refuse_line_of_totals(columns.data, columns.title)
    stages = design._nested
    apart = {k: s.draw for k, s in enumerate(stages) if s._scheme(counted=True).lists_repeats}
    ours = read_stage_codes(columns, stages, grouped=False, apart=apart)
    theirs = _frame_codes(design, frame)
    return _Codes(ours, theirs, locate_units(ours, theirs))


def refuse_all_zero(weights: Floats, references: Any) -> None:
    if not weights.any():
        raise SurveyError(
            f"Every weight in {format_labels(members(references))} is 0. Check the column."
        )


def refuse_probabilities(weights: Floats, references: Any, largest: float, rows: float) -> None:
    """Refuse weights that look like probabilities.

    `largest` is the greatest weight of one row, and `rows` counts those that have any.
    """
    # Probabilities reach 1 where some units were certain, and a column of ones is no fault.
    if (largest < 1 or (largest == 1 and weights.sum() < 0.9 * rows)) and not are_shares(weights):
        raise SurveyError(
            f"No weight in {format_labels(members(references))} is above 1, as if they were "
            "probabilities. If they are, pass them as probs=. If they are weights, multiply the "
            "column so that it adds up to the population's size or to the number of rows."
        )


def read_weights(columns: Columns, references: Any) -> Floats:
    first, *others = (columns.complete(c, if_missing=ZERO_OUTSIDE) for c in members(references))
    weights = np.prod([first, *others], axis=0) if others else first.copy()
    if (largest := weights.max()) <= 1:
        refuse_all_zero(weights, references)
        refuse_probabilities(weights, references, largest, int(np.count_nonzero(weights)))
    return weights


# ----- resolving the stages


def _resolve_stages(codes: _Codes, weighted: bool) -> tuple[list[SampledStage], list[Floats]]:
    """The stages, and any probabilities that vary within units and so serve only as weights."""
    stages, by_row = [], []
    for k, own in enumerate(codes.sample):
        if k < len(codes.frame) and uses_frame(own.stage, k == 0, codes.frame[k].columns):
            parents = codes.located[k - 1] if k else np.zeros(1, dtype=int)
            stages.append(framed_stage(own, codes.frame[k], codes.located[k], parents))
        else:
            stage, probabilities = stated_stage(own, weighted)
            stages.append(stage)
            by_row += [] if probabilities is None else [probabilities]
    return stages, by_row


def _refuse_own_weights(stages: Sequence[SampledStage]) -> None:
    for stage in stages:
        if stage.estimator in BUILT_ON_HT:
            raise SurveyError(
                f"estimator={stage.estimator!r} makes its own weights. Leave out weights=."
            )


def check_weights_known(design: SurveyDesign, stages: Sequence[SampledStage], loose: bool) -> None:
    """Refuse a design in which only some stages give probabilities.

    `loose` says that some probabilities came by row, and so stand for every stage.
    """
    blind = [k for k, stage in enumerate(stages) if stage.is_blind]
    overall = design._nested[0].probs is not None and stages[0].choice is None
    if 0 < len(blind) < len(stages) and not overall and not loose:
        raise SurveyError(
            f"Stage {blind[0] + 1} gives no probabilities. Give it population or probs (fpc has "
            "one term for each stage), or pass weights= or frame=."
        )


def refuse_cut_file(
    design: SurveyDesign, codes: StageCodes, stage: SampledStage, weights: Floats, rows: Floats
) -> None:
    """Where rows are the units, weights of N/n show how many were drawn, and so if some are gone.

    `rows` is how many rows of the data each row stands for. Published files of clusters often have
    weights that fit no N/n, and replicate weights need no absent rows.
    """
    population, n = stage.draw.population, stage.draw.n
    if population is None or len(design._nested) > 1 or design.replicates is not None:
        return
    if not stage.scheme.fixed_size or weights.sum() > population.sum() - 0.5:
        return
    if (n < 2 * NO_FRACTION * population).any():
        return
    stratum, weighted = codes.row_stratum, rows * (weights != 0)
    weight = divide(sums(stratum, weights, len(n)), sums(stratum, weighted, len(n)))
    with np.errstate(divide="ignore", invalid="ignore"):
        drawn = np.round(population / weight)
        is_whole = np.abs(population / weight - drawn) < np.minimum(1e-3 * drawn, 0.02)
    if not (is_whole.all() and (drawn >= n).all() and (drawn > n).any()):
        return
    averages_one = abs(weights.sum() / weighted.sum() - 1) < 0.01
    is_rescaled = averages_one or weight.min() < 1 or np.array_equal(drawn, 1000 * n)
    are_units = np.array_equal(sums(stratum, rows, len(n)), n)
    if is_rescaled or not are_units or differ(weights, weighted * weight[stratum], 1e-6).any():
        return
    stated = codes.stage.population if stage.draw.frame is None else None
    if stated is not None and codes.by_stratum("fpc", stated, unlimited=True).max() <= 1:
        return  # sampling fractions give N only by way of the rows that are here
    raise SurveyError(
        f"The population sizes and the weights show that {drawn.sum():,.0f} rows were drawn, and "
        f"there are only {n.sum():,.0f}. Standard errors need them all: declare the whole file, "
        "and then filter, or pass where=. If the absent rows did not respond, leave out weights=, "
        "so that the others stand for them. If the weights are not N/n, leave out fpc."
    )


def _frame_lists_the_rows(codes: _Codes) -> bool:
    """Whether the frame's rows are the population of the sample's. Its units must be whole."""
    if len(codes.frame) < len(codes.sample):
        return False
    ours, theirs = codes.sample[-1], codes.frame[-1]
    listed, sampled = np.bincount(theirs.unit)[codes.located[-1]], np.bincount(ours.unit)
    ours.refuse_units(
        sampled < listed,
        "The sample has fewer rows than the frame for some units that the design takes whole",
        "If they were subsampled, or some of their rows were lost, add a Stage for the rows. If "
        "rows were filtered out, declare the whole file first. If each row sums up a unit, pass a "
        "frame with one row for each unit.",
    )
    # A frame with one row for each unit may stand for a sample of the units' elements.
    of_units = len(theirs.stratum) == len(theirs.columns)
    of_elements = set(ours.columns.data.columns) - set(theirs.columns.data.columns)
    if not (of_units and of_elements and np.mean(sampled > 1) >= 0.5):
        ours.refuse_units(
            sampled > listed,
            "The sample has more rows than the frame for some units",
            "Drop any repeated rows. If the rows are elements of the frame's units, add "
            "Stage(population=...) with each unit's number of elements.",
        )
    return bool((sampled <= listed).all())


def _population_rows(codes: _Codes, first: SampledStage) -> float | None:
    """The number of rows in the population, if it is known."""
    if _frame_lists_the_rows(codes):
        return len(codes.frame[0].columns)
    top, *lower = codes.sample
    if lower or len(top.stratum) < len(top.columns) or first.draw.population is None:
        return None
    return first.draw.population.sum()


# ----- building the record


def declare_record(
    columns: Columns, design: SurveyDesign, frame: Any = None, apart: ReadApart | None = None
) -> Record:
    codes = _read_codes(columns, design, frame)
    weights = None if design.weights is None else read_weights(columns, design.weights)
    unit = codes.sample[-1].row_unit

    stages, probabilities = _resolve_stages(codes, weights is not None)
    if weights is not None:
        _refuse_own_weights(stages)
    else:
        check_weights_known(design, stages, bool(probabilities))
        if probabilities:
            weights = stage_weights(stages, unit) / np.prod(probabilities, axis=0)

    if weights is not None:
        one_each = np.broadcast_to(1.0, len(weights))
        refuse_cut_file(design, codes.sample[0], stages[0], weights, one_each)
    record = new_record(design, stages, unit, weights, _population_rows(codes, stages[0]))
    if design._post is not None:
        record = read_post_clusters(record, design._post, columns)
    if design.replicates is not None:
        replicates = read_replicates(columns, design, record.weights, apart)
        record = replace(record, replicates=replicates)
    return record


def declared(
    data: pd.DataFrame, design: SurveyDesign, frame: Any, apart: ReadApart | None = None
) -> pd.DataFrame:
    """All of these rows, with the design attached."""
    record = declare_record(Columns(data), design, frame, apart)
    return attach(keeping_old_weights(data, record), record)


def declare(data: pd.DataFrame, design: Any, frame: Any, shorthand: dict[str, Any]) -> pd.DataFrame:
    refuse_if_sample(data, "a new one")
    design = design_from(design, shorthand, data.columns)
    return declared(without_empty_rows(data), design, frame)


# ----- the same declaration with another weight


def _beyond_its_columns(sample: Sample) -> str | None:
    """What the sample has that declaring its columns again would lose, if anything."""
    record = sample.record
    if record.replicates is not None:
        return "has replicates, which belong to its present weights"
    if record.steps:
        return "was reweighted"
    if len(record.history) > 1 or any(stage.draw.frame is not None for stage in record.stages):
        return "was drawn here, or declared with a frame or a later phase"
    return "was filtered" if len(sample.data) < len(record.weights) else None


def with_other_weights(sample: Sample, column: Any) -> pd.DataFrame:
    sample.record.require_one_design("with_weights")
    if problem := _beyond_its_columns(sample):
        raise SurveyError(
            f"with_weights takes a sample as it was declared, and this one {problem}. Go back to "
            "the whole file, and declare it again with the other weights."
        )
    if key_of("column", column) is None:
        raise SurveyError("with_weights needs the label of a column of weights. Pass one.")
    design, data = sample.record.design, detach(sample.data)
    design = design._with(*design.stages, weights=column)
    # A design may depend on the order in which its rows were declared.
    rows = data if sample.position is None else data.iloc[np.argsort(sample.position)]
    record = declare_record(Columns(rows), design)
    return sample.with_record(replace(record, labels=sample.record.labels))
