"""The operators and NumPy functions that an Estimate takes."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, Self, TypeAlias

import numpy as np
import pandas as pd

from pydesign._errors import SurveyError
from pydesign.results._arithmetic import combine, constant, monotone
from pydesign.results._figures import EstimateData

Operand: TypeAlias = "Operators | float | pd.Series"

_BINARY = {np.add: "+", np.subtract: "-", np.multiply: "*", np.true_divide: "/", np.power: "**"}
_MONOTONE = {np.exp: "exp", np.log: "log", np.sqrt: "sqrt"}
_COMPOSED: dict[np.ufunc, Callable[[Any], Any]] = {
    np.negative: lambda x: -x,
    np.positive: lambda x: x,
    np.square: lambda x: x**2,
    np.reciprocal: lambda x: 1 / x,
    np.log10: lambda x: np.log(x) / np.log(10),
    np.log2: lambda x: np.log(x) / np.log(2),
    np.log1p: lambda x: np.log(x + 1),
    np.expm1: lambda x: np.exp(x) - 1,
}


def _figures_of(operand: object) -> EstimateData:
    if isinstance(operand, np.ndarray) and operand.ndim == 0:
        operand = operand.item()
    return operand._figures if isinstance(operand, Operators) else constant(operand)


class Operators:
    __pandas_priority__ = 5000  # so that a Series leaves `series * estimate` to us

    def __init__(self, figures: EstimateData) -> None:
        self._figures = figures

    def _combined(self, sign: str, left: object, right: object) -> Self:
        return type(self)(combine(sign, _figures_of(left), _figures_of(right)))

    def __add__(self, other: Operand) -> Self:
        return self._combined("+", self, other)

    def __radd__(self, other: float | pd.Series) -> Self:
        return self._combined("+", other, self)

    def __sub__(self, other: Operand) -> Self:
        return self._combined("-", self, other)

    def __rsub__(self, other: float | pd.Series) -> Self:
        return self._combined("-", other, self)

    def __mul__(self, factor: Operand) -> Self:
        return self._combined("*", self, factor)

    def __rmul__(self, factor: float | pd.Series) -> Self:
        return self._combined("*", factor, self)

    def __truediv__(self, divisor: Operand) -> Self:
        return self._combined("/", self, divisor)

    def __rtruediv__(self, other: float | pd.Series) -> Self:
        return self._combined("/", other, self)

    def __pow__(self, other: Operand) -> Self:
        return self._combined("**", self, other)

    def __rpow__(self, other: float | pd.Series) -> Self:
        return self._combined("**", other, self)

    def __neg__(self) -> Self:
        return self * -1

    def __pos__(self) -> Self:
        return self

    def __array_ufunc__(
        self, function: np.ufunc, method: str, *inputs: Any, **options: Any
    ) -> Self:
        if method == "__call__" and not options:
            if function in _BINARY:
                return self._combined(_BINARY[function], *inputs)
            if function in _MONOTONE:
                return type(self)(monotone(_MONOTONE[function], self._figures))
            if function in _COMPOSED:
                return _COMPOSED[function](self)
        raise SurveyError(
            f"np.{function.__name__} does not apply to an Estimate in this way. There are + - * / "
            "**, np.exp, np.log and np.sqrt; for a sum use contrast; and .estimate gives the bare "
            "numbers."
        )
