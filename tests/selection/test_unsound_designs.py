"""Designs, frames and keys that would give a wrong number: the refusal, its remedy, its way out."""

import io

import numpy as np
import pandas as pd
import pytest

import pydesign as pds
from pydesign import Stage, SurveyDesign, SurveyError
from pydesign.values._keys import find

pytestmark = pytest.mark.filterwarnings(
    "error::pydesign.SurveyWarning", "error::pandas.errors.PerformanceWarning"
)


@pytest.fixture
def firms():
    """Two strata, with 6 of 50 and 6 of 90 firms."""
    table = pd.DataFrame({"h": np.repeat(["a", "b"], 6), "N": np.repeat([50, 90], 6)})
    return table.assign(w=table["N"] / 6, y=[3.0, 9, 4, 12, 7, 1, 20, 2, 15, 8, 30, 5], k=range(12))


@pytest.fixture(params=["pandas", "dask"])
def under(request):
    """The accessor of a table under a design."""

    def accessor(table, *stages, **design):
        if request.param == "dask":
            dask_dataframe = pytest.importorskip("dask.dataframe")
            pytest.importorskip("pydesign.dask")
            table = dask_dataframe.from_pandas(table, npartitions=3)
        return table.svy(SurveyDesign(*stages, **design))

    return accessor


def stratified_se(table, y):
    variances = y.groupby(table["h"]).var() / 6
    return np.sqrt(variances @ [50 * 44, 90 * 84])


@pytest.mark.parametrize("ids", [None, "k"])
@pytest.mark.parametrize("cut", ["y > 4", "k != 0"])
def test_a_file_that_was_cut_down_is_refused(firms, under, ids, cut):
    design = {"ids": ids, "strata": "h", "weights": "w", "fpc": "N"}
    part = firms.query(cut)
    for table in (part, part.astype({"w": "float32"}), part.round({"w": 2})):
        with pytest.raises(SurveyError, match=f"12 rows were drawn.*only {len(part)}.*whole file"):
            under(table, **design).total("y")
    whole = under(firms, **design).total("y", where=cut)
    assert whole.se.item() == pytest.approx(stratified_se(firms, firms["y"] * firms.eval(cut)))
    assert float(under(part, **design | {"weights": None}).count()) == pytest.approx(140)
    assert float(under(part, **design | {"fpc": None}).count()) == pytest.approx(part["w"].sum())


@pytest.mark.parametrize(
    "weights",
    [
        lambda t: 1.0,
        lambda t: t["w"] / t["w"].mean(),
        lambda t: t["w"] / t["w"].sum(),
        lambda t: t["w"].round(1),
        lambda t: t["w"] * 0.93,
        lambda t: t["w"] * np.tile([0.25, 0.75], 6),
        lambda t: t["w"] * (t["y"] > 4),
    ],
)
def test_whole_files_with_other_weights_are_taken(firms, under, weights):
    table = firms.assign(w=weights)
    mean = under(table, strata="h", weights="w", fpc="N").mean("y")
    assert float(mean) == pytest.approx(np.average(table["y"], weights=table["w"]))


