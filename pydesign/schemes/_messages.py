"""Refusals and warnings that several schemes share."""

from __future__ import annotations

from pydesign._errors import warn
from pydesign.schemes._forms import Form
from pydesign.schemes._frame import FrameArrays, Refusal

USE_SAMPFORD = "Use scheme='sampford', which takes any sizes and any n."


def with_impossible_pairs(name: str, form: Form) -> Form:
    """Warn that some π_ij are 0, and mark the form as biased."""
    warn(
        f"With these sizes scheme {name!r} can never draw some pairs of units together, so no "
        "variance estimate is unbiased. Scheme 'sampford' does not have this fault."
    )
    return form._replace(words=f"{form.words}, some of which are 0", unbiased=False)


def require_two(name: str, rest: FrameArrays) -> None:
    """Refuse n ≠ 2, unless it is a certainty unit that has left one of two to draw."""
    asked = rest.n if rest.asked is None else rest.asked
    rest.refuse(
        (rest.n != 2) & (asked != 2),
        f"Scheme {name!r} draws n = 2 units at random, and n is not 2",
        USE_SAMPFORD,
    )


def no_other_variance(estimator: str, variance: str | None, remedy: str = "") -> None:
    if variance is not None:
        raise Refusal(
            f"variance={variance!r} does not suit {estimator}, which has its own variance formula",
            f"Leave variance out{remedy}.",
        )
