"""Every public name is documented, and takes the calls that it took in earlier releases."""

import doctest
import inspect
import json
import re
from pathlib import Path

import pytest
from signatures import parameters, public_members

import pydesign._errors

MEMBERS = dict(public_members())
RELEASES = sorted((Path(__file__).parents[1] / "data").glob("signatures_*.json"))
RELEASED = {
    f"{path.stem.removeprefix('signatures_')} {name}": signature
    for path in RELEASES
    for name, signature in json.loads(path.read_text()).items()
}
# Defaults that gave a wrong result. The changelog has the upgrade step of each.
CHANGED_DEFAULTS = {
    ("pydesign.PostCluster", "variance"),
    ("pydesign.SurveyAccessor.total", "skipna"),
    ("pydesign.dask.DaskAccessor.total", "skipna"),
}
# This leaves out the defaults of fields, and the methods that `Models` has for being a mapping.
OUR_OWN = {
    name: member
    for name, member in MEMBERS.items()
    if isinstance(member, property) or getattr(member, "__module__", "").startswith("pydesign")
}


def documented_arguments(docstring):
    section = re.search(r"^Parameters\n-+\n(.*?)(?=\n\w+\n-+\n|\Z)", docstring, re.S | re.M)
    entries = re.findall(r"^(\S.*?)(?: :.*)?$", section[1], re.M) if section else []
    return {name.lstrip("*") for entry in entries for name in entry.split(", ")}


@pytest.mark.parametrize("name", OUR_OWN)
def test_a_docstring_has_each_argument_and_an_example(name):
    docstring = inspect.getdoc(OUR_OWN[name])
    arguments = {argument for argument, _, _ in parameters(OUR_OWN[name]) or []}
    assert documented_arguments(docstring) == arguments
    assert re.search(r"^Examples\n-+\n.*^>>> ", docstring, re.S | re.M)
    assert not re.search(r"^\s*\{\w+\}$", docstring, re.M)


def test_the_examples_of_every_public_name_are_run(pytestconfig):
    """Pytest finds a docstring in the module that defines it, even behind a decorator."""
    assert pytestconfig.getoption("doctestmodules")
    modules = {inspect.getmodule(getattr(each, "fget", each)) for each in OUR_OWN.values()}
    modules.add(inspect.getmodule(pydesign._errors))
    found = {test.docstring for module in modules for test in doctest.DocTestFinder().find(module)}
    assert [name for name, member in OUR_OWN.items() if member.__doc__ not in found] == []


def by_position(signature):
    return [name for name, kind, _ in signature if "POSITIONAL" in kind]


@pytest.mark.parametrize("release_and_name", RELEASED)
def test_a_released_signature_still_takes_its_calls(release_and_name):
    member = release_and_name.split()[1]
    then, now = RELEASED[release_and_name], parameters(MEMBERS[member])
    assert (then is None) == (now is None)
    then, now = then or [], now or []
    assert by_position(now)[: len(by_position(then))] == by_position(then)
    defaults = {name: default for name, _, default in now}
    for name, _, default in then:
        assert name in defaults
        assert default in (None, defaults[name]) or (member, name) in CHANGED_DEFAULTS
    was_required = {name for name, _, default in then if default is None}
    assert {name for name, default in defaults.items() if default is None} <= was_required
