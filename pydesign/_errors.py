"""The one error and the one warning, their wording, and checks of single arguments."""

from __future__ import annotations

import importlib
import numbers
import sys
import warnings
from collections.abc import Collection, Iterable
from difflib import get_close_matches
from itertools import islice
from types import FrameType
from typing import Any, TypeGuard

import numpy as np


class SurveyError(ValueError):
    """Bad input. The message names the cause and the remedy.

    Examples
    --------
    >>> try:
    ...     pds.datasets.nhanes().svy.declare(weights="weight")
    ... except pds.SurveyError as error:
    ...     print("'weight'" in str(error))
    True
    """


class SurveyWarning(UserWarning):
    """Input that is legal but suspicious, or a result that needs care.

    Examples
    --------
    A script that runs unattended can make these warnings stop it:

    >>> import warnings
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", pds.SurveyWarning)
    ...     pds.datasets.mu284().svy.select(pds.Stage(strata="REG", n=1))
    Traceback (most recent call last):
    pydesign.SurveyWarning: ...
    """


SurveyError.__module__ = SurveyWarning.__module__ = "pydesign"


def caller() -> tuple[FrameType, int]:
    """The nearest stack frame outside the package, and how far up it is."""
    frame, depth = sys._getframe(1), 1
    inside = ("pydesign", "functools", "contextlib")
    while frame.f_back and frame.f_globals.get("__name__", "").split(".")[0] in inside:
        frame, depth = frame.f_back, depth + 1
    return frame, depth


def warn(message: str) -> None:
    warnings.warn(message, SurveyWarning, stacklevel=caller()[1])


def format_label(value: Any) -> str:
    """A label as the user would type it."""
    if isinstance(value, tuple):
        return f"({', '.join(map(format_label, value))})"
    if isinstance(value, str):
        return repr(str(value))
    if isinstance(value, float | np.floating):
        return f"{value:.12g}"
    return str(value)


def format_number(value: float) -> str:
    """A number for a sentence: four digits, or all of those before the point."""
    return f"{value:,.0f}" if 1000 <= abs(value) < 1e15 else f"{value:.4g}"


def first_few(texts: Iterable[str], count: int, separator: str = ", ", most: int = 5) -> str:
    """Such as "a, b, c and 4 more", from the first of `count` texts."""
    listed = separator.join(islice(texts, most))
    return listed if count <= most else f"{listed} and {count - most:,} more"


def format_labels(values: Collection[Any], most: int = 5) -> str:
    return first_few(map(format_label, values), len(values), most=most)


def plural(count: float, noun: str, many: str = "") -> str:
    return f"{count:,.10g} {noun if count == 1 else many or noun + 's'}"


def check_choice(argument: str, value: Any, options: Collection[str]) -> str:
    """Return `value` if it is one of `options`."""
    if isinstance(value, str) and value in options:
        return value
    close = get_close_matches(str(value).lower(), list(options), n=1)
    hint = f" Did you mean {close[0]!r}?" if close else ""
    raise SurveyError(
        f"{argument}={value!r} is not known.{hint} Choose from {format_labels(options, 30)}."
    )


def is_number(value: Any) -> TypeGuard[float]:
    """Whether `value` is one finite real number. True and False are not."""
    return (
        isinstance(value, numbers.Real)
        and not isinstance(value, bool)
        and bool(np.isfinite(float(value)))
    )


def check_integer(argument: str, value: Any, least: int = 1) -> int:
    if not is_number(value) or value != int(value) or value < least:
        raise SurveyError(f"{argument} must be a whole number of at least {least}, not {value!r}.")
    if value > 2**53:
        raise SurveyError(f"{argument}={value!r} is too large. Pass a smaller number.")
    return int(value)


def check_positive(argument: str, value: Any) -> float:
    if not is_number(value) or value <= 0:
        raise SurveyError(f"{argument} must be a positive number, not {value!r}.")
    return float(value)


def check_flag(argument: str, value: object) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise SurveyError(f"{argument} must be True or False, not {value!r:.60}.")
    return bool(value)


def generator(rng: Any) -> np.random.Generator:
    try:
        return np.random.default_rng(rng)
    except (TypeError, ValueError):
        raise SurveyError(
            f"rng={rng!r} is not usable. Pass a non-negative integer or a numpy.random.Generator."
        ) from None


def import_extra(module: str, extra: str, package: str = "") -> Any:
    """Import a module that comes with one of the extras. `package` is pip's name for it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = package or module.split(".")[0]
        raise SurveyError(
            f"This needs {package}. Run `pip install {package}`, or install pydesign with its "
            f"[{extra}] extra."
        ) from error
