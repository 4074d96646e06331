"""Model-based figures for small areas, drawn beside the direct estimates that they came from."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace

import numpy as np

from pydesign._errors import SurveyError
from pydesign.inference._estimate_data import EstimateData
from pydesign.models._small_areas import AreaModel
from pydesign.output.plots._grouped import Estimates, Groups


def beside_direct(drawn: Estimates, data: EstimateData, alpha: float, scale: float) -> Estimates:
    """With the direct estimates as a second colour, if these are areas' own figures in one."""
    origin, places, steps = data.lineage
    model = origin.uncertainty.sources[0]
    if not isinstance(model, AreaModel) or not origin.is_direct or drawn.hue is not None:
        return drawn
    place = model.place_in_direct[places]
    values, limits = model.direct.values[place], (np.full(len(place), np.nan),) * 2
    with suppress(SurveyError):  # the model needs no variance formula of the design's
        lower, upper = model.direct.limits(alpha)
        limits = lower[place], upper[place]
    for step in steps:
        values, limits = step.apply(values), step.limits(limits)
    direct = np.where(place < 0, np.nan, scale * np.array([values, *limits]))
    values, lower, upper = np.hstack([[drawn.values, drawn.lower, drawn.upper], direct])
    return replace(
        drawn,
        values=values,
        lower=lower,
        upper=upper,
        along=drawn.along._replace(codes=np.tile(drawn.along.codes, 2)),
        hue=Groups("", np.arange(2).repeat(len(place)), ["Model-based", "Direct"]),
    )
