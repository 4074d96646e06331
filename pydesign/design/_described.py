"""What the parts of a design share: they compare and print by the arguments that were given."""

from __future__ import annotations

from dataclasses import Field, fields
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from pydesign.schemes._options import ByStratum as ByStratum


class Described:
    """Equality and printing by the public fields of a dataclass."""

    __dataclass_fields__: ClassVar[dict[str, Field[Any]]]

    def _given(self) -> dict[str, Any]:
        """The arguments that were given, by name."""
        return {
            f.name: getattr(self, f.name)
            for f in fields(self)
            if f.compare and getattr(self, f.name) is not None
        }

    def _state(self) -> tuple[Any, ...]:
        """Those arguments in a form that can be compared and hashed."""

        def frozen(value: Any) -> Any:
            if isinstance(value, pd.DataFrame):
                return tuple(value.index), tuple(value.columns), value.to_numpy().tobytes()
            return value.tobytes() if isinstance(value, np.ndarray) else value

        return tuple((name, frozen(value)) for name, value in self._given().items())

    def __eq__(self, other: object) -> bool:
        return type(other) is type(self) and self._state() == other._state()

    def __hash__(self) -> int:
        return hash(self._state())

    def __repr__(self) -> str:
        def short(value: Any) -> str:
            return f"<{len(value)} × {len(value)}>" if hasattr(value, "shape") else repr(value)

        given = ", ".join(f"{name}={short(value)}" for name, value in self._given().items())
        return f"{type(self).__name__}({given})"
