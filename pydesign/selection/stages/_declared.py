"""A stage of a declared sample, read from its frame or else from the numbers that it states.

Either way the result is what `select` would have recorded, as far as that can be known.
`framed_stage` finds the sampled units in the frame. `stated_stage` reads in turn the facts of the
draw, the sizes, n and N, and the probabilities; the scheme says what they mean and whether they
are enough.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pydesign._arrays import Array, Bools, Floats, Ints
from pydesign._errors import SurveyError, format_label
from pydesign.columns._columns import Columns
from pydesign.design._stage import Stage, size_parts
from pydesign.formula._references import members
from pydesign.sample._stages import SampledStage, explain
from pydesign.schemes._base import Scheme
from pydesign.schemes._catalogue import UNNAMED
from pydesign.schemes._frame import Draw, Picks, Refusal, Subframe
from pydesign.schemes._variances import SUCCESSIVE
from pydesign.selection.stages._codes import (
    StageCodes,
    differ,
    read_n,
    read_population,
    read_probs,
    read_shares,
    read_sizes,
    takes_some_whole,
)
from pydesign.selection.stages._frames import StageFrame, has_columns, read_from_sample
from pydesign.values._keys import find

# ----- which way a stage is read, and what the two ways share


def uses_frame(stage: Stage, is_first: bool, frame: Columns) -> bool:
    """Whether a stage is read from the frame, which may list only the units of earlier stages."""
    if stage.size is not None:
        return is_first or stage.total_size is None or frame.has(members(stage.size)[0])
    scheme = stage._scheme(counted=False)
    if stage.probs is not None:
        return scheme.proportional and frame.has(members(stage.probs)[0])
    if stage.joint is not None:
        return False
    if is_first or stage.population is None:
        return True
    # The stage gives its own probabilities, but its variance may still need the frame.
    requests = [request for request in scheme.requests() if not request.fixes_the_draw]
    needs_frame = bool(requests) or (stage.variance == SUCCESSIVE and stage.draw is None)
    listed = stage.ids is not None and all(map(frame.has, members(stage.ids)))
    return needs_frame and listed and all(has_columns(frame, request) for request in requests)


def read_facts(codes: StageCodes, scheme: Scheme) -> tuple[Ints | None, Ints | None]:
    """Each unit's hits and its place in the draw."""
    stage, columns = codes.stage, codes.columns
    hits = order = None
    if stage.hits is not None:
        hits = codes.by_unit(stage.hits, columns.counts(members(stage.hits)[0], 1)).astype(int)
    if stage.draw is not None:
        numbers = codes.by_unit(stage.draw, columns.complete(members(stage.draw)[0], signed=True))
        with codes.naming():
            order = scheme.read_order(codes.stratum, numbers)
    return hits, order


def require_same_probs(codes: StageCodes, stated: Floats, implied: Floats, source: str) -> None:
    """Refuse `probs` that differ from those which the frame or total_size implies."""
    codes.refuse_units(
        differ(stated, implied, 1e-3),
        f"The probabilities in {format_label(codes.stage.probs)} are not those that the {source} "
        "gives",
        f"Leave out probs or {source}.",
    )


# ----- reading the joint probabilities that a declared stage supplies


def _unit_ids(codes: StageCodes, first_rows: Ints) -> Any:
    """What labels each unit in a DataFrame of joint probabilities."""
    ids = [codes.columns.series(column).iloc[first_rows] for column in members(codes.stage.ids)]
    if not ids:
        return codes.columns.data.index[first_rows]
    return ids[0] if len(ids) == 1 else list(zip(*ids, strict=True))


def joint_places(codes: StageCodes) -> tuple[Ints, Ints]:
    """Each unit's row and column in the supplied matrix."""
    joint, count = codes.stage.joint, len(codes.stratum)
    first_rows = codes.first_rows(np.arange(count))
    if isinstance(joint, pd.DataFrame):
        wanted = _unit_ids(codes, first_rows)
        if not (joint.index.is_unique and joint.columns.is_unique and pd.Index(wanted).is_unique):
            raise SurveyError("joint is labelled by ids that repeat. Pass it as an array.")
        rows, columns = find(joint.index, wanted), find(joint.columns, wanted)
        remedy = "Label its rows and columns by the stage's ids, or pass an array."
        codes.refuse_units((rows < 0) | (columns < 0), "joint has no entry for some units", remedy)
        return rows, columns
    if len(np.asarray(joint)) != count:
        side = len(np.asarray(joint))
        table = "sample" if codes.columns.title == "data" else codes.columns.title
        raise SurveyError(
            f"joint is {side:,} × {side:,}, and the {table} has {count:,} units. Give it a row and "
            "a column for each, and filter a sample only after declaring."
        )
    appearance = np.searchsorted(np.sort(first_rows), first_rows)
    return appearance, appearance


