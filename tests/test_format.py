"""The file format is written key by key, and does not follow the classes."""

import dataclasses
import importlib
import pkgutil

import pytest

import pydesign as pds
from pydesign.storage._kinds import KINDS

# These are built from a record, and are no part of one.
NOT_IN_A_RECORD = {"Basis"}


def descendants(base):
    for child in base.__subclasses__():
        yield child
        yield from descendants(child)


def field_names(kind):
    if dataclasses.is_dataclass(kind):
        return {field.name for field in dataclasses.fields(kind) if field.init}
    return set(kind._fields)


@pytest.mark.parametrize("kind", KINDS, ids=lambda kind: kind.name)
def test_every_field_of_a_class_has_a_key(kind):
    """If this fails, give the field a key in storage/_kinds.py, and old files a value for it."""
    assert set(kind.attributes.values()) == field_names(kind.stands_for)


def test_every_event_and_every_part_of_a_design_has_a_kind():
    from pydesign.design._stage import Described
    from pydesign.variance._history import Facts

    for folder in ("design", "sample", "schemes", "selection", "variance", "weighting"):
        package = importlib.import_module(f"pydesign.{folder}")
        for module in pkgutil.walk_packages(package.__path__, f"{package.__name__}."):
            importlib.import_module(module.name)
    options = [getattr(pds.schemes, name) for name in pds.schemes.__all__]
    classes = {*descendants(Facts), *descendants(Described), *options}
    stored = {kind.stands_for for kind in KINDS}
    lacking = {each.__name__ for each in classes - stored if not each.__subclasses__()}
    assert lacking == NOT_IN_A_RECORD
