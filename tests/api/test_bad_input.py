"""Each fault gets a SurveyError that names it, and untidy input gets the clean result."""

import io

import numpy as np
import pandas as pd
import pytest

import pydesign as pds
from pydesign import PostCluster, Stage, SurveyDesign
from pydesign.schemes import HartleyRao, RandomGroups

BIG = {"no": 140, "yes": 144}


def spoilt(table, column, value):
    return table.assign(
        **{column: table[column].astype(object).mask(table.index == 5, value).infer_objects()}
    )


def declare(table, **options):
    return table.svy.declare(**{"strata": "REG", "fpc": "N"} | options)


def select(table, *ids, **stage):
    return table.svy.select(SurveyDesign(Stage(*ids, **stage)), rng=1)


def framed(table, frame, *ids, **stage):
    return table.svy.declare(SurveyDesign(Stage(*ids, **stage)), frame=frame)


def reread(table, writing, **reading):
    return pd.read_csv(io.StringIO(table.to_csv(index=False, **writing)), **reading)


DESIGN_FAULTS = {
    r"Did you mean 'sampford'": lambda: Stage(scheme="Samford"),
    r"n must be a whole number": lambda: Stage(n=2.5),
    r"n for stratum 'b'": lambda: Stage(n={"a": 2, "b": 0}),
    r"'murthy' does not suit.*'ht', 'ratio'": lambda: Stage(size="x", estimator="murthy"),
    r"hits= has no meaning": lambda: Stage(n=2, hits="k"),
    r"label of a column, not a Series": lambda: Stage(size=pd.Series([1])),
    r"joint must be square": lambda: Stage(joint=[[1, 2]]),
    r"must be the last stage": lambda: SurveyDesign(PostCluster("g", n=2), Stage()),
    r"either stages or the shorthand": lambda: SurveyDesign(Stage(), strata="h"),
    r"2 terms.*pass a list": lambda: SurveyDesign(strata="~a + b"),
    r'fpc="~first \+ second"': lambda: SurveyDesign(ids=["a", "b"], fpc=["N", "M"]),
    r"in each row, pass a column's label": lambda: SurveyDesign(probs=[0.1, 0.2, 0.1]),
    r"cannot be drawn from population": lambda: PostCluster("g", n=5, population=4),
    r"fay=1": lambda: pds.Replicates("r.*", method="brr", fay=1),
    r"regular expression": lambda: pds.Replicates("r(", method="brr"),
    r"inner='poisson'": lambda: RandomGroups("poisson"),
    r"positions 1": lambda: pds.inclusion_probabilities([1, -2, 3], 2),
    r"Pass units=": lambda: pds.joint_probabilities(np.ones(50_000), 2),
}
TABLE_FAULTS = {
    r"'REG' is missing in row 5": lambda t: declare(spoilt(t, "REG", None)),
    r"'big' is missing in row 5": lambda t: declare(spoilt(t, "big", " "), strata="big", fpc=999),
    r"'N'.*varies.*REG=1": lambda t: declare(spoilt(t, "N", 99)),
    r"'K' is negative in row 5": lambda t: declare(spoilt(t, "K", -9), weights="K"),
    r"smaller than the sample.*REG=2": lambda t: declare(t, fpc=40),
    r"'K' is not a probability": lambda t: t.svy.declare(probs="K"),
    r"no argument 'weight'": lambda t: t.svy.declare(weight="K"),
    r"has no rows": lambda t: declare(t.head(0)),
    r"reset_index": lambda t: declare(t.set_index("REG")),
    r"2 columns named 'N'": lambda t: declare(t.rename(columns={"K": "N"})),
    r"Stage 2 gives no probabilities": lambda t: t.svy.declare(ids="~CL + LABEL", fpc="~M"),
    r"sep=';'": lambda t: declare(reread(t, {"sep": ";"})),
    r"sep='\\t'": lambda t: declare(reread(t, {"sep": "\t"})),
    r"skiprows": lambda t: declare(pd.read_csv(io.StringIO("Towns\n" + t.to_csv(index=False)))),
    r"'w'.*decimal=','": lambda t: declare(
        reread(t.assign(w=1.25), {"sep": ";", "decimal": ","}, sep=";"), weights="w"
    ),
    r"thousands=','": lambda t: declare(t.assign(y=t["REV84"].map("{:,}".format))).svy.glm(
        "P85 ~ y"
    ),
    r"na_values=\['\.'\]": lambda t: declare(spoilt(t, "P85", ".")).svy.total("P85"),
    r"varies within a unit.*sum\(P75\)": lambda t: select(t, "CL", size="P75", n=3),
    r"more than the units.*REG=7": lambda t: select(t, strata="REG", n=20),
    r"no entry.*REG=2": lambda t: select(t, strata="REG", n={1: 2}),
    r"needs a measure of size": lambda t: select(t, scheme="sampford", n=3),
    r"each stage needs n": lambda t: select(t, size="P75"),
    r"rng='a'": lambda t: t.svy.select(SurveyDesign(Stage(n=2)), rng="a"),
    r"too much work": lambda t: select(
        t.assign(x=np.sqrt(t["P75"])), scheme=HartleyRao("exact"), size="x", n=3
    ),
    r"no feasible random groups": lambda t: select(
        spoilt(t, "S82", 1850), scheme="random_groups", size="S82", n=8
    ),
    r"not in the frame \(LABEL=1\)": lambda t: framed(t.head(3), t.iloc[1:], "LABEL"),
    r"disagree.*ids=": lambda t: framed(t.tail(3).reset_index(drop=True), t, size="P75"),
    r"index alone": lambda t: framed(t.head(3), t, n=3),
    r"n = 4, and the sample 3": lambda t: framed(t.head(3), t, "LABEL", n=4),
    r"no sampled unit.*REG=2": lambda t: framed(t.head(3), t, "LABEL", strata="REG"),
    r"with certainty are not in the sample.*LABEL=137": lambda t: framed(
        t.head(30), t, "LABEL", size="P75"
    ),
    r"more rows than the frame.*LABEL=2": lambda t: framed(t.iloc[[1, 1, 2]], t, "LABEL"),
    r"too large or too small": lambda t: select(t.assign(x=t["S82"] * 1e305), size="x", n=2),
    r"listed twice": lambda t: framed(t.iloc[[1, 1, 2]], t, size="S82"),
    r"disagree on 'P75'": lambda t: framed(spoilt(t, "P75", 1).head(6), t, "LABEL", size="P75"),
    r"Stage\(draw=": lambda t: framed(
        t.head(3), t, size="P75", scheme="successive", estimator="des_raj"
    ),
    r"1, 2, … n": lambda t: framed(t.head(3), t, size="P75", scheme="successive", draw="REG"),
    r"Stage\(hits=": lambda t: framed(t.head(3), t, size="P75", scheme="inverse"),
    r"Stage\(groups=": lambda t: framed(t.head(3), t, size="P75", scheme="rao_hartley_cochran"),
    r"Pass frame=": lambda t: framed(t.head(3), None, size="P75"),
    r"estimator 'murthy', whose": lambda t: select(
        t, scheme="successive", size="P75", n=9
    ).svy.replicate(),
    r"no formula for the estimator 'ratio'": lambda t: (
        select(t, strata="REG", scheme="srs", size="P75", n=4, estimator="ratio")
        .svy.poststratify("REG", t["REG"].value_counts())
        .svy.efficiency("P85")
    ),
    r"minimum=2.*needs 16": lambda t: t.svy.allocate("REG", 10),
    r"at most 142": lambda t: t.svy.stratify("P75", 200),
    r"'P85' of the frame is missing": lambda t: spoilt(t, "P85", None).svy.compare(
        "P85", size="P75", n=2
    ),
    r"no exact result": lambda t: t.svy.compare(
        "P85", {"m": Stage(scheme="successive", size="P75", n=9)}, "exact"
    ),
    r"svy.declare": lambda t: t.svy.mean("P85"),
}
SAMPLE_FAULTS = {
    r"Did you mean 'RMT85'": lambda s: s.svy.total("rmt85 "),
    r"no column 'nope'": lambda s: s.svy.total("~np.log(nope)"),
    r"no column 'nix'": lambda s: s.svy.total("P85", where="nix > 1"),
    r"no column 'nil'": lambda s: s.svy.glm("P85 ~ nil"),
    r"Write I\(P85 - P75\)": lambda s: s.svy.total("~P85 - P75"),
    r"Write \*\*": lambda s: s.svy.glm("P85 ~ I(P75^2)"),
    r"'CL' is not one": lambda s: s.svy.glm("P85 ~ P75 + (1|CL)"),
    r"mean `or`": lambda s: s.svy.total("~I((P75 > 9) + (P85 > 9))"),
    r"back quotes": lambda s: s.svy.glm("P85 ~ P75 S82"),
    r"I\(x \*\* 2\)": lambda s: s.svy.glm("P85 ~ poly(P75, 2)"),
    r"'REG'.*Remove the quotes": lambda s: s.svy.mean("P85", where="REG == '2'"),
    r"'P75'.*na_values": lambda s: spoilt(s, "P75", ".").svy.mean("P85", where="P75 != 9"),
    r"depends on the other rows": lambda s: s.svy.glm("P85 ~ I(P75 - P75.mean())").predict(
        s.head()
    ),
    r"'big' holds text.*proportion": lambda s: s.svy.mean("big"),
    r"datetime": lambda s: s.assign(day=pd.Timestamp(2020, 1, 1)).svy.mean("day"),
    r"infinite.*row 5": lambda s: spoilt(s, "P85", np.inf).svy.mean("P85"),
    r"'y' is missing in every row": lambda s: s.assign(y=None).svy.proportion("y"),
    r"True or False": lambda s: s.svy.mean("P85", where="P75"),
    r"one value for each": lambda s: s.svy.mean("P85", where=[True]),
    r"index does not match": lambda s: s.svy.mean("P85", where=s["P75"].reset_index(drop=True) > 9),
    r"pass 0.5": lambda s: s.svy.quantile("P85", 50),
    r"alpha must": lambda s: s.svy.mean("P85").conf_int(95),
    r"labelled 'maybe'": lambda s: s.svy.mean("P85", by="big").contrast({"maybe": 1}),
    r"one finite number": lambda s: s.svy.mean("P85") / "100",
    r"each domain to its own total": lambda s: s.svy.ratio("P85", "P75", total=8182, by="big"),
    r"compares two groups": lambda s: s.svy.ttest("P85 ~ REG"),
    r"from 0 to 1": lambda s: s.svy.glm("P85 ~ P75", "binomial"),
    r"np.log\(CS82 - 8\).* undefined": lambda s: s.svy.glm("P85 ~ np.log(CS82 - 8)"),
    r"subsample.*detach": lambda s: declare(s),
    r"whole population.*detach": lambda s: s.svy.compare("P85", size="P75", n=2),
    r"filtered out": lambda s: s.head(50).svy.trim(upper=3.1),
    r"no positive total, for big='yes'": lambda s: s.svy.poststratify("big", {"no": 140}),
    r"no sampled row, for big='huge'": lambda s: s.svy.poststratify("big", BIG | {"huge": 1}),
    r"left add up to 285": lambda s: s.svy.rake({"big": BIG, "left": {"no": 190, "yes": 95}}),
    r"totals of big='no'.*Check": lambda s: s.assign(twin=s["big"]).svy.rake(
        {"big": BIG, "twin": {"no": 84, "yes": 200}}
    ),
    r"Widen the bounds": lambda s: s.svy.calibrate({"P75": 9000}, "logit", (0.9, 1.1)),
    r"low < 1 < high": lambda s: s.svy.calibrate({"P75": 9000}, "logit"),
    r"not ratios": lambda s: s.svy.trim(upper=2),
    r"Nobody responded in REG=1": lambda s: s.svy.nonresponse("REG > 1", by="REG"),
    r"'P85' is not 0 or 1": lambda s: s.svy.nonresponse("P85"),
    r"exactly two.*REG=1": lambda s: s.svy.replicate("brr"),
    r"replicate weights. Leave": lambda s: s.svy.replicate().svy.total("P85", variance="wr"),
    r"after weighting": lambda s: s.svy.poststratify("big", BIG).svy.total("P85", estimator="ht"),
    r"ratio estimator needs a size": lambda s: s.svy.total("P85", estimator="ratio"),
}


