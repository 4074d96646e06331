"""The file format is written key by key, and does not follow the classes."""

import dataclasses
import importlib
import json
import pkgutil
import runpy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.sparse import issparse

import pydesign as pds
from pydesign import Stage, SurveyDesign
from pydesign.design._described import Described
from pydesign.schemes._catalogue import SCHEMES
from pydesign.storage._kinds import KINDS
from pydesign.variance._history import Event

pytestmark = pytest.mark.filterwarnings("ignore::pydesign.SurveyWarning")

DATA = Path(__file__).parents[1] / "data"
MAKER = runpy.run_path(str(DATA / "make_version_3.py"))
FIGURES = {
    f"{version}/{name}": figures
    for version in ("version_2", "version_3")
    for name, figures in json.loads((DATA / version / "figures.json").read_text()).items()
}
TOWNS = pds.datasets.mu284()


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
    for folder in ("design", "sample", "schemes", "selection", "variance", "weighting"):
        package = importlib.import_module(f"pydesign.{folder}")
        for module in pkgutil.walk_packages(package.__path__, f"{package.__name__}."):
            importlib.import_module(module.name)
    options = [getattr(pds.schemes, name) for name in pds.schemes.__all__]
    classes = {*descendants(Event), *descendants(Described), *options}
    # The events that judging a design makes for its own use are never in a saved record.
    classes = {each for each in classes if not each.__module__.startswith("pydesign.efficiency")}
    stored = {kind.stands_for for kind in KINDS}
    lacking = {each.__name__ for each in classes - stored if not each.__subclasses__()}
    assert not lacking


def assert_same(found, saved, met):
    """Field by field, all the way down. `met` gathers the classes that were compared."""
    if issparse(saved):
        found, saved = found.toarray(), saved.toarray()
    met.add(type(saved))
    if isinstance(saved, np.ndarray):
        np.testing.assert_array_equal(found, saved, strict=True)
    elif isinstance(saved, pd.DataFrame):
        pd.testing.assert_frame_equal(found, saved, check_exact=True)
    elif dataclasses.is_dataclass(saved) or hasattr(saved, "_fields"):
        assert type(found) is type(saved)
        for name in field_names(type(saved)):
            assert_same(getattr(found, name), getattr(saved, name), met)
    elif isinstance(saved, dict):
        assert_same(list(found.items()), list(saved.items()), met)
    elif isinstance(saved, list | tuple):
        assert type(found) is type(saved)
        for pair in zip(found, saved, strict=True):
            assert_same(*pair, met)
    else:
        assert found == saved


def assert_comes_back(sample, met=None):
    sample.svy.save("sample.parquet", full=True)
    found = pds.load("sample.parquet")
    loaded, saved = (table["svy_weight"].dtype._record for table in (found, sample))
    assert_same(loaded, saved, set() if met is None else met)
    pd.testing.assert_frame_equal(found, sample, check_exact=True)
    assert loaded.design == saved.design
    assert repr(found.svy.summary()) == repr(sample.svy.summary())
    return found


def test_a_record_with_every_kind_of_entry_comes_back():
    met = set()
    for name, sample in MAKER["samples"]():
        found = assert_comes_back(sample, met)
        np.testing.assert_equal(MAKER["figures_of"](found), MAKER["figures_of"](sample))
        sample.svy.save("confined.parquet", full=name in MAKER["SAVED_IN_FULL"])
        assert_comes_back(pds.load("confined.parquet"), met)
    assert {kind.stands_for for kind in KINDS} <= met


@pytest.mark.parametrize("scheme", SCHEMES)
def test_every_scheme_comes_back(scheme):
    frame = TOWNS.head(24).assign(x=1 + TOWNS["LABEL"] % 2 if scheme == "stevens" else TOWNS["S82"])
    n = 2 if scheme in ("durbin", "ht_quadratic", "one_of_three", "des_raj_optimal") else 4
    sample = frame.assign(x=frame["x"] + 200).svy.select(Stage(scheme=scheme, size="x", n=n), rng=1)
    found, saved = (
        table.svy.total("P85").variance for table in (assert_comes_back(sample), sample)
    )
    np.testing.assert_array_equal(found, saved)