def read_joint(codes: StageCodes, probs: Floats | None) -> tuple[Floats, Floats]:
    """The supplied matrix in the order of the units, and the probabilities on its diagonal."""
    matrix = np.asarray(codes.stage.joint)[np.ix_(*joint_places(codes))]
    pi = np.diag(matrix).copy()
    if probs is not None:
        problem = "The diagonal of joint does not match the probabilities"
        remedy = "List the units in the order in which they first appear."
        codes.refuse_units(differ(pi, probs, 1e-4) | np.isnan(pi), problem, remedy)
    together = codes.stratum[:, None] == codes.stratum
    sound = (
        (matrix > 0) & (matrix <= np.minimum(pi, 1) * (1 + 1e-4)) & ~differ(matrix, matrix.T, 1e-6)
    )
    codes.refuse_units(
        (together & ~sound).any(axis=1),
        "joint must be symmetric, and above 0 and at most either unit's own probability",
        "Check the matrix.",
    )
    product = np.outer(pi, pi)
    codes.refuse_units(
        (~together & (matrix > 0) & differ(matrix, product, 1e-3)).any(axis=1),
        "joint shows that units of different strata were not drawn independently",
        "Leave strata out.",
    )
    return matrix, np.minimum(pi, 1) if probs is None else probs


# ----- a declared stage without a frame, from the numbers that it states


def _stated_scheme(codes: StageCodes) -> Scheme:
    stage = codes.stage
    # Probabilities that come with a formula of their own are not those of a simple random sample.
    pairwise = stage.probs is not None and stage.variance in ("yg", "ht", "brewer")
    counted = stage.population is not None or (stage.probs is None and takes_some_whole(codes))
    return stage._scheme(counted=counted and not pairwise)


def _stated_population(codes: StageCodes, scheme: Scheme, draw: Draw, n: Array) -> Floats:
    population, given = read_population(codes, n), codes.stage.population
    source = format_label(given) if isinstance(given, str) else "population"
    codes.refuse(
        (population < codes.count * (1 - 1e-9)) & scheme.lists_units_once(draw.hits),
        f"The population given by {source} is smaller than the sample",
        "Give the number of this stage's units in each stratum of the population.",
    )
    # A census stays one, though its N was worked out from a fraction.
    return np.where(differ(population, draw.n), population, draw.n)


def _with_total_size(codes: StageCodes, scheme: Scheme, draw: Draw) -> Draw:
    stage = codes.stage
    if size_parts(stage.size, codes.columns.data.columns)[0] != "column":
        raise SurveyError(
            f"With total_size and no frame, size={format_label(stage.size)} would count only the "
            "sampled rows. Put each unit's size in a column, and name that."
        )
    size, total = read_sizes(codes), codes.by_stratum("total_size", stage.total_size)
    with codes.naming():
        scheme.check_sampled_sizes(size)
        scheme.check_total_size(codes.stratum, size, draw.hits, total)
    return replace(draw, size=size, total_size=total)


def _stated_counts(codes: StageCodes, scheme: Scheme, draw: Draw) -> tuple[Draw, bool]:
    """The draw with its N and its checked n. Also returns whether the design gave that n."""
    stage, due = codes.stage, None
    whole: Bools = np.zeros(codes.strata, dtype=bool)
    if stage.n is not None:
        due, whole = read_n(codes, scheme)
        due = np.where(whole, draw.n, due)
    if stage.population is not None:
        population = _stated_population(codes, scheme, draw, scheme.expected_size(draw.n, due))
        draw = replace(draw, population=population)
        if due is not None:
            due = np.where(whole, population, due)
        elif stage.fraction is not None and np.isfinite(population).all():
            due = scheme.n_for_fraction(read_shares(codes, "fraction", stage.fraction), population)
    elif whole.all() or (whole.any() and stage.probs is None):
        # Of the strata that were not taken whole, nothing says that they have a limit.
        draw = replace(draw, population=np.where(whole, draw.n, np.inf))
    if due is not None and codes.above is not None:
        due = scheme.n_at_later_stage(draw, due, codes.count)
    with codes.naming():
        draw = replace(draw, n=scheme.sample_size(draw.n, due))
    if whole.all() and stage.probs is None:
        draw = replace(draw, probs=np.ones(len(draw.stratum)))
    return draw, due is not None


