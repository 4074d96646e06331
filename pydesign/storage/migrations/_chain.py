"""The chain of migrations, each of which turns one version's plain data into the next one's."""

from __future__ import annotations

import hashlib
from collections.abc import Callable
from functools import partial
from typing import Any

import pandas as pd

from pydesign._arrays import Ints
from pydesign.sample._record import Record
from pydesign.storage._kinds import as_objects
from pydesign.storage._table import from_arrow
from pydesign.storage.migrations import _version_1, _version_2

VERSION = 3

# By the version that they start from. A migration takes plain data, and a function that gives the
# objects for plain data of the next version, in case it needs something that only they work out.
_MIGRATIONS: dict[int, Callable[[Any, Callable[[Any], Any]], Any]] = {
    1: _version_1.migrated,
    2: _version_2.migrated,
}


def objects_of(plain: Any, version: int) -> Any:
    """Today's objects, for plain data of this version."""
    for old in range(version, VERSION):
        plain = _MIGRATIONS[old](plain, partial(objects_of, version=old + 1))
    return as_objects(plain)


def restored(plain: Any, table: Any, version: int) -> tuple[pd.DataFrame, Record, Ints | None]:
    """A file's DataFrame, its record and the rows' places in that, from its payload and table."""
    content = objects_of(plain, version)
    data = (_version_1.from_arrow if version == 1 else from_arrow)(table, content["table"])
    record = content["record"]
    if version <= 2:
        record = _version_2.with_verdicts(record, data)
    return data, record, content["position"]


def is_intact_without_seal(payload: bytes, header: dict[str, Any]) -> bool:
    """Version 1 has no seal, and a checksum of the payload alone."""
    return hashlib.sha256(payload).hexdigest() == header.get("sha256")