@pytest.mark.parametrize("message", DESIGN_FAULTS)
def test_faults_of_a_design(message):
    with pytest.raises(pds.SurveyError, match=message):
        DESIGN_FAULTS[message]()


@pytest.mark.parametrize("message", [*TABLE_FAULTS, *SAMPLE_FAULTS])
def test_faults_of_the_data_change_nothing(message, towns, stratified):
    table = towns if message in TABLE_FAULTS else stratified
    before = table.copy()
    with pytest.raises(pds.SurveyError, match=message):
        (TABLE_FAULTS | SAMPLE_FAULTS)[message](table)
    pd.testing.assert_frame_equal(table, before)


SUSPICIOUS = {
    r"'No ', 'no'|'no', 'No '": lambda t: declare(spoilt(t, "big", "No ")).svy.count(by="big"),
    r"single random draw in REG=1": lambda t: select(t, "CL", strata="REG", size="sum(P75)", n=2),
    r"negative": lambda t: declare(t.iloc[::3]).svy.calibrate({"big": BIG, "P75": 100}),
}


@pytest.mark.parametrize("message", SUSPICIOUS)
def test_suspicious_input_warns_at_the_callers_line(message, towns):
    with pytest.warns(pds.SurveyWarning, match=message) as caught:
        SUSPICIOUS[message](towns)
    assert caught[0].filename == __file__


