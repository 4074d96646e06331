"""`export`: public files, read back as their readers would."""

import numpy as np
import pandas as pd
import pyreadstat
import pytest

import pydesign as pds

READERS = {
    ".csv": pd.read_csv,
    ".parquet": pd.read_parquet,
    ".dta": lambda path: pd.read_stata(path, convert_categoricals=False),
    ".sav": lambda path: pyreadstat.read_sav(str(path))[0],
}


def read_back(path):
    """The file, declared by the line that came with it."""
    guide = path.with_name(path.name + ".txt").read_text(encoding="utf-8")
    names = {"data": READERS[path.suffix](path), "pds": pds}
    exec(next(line for line in guide.splitlines() if line.startswith("sample = ")), names)
    return names["sample"]


def se(sample, y="P85"):
    return sample.svy.total(y).se.item()


@pytest.fixture
def towns():
    return pds.datasets.mu284()


@pytest.fixture
def pairs(towns):
    """Two towns in each region, for which successive differences are the design's formula."""
    return towns.svy.select(pds.Stage("LABEL", strata="REG", n=2), rng=1)


@pytest.mark.parametrize("suffix", READERS)
@pytest.mark.parametrize("replicates", [None, 12])
def test_readers_get_the_offices_error(pairs, tmp_path, suffix, replicates):
    public = read_back(pairs.svy.export(tmp_path / f"p{suffix}", replicates=replicates, rng=1))
    assert se(public) == pytest.approx(se(pairs))
    assert public.svy.total("P85").df.item() == 8
    assert not {"LABEL", "REG"} & set(public)


def test_few_replicates_give_their_number_less_one_degrees_of_freedom(towns, tmp_path):
    path = towns.svy.select(pds.Stage(n=60), rng=1).svy.export(
        tmp_path / "p.csv", replicates=12, rng=1
    )
    assert read_back(path).svy.total("P85").df.item() == 11


def test_a_file_whose_weights_were_halved_can_be_declared(towns, tmp_path):
    halved = towns.svy.select(pds.Stage(n=20), rng=1).svy.adjust(0.5)
    public = read_back(halved.svy.export(tmp_path / "p.csv", rng=1))
    assert se(public) == pytest.approx(142 * np.sqrt(halved.P85.var() * (1 / 20 - 1 / 284)))


@pytest.mark.parametrize("suffix", [".dta", ".sav"])
def test_labels_and_types_arrive(pairs, tmp_path, suffix):
    row = np.arange(16)
    sample = pairs.assign(
        sex=pd.array(np.where(row == 3, None, 1 + row % 2), "Int64"),
        town=pd.Categorical(np.where(row == 5, None, "Växjö")),
        big=row > 7,
        day=pd.Timestamp("2024-05-01", tz="Europe/Stockholm"),
        unasked=pd.array([None] * 16, "Int8"),
    ).svy.label({"sex": "Kön " * 70}, {"sex": {1: "Män", 2: "Kvinnor"}, "big": {True: "Big"}})
    path = sample.svy.export(tmp_path / f"p{suffix}", ["sex", "town", "big", "day", "unasked"])
    data, meta = getattr(pyreadstat, f"read_{suffix[1:]}")(str(path))
    assert meta.variable_value_labels == {"sex": {1: "Män", 2: "Kvinnor"}, "big": {1: "Big"}}
    assert meta.column_names_to_labels["sex"].startswith("Kön Kön")
    assert (data["sex"].isna().sum(), data["big"].sum()) == (1, 8)
    assert sorted(set(data["town"])) == ["", "Växjö"]
    assert (data["day"] == pd.Timestamp("2024-05-01")).all()
    assert "  - 2: Kvinnor" in (tmp_path / f"p{suffix}.txt").read_text(encoding="utf-8")


def test_columns_inside_a_designs_terms_and_options_stay_out(towns, tmp_path):
    stage = pds.Stage("CL", size="sum(P75)", n=8, scheme=pds.schemes.Systematic(sort="CL"))
    sample = towns.svy.select(stage, rng=1).svy.phase(pds.Stage(strata="REG", n=20), rng=1)
    public = pd.read_csv(sample.svy.export(tmp_path / "p.csv"))
    assert set(towns) - set(public) == {"CL", "P75", "REG"}


def test_the_fraction_is_the_least_reach_with_response(towns, tmp_path):
    sample = towns.svy.select(pds.SurveyDesign(pds.Stage("CL", n=10), pds.Stage(n=4)), rng=1)
    sample = sample.assign(ok=np.arange(40) % 4 > 0).svy.nonresponse("ok")
    public = pd.read_csv(sample.svy.export(tmp_path / "p.csv"))
    assert len(public) == 30
    assert public["svy_fpc"].unique() == pytest.approx([1 / public["svy_weight"].max()])