def test_a_large_record_comes_back():
    rows = np.arange(2**16)
    table = pd.DataFrame(
        {"unit": rows // 64, "w": np.random.default_rng(1).uniform(1, 9, len(rows))}
    )
    assert_comes_back(table.svy.declare(ids="unit", weights="w"))


DAYS = pd.date_range("2020-03-28", periods=2)


@pytest.mark.parametrize(
    "labels",
    [
        DAYS.tz_localize("Europe/Stockholm"),
        DAYS.to_period("D"),
        DAYS - DAYS[0],
        pd.Index(DAYS.date),
        pd.interval_range(0, 2),
        pd.Index([2**60, 2**60 + 1], dtype="UInt64"),
        pd.Index([b"a", b"\xff"]),
        pd.CategoricalIndex(["low", "high"], ["low", "mid", "high"], ordered=True),
    ],
    ids=lambda labels: str(labels.dtype),
)
def test_the_labels_of_strata_come_back(labels):
    frame = TOWNS.assign(stratum=labels.take(TOWNS["LABEL"] % 2))
    assert_comes_back(frame.svy.select(Stage(strata="stratum", n=pd.Series([3, 4], labels)), rng=1))


def test_a_label_that_cannot_be_saved_is_refused():
    frame = TOWNS.assign(stratum=[frozenset([k % 2]) for k in range(284)])
    sample = frame.svy.select(Stage(strata="stratum", n=3), rng=1).drop(columns="stratum")
    with pytest.raises(pds.SurveyError, match="strata or units cannot be saved"):
        sample.svy.save("sample.parquet")
    assert not list(Path().iterdir())


def test_loading_does_not_check_a_design_again(monkeypatch):
    def stricter(*arguments, **options):
        raise pds.SurveyError("This is no longer allowed.")

    for kind in (Stage, pds.PostCluster, pds.Replicates, SurveyDesign, pds.schemes.HartleyRao):
        monkeypatch.setattr(kind, "__init__", stricter)
    for version in ("version_1", "version_2"):
        for name in ("supplied", "hartley_rao"):
            assert len(pds.load(DATA / version / f"{name}.parquet")) in (12, 36)


@pytest.mark.parametrize("name", FIGURES)
def test_saved_files_give_the_figures_of_their_release(name):
    found = MAKER["figures_of"](pds.load(DATA / f"{name}.parquet"))
    for member, expected in FIGURES[name].items():
        np.testing.assert_allclose(found[member], expected, rtol=1e-9)


def test_a_version_2_cube_sample_declared_without_its_frame_keeps_its_variance_formula():
    # Written by 0.2.0, from Stage(probs="p", scheme=Cube(["P75"])). The figure is that release's.
    sample = pds.load(DATA / "version_2_cube_without_frame.parquet")
    with pytest.warns(pds.SurveyWarning, match="deville_tille"):
        variance = sample.svy.total("RMT85").variance.iloc[0]
    assert variance == pytest.approx(1606708.9794158451, rel=1e-9)


def test_a_version_2_file_keeps_its_labels():
    sample = pds.load(DATA / "version_2" / "labels.parquet")
    text = sample.svy.mean("RMT85", by="half").table().to_markdown()
    assert "Revenue" in text
    assert "The north" in text


def test_older_files_open_with_adjusted_inference_and_textbook_inference_is_saved():
    for version in ("version_1", "version_2"):
        assert pds.load(DATA / version / "supplied.parquet").svy.design.inference == "adjusted"
    sample = TOWNS.head(9).svy.declare(Stage(population=284), inference="textbook")
    assert assert_comes_back(sample).svy.design.inference == "textbook"