UNTIDY = {
    "text": lambda t: t.astype(str),
    "padded text": lambda t: t.assign(RMT85=t["RMT85"].map(" {} ".format)),
    "objects": lambda t: t.astype(object),
    "nullable": lambda t: t.convert_dtypes(),
    "arrow": lambda t: t.convert_dtypes(dtype_backend="pyarrow"),
    "categories": lambda t: t.astype(
        dict.fromkeys(["CL", "LABEL", "big", "left", "M", "S82"], "category")
    ),
    "arrow categories": lambda t: pd.read_parquet(
        io.BytesIO(t.astype({"big": "category", "left": "category"}).to_parquet()),
        dtype_backend="pyarrow",
    ),
    "narrow": lambda t: t.astype(
        {"REG": "uint8", "CL": "int8", "P75": "int16", "RMT85": "float32"}
    ),
    "far apart": lambda t: t.assign(CL=t["CL"] * 10**15, LABEL=-t["LABEL"]),
    "dates": lambda t: t.assign(CL=pd.to_datetime(t["CL"], unit="D")),
    "empty rows": lambda t: t.reindex(range(-2, 290)),
    "blank rows": lambda t: t.astype(str).reindex(range(290), fill_value=""),
    "repeated index": lambda t: t.set_axis([0] * len(t)),
    "two-level index": lambda t: t.set_index(["REG", "LABEL"], drop=False),
}