@pytest.mark.parametrize("later", ["subsample", "phase"])
@pytest.mark.parametrize("replicates", [None, 12])
def test_a_census_that_is_drawn_from_later(towns, tmp_path, later, replicates):
    if later == "phase":
        sample = towns.svy.declare(fpc=284).svy.phase(pds.Stage(strata="REG", n=2), rng=1)
    else:
        regions = towns.svy.select(pds.Stage("REG", n=8)).svy.adjust(2)
        sample = regions.svy.subsample(pds.Stage(n=2), rng=1)
    public = read_back(sample.svy.export(tmp_path / "p.csv", replicates=replicates))
    assert se(public) == pytest.approx(se(sample))


def test_replicates_redo_the_steps_and_are_never_shrunk(pairs, tmp_path):
    sample = pairs.assign(one=1).svy.calibrate({"one": 284, "P75": 8182}, "raking")
    public = read_back(sample.svy.export(tmp_path / "p.csv", replicates=12, rng=1))
    assert public["P75"] @ public.filter(like="svy_rep").to_numpy() == pytest.approx([8182] * 12)
    with pytest.warns(pds.SurveyWarning):
        far = pairs.assign(one=1).svy.calibrate({"one": 284, "P75": 1000})
    with pytest.warns(pds.SurveyWarning, match="negative"):
        far.svy.export(tmp_path / "p.csv", replicates=12, rng=1)


def test_a_filtered_sample_needs_replicates(towns, tmp_path):
    sample = towns.svy.select(pds.Stage(n=40), rng=1).query("P85 > 9")
    with pytest.raises(pds.SurveyError, match="replicates="):
        sample.svy.export(tmp_path / "p.csv")
    assert not list(tmp_path.iterdir())
    sample = towns.svy.select(pds.Stage(strata="REG", n=2), rng=1).query("P85 > 12")
    public = read_back(sample.svy.export(tmp_path / "p.csv", replicates=12))
    assert se(public) == pytest.approx(se(sample))


def test_a_unit_that_holds_nothing_still_counts(towns, tmp_path):
    areas = towns[["CL"]].drop_duplicates().svy.select(pds.Stage("CL", n=5), rng=1)
    sample = areas.svy.expand(towns[towns["CL"].isin(areas["CL"].iloc[1:])], on="CL")
    with pytest.raises(pds.SurveyError, match="1 sampled unit"):
        sample.svy.export(tmp_path / "p.csv")


def test_lonely_strata_are_joined(tmp_path):
    table = pd.DataFrame({"h": [1, 2, 2, 3, 3], "y": [3, 9, 4, 1, 7], "w": 10})
    sample = table.svy.declare(strata="h", weights="w", lonely="collapse")
    with pytest.warns(pds.SurveyWarning, match="1 stratum"):
        public = read_back(sample.svy.export(tmp_path / "p.csv"))
    assert se(public, "y") == pytest.approx(se(sample, "y"))


@pytest.mark.parametrize(
    ("file", "columns", "options", "message"),
    [
        ("p.xlsx", {}, {}, "suffixes"),
        ("p.csv", {"svy_psu": 1}, {}, "'svy_psu' would clash"),
        ("p.sav", {"p85": 1}, {}, "'P85', 'p85' would clash"),
        ("p.csv", {"old_svy_rep1": 1}, {"replicates": 12}, "old_svy_rep1"),
        ("p.dta", {"a.b": 1, "if": 1}, {}, "'a.b', 'if'"),
        ("p.sav", {"id": 2**60 + 1}, {}, "'id' holds whole numbers"),
        ("p.parquet", {"mixed": [1, "a"] * 8}, {}, "mixed"),
        ("p.csv", {}, {"columns": ["absent"]}, "absent"),
        ("p.csv", {}, {"replicates": 10}, "nearest"),
    ],
)
def test_a_refusal_leaves_no_file(pairs, tmp_path, file, columns, options, message):
    with pytest.raises(pds.SurveyError, match=message):
        pairs.assign(**columns).svy.export(tmp_path / file, **options)
    assert not list(tmp_path.iterdir())


def test_designs_that_a_public_file_cannot_show(towns, pairs, tmp_path):
    supplied = read_back(pairs.svy.export(tmp_path / "p.csv", replicates=12))
    with pytest.raises(pds.SurveyError, match="supplied replicates"):
        supplied.svy.export(tmp_path / "q.csv")
    poisson = towns.svy.select(pds.Stage(scheme="poisson", size="P75", n=30), rng=1)
    with pytest.raises(pds.SurveyError, match="generalized"):
        poisson.svy.export(tmp_path / "q.csv")
