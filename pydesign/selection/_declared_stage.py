"""Whether a stage of a declared sample is read from the frame or from its own columns.

`_framed_stage` does the first and `_stated_stage` the second, and what they share is here. Either
way the result is what `select` would have recorded, as far as that can be known.
"""

from __future__ import annotations

from pydesign._arrays import Floats, Ints
from pydesign._errors import format_label
from pydesign.columns._columns import Columns
from pydesign.columns._references import members
from pydesign.design._stage import Stage
from pydesign.schemes._base import Scheme
from pydesign.schemes._variances import SUCCESSIVE
from pydesign.selection._scheme_columns import has_columns
from pydesign.selection._stage_codes import StageCodes, differ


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
        f"The probabilities in {format_label(codes.stage.probs)} are not those that the {source} gives",
        f"Leave out probs or {source}.",
    )