def analysis(frame):
    design = SurveyDesign(
        Stage("CL", strata="big", size="sum(P75)", n={"no": 9, "yes": 9}), Stage("LABEL", n=2)
    )
    drawn = frame.svy.select(design, rng=1)
    sample = drawn.svy.detach().svy.declare(design, frame=frame).svy.poststratify("M", {50: 284})
    results = [
        sample.svy.mean("RMT85", by="S82", where="P75 > 5"),
        sample.svy.total("~I(P75 * P75)"),
        sample.svy.glm("RMT85 ~ P75 + left"),
    ]
    return np.concatenate([result.to_frame()[["estimate", "se"]] for result in results])


@pytest.mark.parametrize("name", UNTIDY)
def test_untidy_input_gives_the_clean_result(towns, name):
    np.testing.assert_allclose(analysis(UNTIDY[name](towns)), analysis(towns), atol=1e-9)


def test_designs_are_immutable_and_comparable():
    short = SurveyDesign(ids="~CL + LABEL", strata="~REG", fpc="~M + K")
    long = SurveyDesign(Stage("CL", strata=["REG"], population="M"), Stage("LABEL", population="K"))
    assert short == long != SurveyDesign(ids=["CL", "LABEL"], strata="REG", fpc="M")
    assert (
        len({short, long, SurveyDesign(Stage(n={1: 2})), SurveyDesign(Stage(n=pd.Series({1: 2})))})
        == 2
    )
    with pytest.raises(AttributeError):
        short.lonely = "remove"


