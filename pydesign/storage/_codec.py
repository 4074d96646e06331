"""A record as JSON and NumPy arrays, and back. Nothing that is read is ever run.

The names in `_KINDS`, and their fields' names, are part of the file format.
"""

from __future__ import annotations

import datetime
import decimal
import io
import json
import zipfile
from dataclasses import fields
from typing import Any

import numpy as np
import pandas as pd

from pydesign._errors import SurveyError
from pydesign.columns._references import CompositeKey, Expression
from pydesign.design._replicates import Replicates
from pydesign.design._stage import ByStratum, PostCluster, Stage
from pydesign.design._survey import SurveyDesign
from pydesign.sample._record import PostTier, Record, SampledStage
from pydesign.schemes import (
    Cube,
    HartleyRao,
    LocalPivotal,
    Pareto,
    Poisson,
    RandomGroups,
    SequentialPoisson,
    Systematic,
)
from pydesign.schemes._frame import Draw, FrameArrays
from pydesign.variance._replicates import ReplicateWeights
from pydesign.variance._steps import Step

_KINDS: dict[str, Any] = {
    "record": Record,
    "tier": SampledStage,
    "post_tier": PostTier,
    "draw": Draw,
    "frame": FrameArrays,
    "step": Step,
    "replicate_weights": ReplicateWeights,
    "design": SurveyDesign,
    "stage": Stage,
    "post_cluster": PostCluster,
    "replicates": Replicates,
    "expression": Expression,
    "hartley_rao_options": HartleyRao,
    "random_groups_options": RandomGroups,
    "systematic_options": Systematic,
    "poisson_options": Poisson,
    "pareto_options": Pareto,
    "sequential_poisson_options": SequentialPoisson,
    "cube_options": Cube,
    "local_pivotal_options": LocalPivotal,
}
_NAMES = {kind: name for name, kind in _KINDS.items()}
_SEQUENCES: dict[str, Any] = {"several": CompositeKey, "tuple": tuple, "list": list}
# Labels that are written as text: their types, how to write one, and how to read it.
_LABELS: dict[str, tuple[Any, Any, Any]] = {
    "missing": ((type(pd.NA), type(pd.NaT)), str, lambda _: pd.NA),
    "timestamp": ((datetime.datetime, np.datetime64), str, pd.Timestamp),
    "date": (datetime.date, str, datetime.date.fromisoformat),
    "time": (datetime.time, str, datetime.time.fromisoformat),
    "timedelta": ((datetime.timedelta, np.timedelta64), str, pd.Timedelta),
    "decimal": (decimal.Decimal, str, decimal.Decimal),
    "bytes": (bytes, bytes.hex, bytes.fromhex),
}


class _Writer:
    def __init__(self) -> None:
        self.arrays: list[Any] = []
        self._places: dict[int, int] = {}

    def _array(self, array: Any) -> int:
        if id(array) not in self._places:
            self._places[id(array)] = len(self.arrays)
            self.arrays.append(array)
        return self._places[id(array)]

    def _labels(self, labels: Any) -> Any:
        plain = isinstance(labels.dtype, np.dtype) and labels.dtype.kind in "iufb"
        return self.write(labels.to_numpy() if plain else list(labels))

    def write(self, value: Any) -> Any:
        for name, (types, write, _) in _LABELS.items():
            if isinstance(value, types):
                return {name: write(value)}
        if isinstance(value, np.generic):
            value = value.item()
        if value is None or isinstance(value, bool | int | float | str):
            return value
        if isinstance(value, np.ndarray):
            return {"array": self._array(value)}
        if type(value) in _NAMES:
            given = {f.name: self.write(getattr(value, f.name)) for f in fields(value) if f.init}
            return {_NAMES[type(value)]: given}
        return self._container(value)

    def _container(self, value: Any) -> Any:
        for name, kind in _SEQUENCES.items():
            if isinstance(value, kind):
                return {name: [self.write(item) for item in value]}
        if isinstance(value, ByStratum):
            name, parts = "by_stratum", [list(value.items()), value.names]
        elif isinstance(value, dict):
            name, parts = "mapping", [list(value.items())]
        elif isinstance(value, pd.Interval):
            name, parts = "interval", [value.left, value.right, value.closed]
        elif isinstance(value, pd.Period):
            name, parts = "period", [value.ordinal, value.freqstr]
        elif isinstance(value, pd.DataFrame):
            columns = [self._labels(column) for _, column in value.items()]
            return {"table": [self._labels(value.index), self._labels(value.columns), *columns]}
        elif getattr(value, "format", None) == "csr":
            name, parts = "sparse", [value.data, value.indices, value.indptr, value.shape]
        else:
            raise SurveyError(
                f"The design uses the label {value!r:.60}, and a {type(value).__name__} cannot be "
                "saved. Turn that column into text or numbers before drawing or declaring."
            )
        return {name: [self.write(part) for part in parts]}


def _table(index: Any, names: Any, *columns: Any) -> pd.DataFrame:
    table = pd.DataFrame(dict(enumerate(columns)), range(len(index)))
    table.index, table.columns = (pd.Index(v, tupleize_cols=False) for v in (index, names))
    return table


def _sparse(data: Any, indices: Any, pointers: Any, shape: Any) -> Any:
    from scipy.sparse import csr_array

    table = csr_array((data, indices, pointers), shape)
    table.check_format()
    return table


_CONTAINERS: dict[str, Any] = {
    "by_stratum": lambda items, names: ByStratum(dict(items), names),
    "mapping": dict,
    "interval": pd.Interval,
    "period": lambda ordinal, frequency: pd.Period(ordinal=ordinal, freq=frequency),
    "table": _table,
    "sparse": _sparse,
}


def _read(value: Any, arrays: list[Any]) -> Any:
    if not isinstance(value, dict):
        return value
    ((name, content),) = value.items()
    if name == "array":
        return arrays[content]
    if name in _LABELS:
        return _LABELS[name][2](content)
    if name in _KINDS:
        given = {field: _read(item, arrays) for field, item in content.items()}
        return _KINDS[name](*given.pop("stages", ()), **given)
    parts = [_read(item, arrays) for item in content]
    return _SEQUENCES[name](parts) if name in _SEQUENCES else _CONTAINERS[name](*parts)


def encode(value: Any) -> bytes:
    writer, buffer = _Writer(), io.BytesIO()
    document = json.dumps(writer.write(value))
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        archive.writestr("record.json", document)
        for number, array in enumerate(writer.arrays):
            with archive.open(f"{number}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, array, allow_pickle=False)
    return buffer.getvalue()


def decode(payload: bytes) -> Any:
    with zipfile.ZipFile(io.BytesIO(payload)) as archive:
        arrays = [
            np.lib.format.read_array(archive.open(f"{number}.npy"), allow_pickle=False)
            for number in range(len(archive.namelist()) - 1)
        ]
        return _read(json.loads(archive.read("record.json")), arrays)