def _stated_probabilities(
    codes: StageCodes, scheme: Scheme, draw: Draw, planned: bool
) -> tuple[Draw, Floats | None]:
    """The draw with any probabilities that can be had; or else those that vary by row."""
    stage, probs = codes.stage, draw.probs
    if draw.total_size is not None and scheme.knows_n(planned):
        probs = scheme.probabilities_from_sizes(draw)
    elif stage.fraction is not None and stage.size is None and probs is None:
        fraction = read_shares(codes, "fraction", stage.fraction)
        probs = scheme.probabilities_from_fraction(fraction[draw.stratum])
    if stage.probs is not None:
        by_row = read_probs(codes, scheme)
        only_weighs = scheme is UNNAMED and stage.joint is None and stage.variance in (None, "wr")
        if only_weighs and codes.varies(by_row).any():
            return draw, by_row
        stated = codes.by_unit(stage.probs, by_row)
        if draw.total_size is not None and probs is not None:
            require_same_probs(codes, stated, probs, "total_size")
        probs = stated
    if stage.joint is not None:
        joint, probs = read_joint(codes, probs)
        draw = replace(draw, joint=joint)
    return replace(draw, probs=probs), None


def _require_known_n(codes: StageCodes, draw: Draw) -> None:
    """Without weights, refuse a stage that seems to give its probabilities and does not."""
    if draw.probs is not None or draw.total_size is not None:
        return
    if draw.population is not None:
        codes.refuse(
            np.isinf(draw.population),
            "The population of some strata is infinite or not given, so their weights are unknown",
            "Pass weights= too, or give the number of units in every stratum as population.",
        )
    elif codes.stage.fraction is not None:
        raise SurveyError(
            "fraction is rounded up to a whole n, so the weights N/n still need N. Give the stage "
            "a population, or pass frame= to declare. An exact sampling fraction goes in fpc=."
        )


def _sampled_stage(
    codes: StageCodes, scheme: Scheme, draw: Draw, planned: bool, weighted: bool
) -> SampledStage:
    """The stage under its scheme if enough is known for that, or else by its weights alone."""
    stage, variance = codes.stage, codes.stage.variance
    is_named = scheme is not UNNAMED and stage.joint is None
    if is_named and not scheme.has_weights(draw, stage.size is not None, planned):
        fallback = scheme.with_weights_alone(draw, variance) if weighted else None
        if fallback is None:
            raise codes.explain(scheme.unknown_probabilities())
        draw, is_named, variance = fallback
    choice = (stage.scheme or scheme.name) if is_named else None
    return SampledStage(draw, codes.parent, codes.labels, choice, stage.estimator, variance)


def stated_stage(codes: StageCodes, weighted: bool) -> tuple[SampledStage, Floats | None]:
    """A stage without a frame. Probabilities that vary within its units come back by row."""
    scheme = _stated_scheme(codes)
    hits, order = read_facts(codes, scheme)
    n = codes.count if hits is None else scheme.count_draws(codes.stratum, hits, codes.strata)
    draw = Draw(codes.stratum, n, hits=hits, order=order)
    if codes.stage.total_size is not None:
        draw = _with_total_size(codes, scheme, draw)
    draw, planned = _stated_counts(codes, scheme, draw)
    draw, by_row = _stated_probabilities(codes, scheme, draw, planned)
    if not weighted and by_row is None:
        _require_known_n(codes, draw)
    draw = scheme.keep_columns(draw, read_from_sample(codes, scheme.requests()), None)
    draw, is_named = scheme.without_infinity(draw)
    stage = _sampled_stage(codes, scheme if is_named else UNNAMED, draw, planned, weighted)
    return stage, by_row


# ----- a declared stage whose frame is known: its units are found there, and checked against it