def test_clusters_need_not_have_weights_of_the_population_over_the_sample(firms, under):
    table = firms.assign(c=firms["k"] // 3, w=10)
    assert float(under(table, ids="c", weights="w", fpc=50).count()) == pytest.approx(120)


def test_lonely_strata_first_suggest_declaring_the_whole_file(firms):
    with pytest.raises(SurveyError, match=r"\)\. If rows were dropped.*whole file.*lonely="):
        _ = firms.query("y > 10").svy.declare(strata="h", weights="w").svy.mean("y").se


@pytest.mark.parametrize("certain", [False, True])
def test_probabilities_are_refused_as_weights(firms, under, certain):
    table = firms.assign(p=np.where(certain & (firms["k"] == 0), 1, 1 / firms["w"]))
    with pytest.raises(SurveyError, match=r"'p'.*probs="):
        under(table, weights="p").mean("y")
    mean = table.svy.declare(probs="p").svy.mean("y")
    assert float(mean) == pytest.approx(np.average(table["y"], weights=1 / table["p"]))
    rescaled = under(table.assign(p=table["p"] / table["p"].mean()), weights="p").mean("y")
    assert float(rescaled) == pytest.approx(np.average(table["y"], weights=table["p"]))


def test_weights_that_average_below_one_are_taken(firms, under):
    table = firms.assign(w=[1.5] + [0.5] * 11)
    assert float(under(table, weights="w").count()) == pytest.approx(7)


@pytest.mark.parametrize("weights", [None, "share"])
def test_only_totals_and_counts_need_the_populations_size(firms, under, weights):
    sample = under(firms.assign(share=1 / 12, big=firms["y"] > 6), strata="h", weights=weights)
    for call in (lambda: sample.total("y"), sample.count, lambda: sample.crosstab("h", "big")):
        with pytest.raises(SurveyError, match=r"no weights|add up to 1"):
            call()
    assert float(sample.mean("y")) == pytest.approx(firms["y"].mean())
    assert sample.crosstab("h", "big", "index").estimate.sum() == pytest.approx(2)
    assert float(under(firms.assign(one=1), weights="one").total("y")) == pytest.approx(116)


def test_known_counts_give_a_sample_its_scale_and_nonresponse_does_not(firms):
    sample = firms.svy.declare(strata="h")
    assert float(sample.svy.poststratify("h", {"a": 50, "b": 90}).svy.count()) == pytest.approx(140)
    assert float(sample.svy.adjust(5).svy.count()) == pytest.approx(60)
    with pytest.raises(SurveyError, match="no weights"):
        sample.svy.nonresponse("y > 2").svy.count()


@pytest.mark.parametrize("twin", ["a ", "\xa0a", "\N{FULLWIDTH LATIN SMALL LETTER A}"])
@pytest.mark.parametrize("argument", ["strata", "ids"])
def test_twin_labels_are_refused_in_a_design(firms, under, argument, twin):
    table = firms.assign(h=firms["h"].mask(firms["k"] < 3, twin))
    with pytest.raises(SurveyError, match=r"'h' has labels.*\.str\.strip\(\)"):
        under(table, weights="w", **{argument: "h"}).total("y")
    tidy = table.assign(h=table["h"].str.strip().str.normalize("NFKC"))
    total = under(tidy, strata="h", fpc="N").total("y")
    assert total.se.item() == pytest.approx(stratified_se(firms, firms["y"]))


def test_case_tells_ids_apart_but_not_strata(firms, under):
    table = firms.assign(h=firms["h"].mask(firms["k"] < 3, "A"))
    assert under(table, ids="h", weights="w").mean("y").df.item() == 2
    with pytest.raises(SurveyError, match=r"'A', 'a'.*upper"):
        under(table, strata="h", weights="w").mean("y")
    renamed = table.replace({"h": {"A": "capital a"}})
    assert under(renamed, strata="h", weights="w").mean("y").df.item() == 9


DRAWS = {
    "select": lambda table, stage: table.svy.select(stage, rng=1),
    "phase": lambda table, stage: table.svy.declare(weights="w").svy.phase(stage, rng=1),
    "subsample": lambda table, stage: (
        table.assign(c=table["k"] % 2).svy.declare(ids="c", fpc=99).svy.subsample(stage, rng=1)
    ),
}


@pytest.mark.parametrize("draw", DRAWS.values(), ids=DRAWS)
def test_every_draw_refuses_twin_strata_and_sizes_of_zero(firms, draw):
    for twin in ("a ", "A"):
        with pytest.raises(SurveyError, match="'h' has labels"):
            draw(firms.assign(h=firms["h"].mask(firms["k"] < 3, twin)), Stage(strata="h", n=2))
    table, stage = firms.assign(x=firms["k"] + 9 * (firms["k"] > 0)), Stage(size="x", n=2)
    with pytest.raises(SurveyError, match=r"'x' is 0 .* row 0\."):
        draw(table, stage)
    assert len(draw(table.iloc[1:], stage)) == len(draw(table.replace({"x": {0: 1}}), stage))


@pytest.mark.parametrize("draw", DRAWS.values(), ids=DRAWS)
def test_no_draw_keeps_the_other_ids_as_categories(firms, draw):
    sample = draw(firms.assign(id=pd.Categorical(firms["k"])), Stage("id", n=2))
    assert set(sample["id"].cat.categories) == set(sample["id"])


def test_a_declared_frame_may_not_have_sizes_of_zero(firms):
    stage, rows = Stage("k", size="k", n=3), firms.iloc[[4, 7, 9]]
    with pytest.raises(SurveyError, match="'k' is 0 in the frame"):
        rows.svy.declare(stage, frame=firms)
    assert float(rows.svy.declare(stage, frame=firms.iloc[1:]).svy.total("k")) == pytest.approx(66)


def test_a_stratum_of_the_population_must_have_rows(firms, under):
    population = {"a": 50, "b": 90}
    with pytest.raises(SurveyError, match=r"1 stratum with no rows.*'c'.*drop the entry"):
        under(firms, Stage(strata="h", population=population | {"c": 7})).count()
    assert float(under(firms, Stage(strata="h", population=population)).count()) == pytest.approx(
        140
    )
    assert len(firms.svy.select(Stage(strata="h", n={"a": 2, "b": 3, "c": 4}), rng=1)) == 5


def test_a_population_of_one_is_no_census(firms, under):
    stage = Stage(strata="h", population="N")
    with pytest.raises(SurveyError, match=r"population='N' is 1.*n='all'"):
        under(firms.assign(N=1), stage).total("y")
    assert float(under(firms.assign(N=1 / firms["w"]), stage).count()) == pytest.approx(140)
    assert firms.svy.declare(Stage(strata="h", n="all")).svy.total("y").se.item() == 0


def test_clusters_that_lack_rows_of_the_frame_need_a_stage(firms):
    frame, clusters = firms.assign(c=firms["k"] // 3), Stage("c", n=2)
    rows = frame.iloc[[0, 1, 6, 8]]
    with pytest.raises(SurveyError, match=r"fewer rows than the frame.*c=0.*add a Stage"):
        rows.svy.declare(clusters, frame=frame)
    sample = rows.svy.declare(SurveyDesign(clusters, Stage("k")), frame=frame)
    assert float(sample.svy.count()) == pytest.approx(12)
    summed = frame.groupby("c", as_index=False)["y"].sum()
    sample = summed.iloc[[0, 2]].svy.declare(clusters, frame=summed)
    assert float(sample.svy.total("y")) == pytest.approx(2 * (16 + 37))


@pytest.mark.parametrize("label", ["Total", "GRAND TOTAL:", "Totals "])
@pytest.mark.parametrize("step", [1, -1])
def test_a_line_of_totals_is_refused(firms, label, step):
    line = pd.DataFrame({"h": [label], "y": [firms["y"].sum()]})
    frame, stage = pd.concat([firms[["h", "y"]], line], ignore_index=True)[::step], Stage(n=3)
    for call in (
        lambda: frame.svy.select(stage),
        lambda: frame.svy.declare(fpc=99),
        lambda: firms.iloc[:3].svy.declare(stage, frame=frame),
    ):
        with pytest.raises(SurveyError, match="line of totals"):
            call()
    assert len(frame.drop(index=12).svy.select(stage)) == 3
    assert len(frame.replace({"h": {label: "c"}}).svy.select(stage)) == 3


def test_a_firm_or_an_answer_may_be_called_total(firms):
    for rows in ([11], [3, 11]):
        table = firms.assign(name=firms["h"].mask(firms["k"].isin(rows), "Total"))
        assert float(table.svy.declare(weights="w").svy.count()) == pytest.approx(140)


@pytest.fixture
def homes():
    table = pd.DataFrame({"home": ["07", "08", "x9"], "area": [1, 1, 2], "rent": [5, 6, 7], "w": 4})
    return table.svy.declare(ids="area", weights="w")


@pytest.mark.parametrize("keys", [["07", "8"], ["07", "08 "], ["07", "X9"], ["07", "7.0"]])
def test_expand_refuses_keys_that_are_written_another_way(homes, keys):
    people = pd.DataFrame({"home": keys})
    with pytest.raises(SurveyError, match=f"they have '{keys[1]}' where the sample has"):
        homes.svy.expand(people, on="home")
    assert float(homes.svy.expand(people.head(1), on="home").svy.count()) == 4


def test_expand_leaves_out_rows_that_are_plainly_spare(homes):
    with pytest.warns(pds.SurveyWarning, match="2 new rows matched no"):
        assert len(homes.svy.expand(pd.DataFrame({"home": ["x9", "X9", "70"]}), on="home")) == 1


def test_expand_loses_no_column(homes):
    people = pd.DataFrame({"home": ["07", "07", "x9"], "rent": [2, 3, 7], "svy_weight": 0.5})
    result = homes.svy.expand(people.assign(area=[1, 1, 2]), on="home")
    assert result[["rent", "rent_sample", "svy_weight_old"]].to_numpy().T.tolist() == [
        [2, 3, 7],
        [5, 5, 7],
        [0.5] * 3,
    ]
    with pytest.raises(SurveyError, match=r"'area' that differs.*Rename or drop"):
        homes.svy.expand(people.assign(area=[40, 55, 90]), on="home")


def test_old_weights_are_kept_unless_they_are_the_new_ones(firms):
    table = firms.assign(svy_weight=3.0)
    for sample in (table.svy.declare(weights="w"), table.svy.select(Stage(n=6), rng=1)):
        assert (sample["svy_weight_old"] == 3).all()
    assert table.svy.declare(weights="svy_weight").columns.equals(table.columns)


def test_a_phase_needs_more_rows_than_terms(firms):
    first = firms.svy.declare(weights="w")
    with pytest.raises(SurveyError, match=r"no residuals.*fewer terms"):
        first.svy.phase(Stage(n=3), calibrate="~y + k", rng=1)
    second = first.svy.phase(Stage(n=3), calibrate="~1", rng=1)
    assert float(second.svy.count()) == pytest.approx(140)


def test_tables_of_other_libraries_are_refused_by_name(firms, homes):
    table = pytest.importorskip("pyarrow").table({"home": ["07"], "area": [1]})
    for call in (
        lambda: pds.SurveyAccessor(table),
        lambda: firms.svy.declare(Stage("k"), frame=table),
        lambda: homes.svy.subsample(Stage(n=2), table),
        lambda: homes.svy.expand(table, on="home"),
    ):
        with pytest.raises(SurveyError, match=r"not a pyarrow Table.*to_pandas"):
            call()
    assert len(homes.svy.expand(table.to_pandas(), on="home")) == 1


@pytest.mark.parametrize("arrow", [False, True])
def test_lists_are_no_labels(firms, arrow):
    cells = pd.Series([[k // 2] for k in range(12)])
    if arrow:
        pa = pytest.importorskip("pyarrow")
        cells = cells.astype(pd.ArrowDtype(pa.list_(pa.int64())))
    table = firms.assign(c=cells)
    sample = table.svy.declare(weights="w")
    for call in (
        lambda: table.svy.declare(ids="c"),
        lambda: table.svy.select(Stage(strata="c", n=2)),
        lambda: sample.svy.expand(table, on="c"),
        lambda: sample.svy.mean("y", by="c"),
    ):
        with pytest.raises(SurveyError, match="'c' holds lists"):
            call()


def test_a_wide_file_is_declared_quietly():
    text = pd.DataFrame(np.full((2, 150), 2.0)).to_csv(index=False)
    assert float(pd.read_csv(io.StringIO(text)).svy.declare(weights="0").svy.count()) == 4


def test_a_typed_decimal_finds_its_float32_label(firms):
    single = pd.Index([0.1, 0.2], dtype="float32")
    assert find(single, [0.2, 0.1, 0.3]).tolist() == [1, 0, -1]
    assert find(pd.Index([0.2, 0.1]), single).tolist() == [1, 0]
    frame = firms.assign(h=single.repeat(6))
    assert len(frame.svy.select(Stage(strata="h", n={0.1: 2, 0.2: 3}), rng=1)) == 5
