"""Reading the joint probabilities that a declared stage supplies."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from pydesign._arrays import Floats, Ints
from pydesign._errors import SurveyError
from pydesign.columns._keys import find
from pydesign.columns._references import members
from pydesign.selection._stage_codes import StageCodes, differ


def _unit_ids(codes: StageCodes, first_rows: Ints) -> Any:
    """What labels each unit in a DataFrame of joint probabilities."""
    ids = [codes.columns.series(column).iloc[first_rows] for column in members(codes.stage.ids)]
    if not ids:
        return codes.columns.data.index
    return ids[0] if len(ids) == 1 else list(zip(*ids, strict=True))


def _places(codes: StageCodes) -> tuple[Ints, Ints]:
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
        raise SurveyError(
            f"joint is {side:,} × {side:,}, and the sample has {count:,} units. Pass "
            "the sampled units' matrix, and filter only after declaring."
        )
    appearance = np.searchsorted(np.sort(first_rows), first_rows)
    return appearance, appearance


def read_joint(codes: StageCodes, probs: Floats | None) -> tuple[Floats, Floats]:
    """The supplied matrix in the order of the units, and the probabilities on its diagonal."""
    matrix = np.asarray(codes.stage.joint)[np.ix_(*_places(codes))]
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