def _check_sizes(codes: StageCodes, stage_frame: StageFrame, units: Ints) -> None:
    """The sampled units must be able to be drawn, and have the sizes that the frame gives them."""
    stage, frame, size = codes.stage, stage_frame.codes.columns, stage_frame.frame.size[units]
    if stage.size is None:
        return
    kind, column = size_parts(stage.size, frame.data.columns)
    one_row = len(codes.stratum) == len(codes.columns) and len(stage_frame.frame.size) == len(frame)
    if column is not None and codes.columns.has(column) and (kind == "column" or one_row):
        codes.refuse_units(
            differ(codes.by_unit(column, codes.columns.complete(column)), size, 1e-6),
            f"The sample and the frame disagree on {format_label(column)}",
            "Pass the frame that the sample was drawn from, or drop the column from the sample.",
        )
    with codes.naming():
        stage_frame.scheme.check_sampled_sizes(size)


def _number_groups(stage_frame: StageFrame, part: Subframe) -> Ints | None:
    codes = stage_frame.codes
    groups = []
    split = stage_frame.scheme.split(part.frame)
    for column in members(codes.stage.groups):
        groups.append(codes.by_unit(column, codes.columns.key(column).codes)[part.units])
        split.rest.refuse_units(
            split.of_rest(groups[-1]) < 0,
            f"groups (column {format_label(column)}) is missing in the frame",
            "Give every unit its group.",
        )
    return stage_frame.scheme.number_groups(part.frame, groups) if groups else None


@contextmanager
def _naming_strata(frame_codes: StageCodes, strata: Ints) -> Iterator[None]:
    """Put names to refusals that count among just these strata of the frame."""
    with frame_codes.naming():
        try:
            yield
        except Refusal as refusal:
            if refusal.strata is not None:
                refusal.strata = strata[refusal.strata]
            raise


def framed_stage(
    codes: StageCodes,
    frame_codes: StageCodes,
    units: Ints,
    parents: Ints,
    whole_if_small: bool = False,
) -> SampledStage:
    """A stage whose `units` are known in the frame, as are the `parents` that they lie in."""
    stage = codes.stage
    stage_frame = StageFrame.read(frame_codes, whole_if_small, drawn_already=True)
    scheme = stage_frame.scheme
    _check_sizes(codes, stage_frame, units)
    hits, order = read_facts(codes, scheme)

    # Find the sampled units among the strata under the sampled parents.
    part, parent = stage_frame.under(parents)
    above, home = codes.parent[codes.stratum], frame_codes.stratum[units]
    stratum = np.searchsorted(parent, above) + home - stage_frame.first_stratum(parents[above])
    position = part.frame.start[stratum] + units - stage_frame.frame.start[home]
    if scheme.lists_units_once(hits):
        twice = np.bincount(position)[position] > 1
        codes.refuse_units(twice, "Some units are listed twice", "List each once.")

    planned = stage._has_n or (stage.size is None and stage.probs is not None)
    with _naming_strata(frame_codes, part.strata):
        found = scheme.count_draws(stratum, hits, len(parent))
        part = part._replace(frame=scheme.frame_as_drawn(part.frame, found, planned))
    stage_frame.check_part(part.frame, stage_frame.strict[part.strata])
    with stage_frame.naming():
        scheme.caution(part.frame)
        scheme.check_declared(part.frame, Picks(position, hits, order), stage.variance)
        picks = Picks(position, hits, order, _number_groups(stage_frame, part))
    sampled = stage_frame.sampled_stage(part, parent, picks)
    with _naming_strata(frame_codes, part.strata):
        scheme.check_sample(sampled.draw)
    return _with_stated(codes, sampled)


def _with_stated(codes: StageCodes, sampled: SampledStage) -> SampledStage:
    """Hold any probabilities that the stage states against those from the frame."""
    stage = codes.stage
    if stage.probs is None and stage.joint is None:
        return sampled
    try:
        pi = sampled.scheme.stated_probabilities(sampled.draw)
    except Refusal as refusal:
        raise explain(sampled.labels, refusal) from None
    if stage.probs is not None:
        stated = codes.by_unit(stage.probs, read_probs(codes, sampled.scheme))
        require_same_probs(codes, stated, pi, "frame")
    if stage.joint is None:
        return sampled
    draw = replace(sampled.draw, probs=pi, joint=read_joint(codes, pi)[0])
    return replace(sampled, draw=draw, choice=None)