@pytest.mark.parametrize("dtype", ["int8", "uint8", "Int8", "int64", "str", "category", "padded"])
@pytest.mark.parametrize(
    ("term", "query"),
    [
        ("z * z * z > 99_999", "z * z * z > 99_999"),
        ("z == k", "z == @k and big != '1'"),
        ("I(z - 50) > 0", "z - 50 > 0"),
    ],
)
def test_conditions_see_the_numbers_however_they_are_stored(stratified, dtype, term, query):
    k, z = 41, stratified["S82"]
    expected = stratified["svy_weight"][eval(term, {"z": z, "k": k, "I": lambda v: v})].sum()
    sample = stratified.assign(
        one=1, z=z.map("{:04}".format) if dtype == "padded" else z.astype(dtype)
    )
    assert sample.svy.total("one", where=query).estimate.iloc[0] == pytest.approx(expected)
    assert sample.svy.total(f"~I({term})").estimate.iloc[0] == pytest.approx(expected)


def test_text_that_is_compared_with_text_stays_text(stratified):
    sample = stratified.assign(z=stratified["REG"].astype(str), one=1)
    assert sample.svy.total("~z.isin(['2'])").estimate.iloc[0] == pytest.approx(48)
    assert sample.svy.total("one", where="z == '2'").estimate.iloc[0] == pytest.approx(48)
    assert "C(z, Treatment('2'))[T.1]" in sample.svy.glm("P85 ~ C(z, Treatment('2'))").params


def test_large_integers_do_not_overflow(stratified):
    sample = stratified.assign(x=stratified["P85"] * 10**9)
    squares = (sample.svy.total(f"~I({y}**2)").estimate.iloc[0] for y in ("x", "P85"))
    assert next(squares) == pytest.approx(1e18 * next(squares))


@pytest.mark.parametrize(
    "term", ["I(1 * (x > 45))", "np.where(x > 45, 1, 0)", "(x > 45).astype(int)"]
)
def test_a_term_is_missing_where_its_column_is(stratified, term):
    sample = stratified.assign(x=stratified["S82"].where(stratified["REG"] > 3))
    expected = sample.dropna().svy.mean("~S82 > 45").estimate.iloc[0]
    assert sample.svy.mean(f"~{term}").estimate.iloc[0] == pytest.approx(expected)


@pytest.mark.parametrize("name", ["text", "nullable", "arrow", "objects"])
def test_predictions_take_any_dtype(stratified, name):
    rows = stratified.assign(b=stratified["P75"] > 20)
    expected = rows.svy.glm("P85 ~ S82 + left + b").predict()
    untidy = UNTIDY[name](rows.drop(columns="svy_weight"))
    model = untidy.svy.declare(strata="REG", fpc="N").svy.glm("P85 ~ S82 + left + b")
    np.testing.assert_allclose(model.predict(untidy.astype({"S82": "category"})), expected)


def test_true_and_true_add_up_to_two(stratified):
    assert stratified.assign(a=True, b=True).svy.mean("~I(a + b)").estimate.iloc[
        0
    ] == pytest.approx(2)
