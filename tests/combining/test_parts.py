"""Each part of a combined sample keeps its own results, through every statistic and file."""

import pickle

import numpy as np
import pandas as pd
import pytest

import pydesign as pds
from pydesign import Stage, SurveyDesign


@pytest.fixture
def parts(towns):
    towns = towns.assign(event=1 * (towns["LABEL"] % 4 > 0))
    north, south = towns[towns["CL"] <= 25], towns[towns["CL"] > 25]
    design = SurveyDesign(Stage("CL", size="sum(S82)", n=14), Stage("LABEL", n=4))
    return {
        "north": north.svy.select(design, rng=1).svy.calibrate({"S82": north["S82"].sum()}),
        "south": south.svy.select(Stage(strata="big", n=25), rng=2).sample(frac=1, random_state=1),
    }


CALLS = {
    "total": lambda s, **o: s.svy.total("P85", by="big", **o),
    "mean": lambda s, **o: s.svy.mean("P85", by="left", **o),
    "proportion": lambda s, **o: s.svy.proportion("left", **o),
    "quantile": lambda s, **o: s.svy.quantile("P85", [0.3, 0.6], **o),
    "cdf": lambda s, **o: s.svy.cdf("P85", [10, 20, 30], **o),
    "gini": lambda s, **o: s.svy.gini("P85", **o),
    "glm": lambda s, **o: s.svy.glm("event ~ np.log(P75)", "binomial", **o).coefficients,
    "coxph": lambda s, **o: s.svy.coxph("Surv(P85, event) ~ CS82", **o).coefficients,
    "curve": lambda s, **o: s.svy.kaplan_meier("Surv(P85, event)", times=[10, 20], **o),
}


def assert_same(found, due):
    for name in ("estimate", "se", "df"):
        np.testing.assert_allclose(getattr(found, name), getattr(due, name), rtol=1e-7)


@pytest.mark.parametrize("replicated", [False, True])
@pytest.mark.parametrize("name", CALLS)
def test_a_part_keeps_its_own_results(parts, name, replicated):
    if replicated:
        parts = {k: s.svy.replicate("bootstrap", n=20, rng=1) for k, s in parts.items()}
    both = pds.combine(parts, name="half")
    for key, part in parts.items():
        assert_same(CALLS[name](both, where=f"half == {key!r}"), CALLS[name](part))


def test_a_part_keeps_its_limits_and_design_effect(parts):
    both = pds.combine(parts, name="half")
    found = both.svy.mean("P85", by="half")
    for key, part in parts.items():
        own = part.svy.mean("P85")
        np.testing.assert_allclose(found[key].deff, own.deff)
        np.testing.assert_allclose(found[key].conf_int(), own.conf_int())


def test_independent_parts_add_their_variances_and_degrees(parts, rows):
    stated = rows.svy.declare(strata="REG", fpc="N", df=7)
    nested = pds.combine(
        {1: pds.combine(parts, name="half"), 2: stated[stated["P75"] > 9]}, on=False
    )
    each = [s.svy.total("P85") for s in (*parts.values(), stated[stated["P75"] > 9])]
    total = nested.svy.total("P85")
    for name in ("estimate", "variance", "df"):
        assert getattr(total, name).item() == pytest.approx(
            sum(getattr(e, name).item() for e in each)
        )
    assert "independent" in total.method
    assert nested.svy.summary()["rows"].sum() == sum(map(len, (*parts.values(), stated)))


@pytest.mark.parametrize("lonely", ["average", "adjust", "collapse"])
def test_a_part_keeps_its_rule_for_lonely_strata(rows, parts, lonely):
    table = rows.assign(h=np.where(rows["LABEL"] == 3, 0, rows["REG"]))
    own = table.svy.declare(strata="h", weights="N", lonely=lonely)
    both = pds.combine({1: own, 2: parts["south"]}, on=False)
    assert_same(both.svy.mean("P85", by=["wave", "big"])[1], own.svy.mean("P85", by="big"))


STEPS = {
    "rake": lambda s: s.svy.rake({"big": {"yes": 130, "no": 154}, "left": {"yes": 90, "no": 194}}),
    "trim": lambda s: s.svy.trim(upper=np.quantile(s["svy_weight"], 0.8)),
    "response": lambda s: s.assign(r=s["LABEL"] % 5 > 0).svy.nonresponse("r", by="big"),
    "clusters lost": lambda s: s.assign(r=s["CL"] % 5 > 0).svy.nonresponse("r"),
}


@pytest.mark.parametrize("name", STEPS)
def test_later_steps_are_those_of_one_stratified_sample(towns, name):
    table = towns[towns["CL"] % 2 == 0].assign(half=towns["CL"] > 20)
    table["M"] = np.where(table["half"], 30, 20)
    halves = {key: t.svy.declare(ids="CL", fpc="M") for key, t in table.groupby("half")}
    whole = table.svy.declare(ids="CL", strata="half", fpc="M")
    found, due = (STEPS[name](s) for s in (pds.combine(halves, name="half"), whole))
    assert_same(found.svy.mean("P85", by="half"), due.svy.mean("P85", by="half"))
    assert_same(found.svy.total("P85"), due.svy.total("P85"))


def supplied(seed, count, **options):
    rng = np.random.default_rng(seed)
    table = pd.DataFrame({"y": rng.normal(size=60), "w": rng.uniform(20, 60, 60)})
    for k in range(count):
        table[f"rep{k}"] = table["w"] * (np.arange(60) % count != k) * count / (count - 1)
    replicates = pds.Replicates("rep[0-9]+", method="jackknife", **options)
    return table.svy.declare(weights="w", replicates=replicates)


def test_each_block_of_replicates_keeps_its_centre():
    parts = {1: supplied(1, 6, center="mean"), 2: supplied(2, 10)}
    both = pds.combine(parts)
    for key, part in parts.items():
        assert_same(both.svy.gini("~I(y**2)", by="wave")[key], part.svy.gini("~I(y**2)"))
    with pytest.raises(pds.SurveyError, match="centred"):
        both.svy.replicate_weights()


def test_paired_replicates_are_those_of_the_stacked_file():
    parts = {1: supplied(1, 6), 2: supplied(2, 6)}
    stacked = pd.concat(
        [s.svy.detach().assign(wave=k) for k, s in parts.items()], ignore_index=True
    )
    whole = stacked.svy.declare(
        weights="w", replicates=pds.Replicates("rep[0-9]+", method="jackknife")
    )
    found = pds.combine(parts, on="replicates").svy.mean("y", by="wave")
    np.testing.assert_allclose(found.vcov, whole.svy.mean("y", by="wave").vcov)


def test_files_and_pickles_keep_the_covariance_and_hide_other_units(towns, tmp_path):
    towns["name"] = pd.Categorical("town " + towns["LABEL"].astype(str))
    towns["size"] = towns["S82"] + towns["LABEL"] / 1000
    sample = towns.svy.select(Stage("name", size="size", n=30), rng=1)
    both = pds.combine({1: sample, 2: sample.assign(P85=sample["P75"])}, on="name")
    some = both[both["P75"] > 12]
    some.svy.save(tmp_path / "some.parquet")
    loaded, pickled = pds.load(tmp_path / "some.parquet"), pickle.dumps(some["svy_weight"])
    due = some.svy.total("P85", by="wave").vcov
    for copy in (loaded.drop(columns="name"), some.assign(svy_weight=pickle.loads(pickled))):
        np.testing.assert_allclose(copy.svy.total("P85", by="wave").vcov, due)
    assert set(loaded["name"].cat.categories) == set(some["name"])
    others = towns.loc[~towns["name"].isin(some["name"]), "size"].to_numpy()
    for data in (pickled, pickle.dumps(loaded)):
        assert not any(size.tobytes() in data for size in others)


def test_labels_merge_and_the_first_wins(parts):
    north = parts["north"].svy.label({"P85": "People"}, {"REG": {1: "Capital", 2: "East"}})
    south = parts["south"].svy.label({"P85": "Persons"}, {"REG": {2: "Inland", 8: "Far north"}})
    with pytest.warns(pds.SurveyWarning, match="REG"):
        both = pds.combine({1: north, 2: south})
    printed = str(both.svy.total("P85", by="REG"))
    assert all(word in printed for word in ("People", "Capital", "East", "Far north"))


def test_the_summary_and_the_record_show_each_part(parts):
    both = pds.combine(parts, name="half").svy.adjust(0.5)
    assert both.svy.summary()["rows"].to_dict() == {
        ("north", "all"): 56,
        ("south", "no"): 25,
        ("south", "yes"): 25,
    }
    facts = both.svy.record()
    factors = facts.filter(like="factor").prod(axis=1) / facts.filter(like="prob").prod(axis=1)
    np.testing.assert_allclose(factors, both["svy_weight"])


def test_weights_on_the_wrong_rows_are_noticed(parts):
    both = pds.combine(parts)
    with pytest.raises(pds.SurveyError, match="no longer agrees"):
        both.assign(svy_weight=both["svy_weight"].array[::-1]).svy.mean("P85")


def test_imputed_waves_are_pooled_copies_of_the_combined_sample(stratified):
    noise = np.random.default_rng(1).normal(size=(3, len(stratified)))
    copies = [stratified.assign(y=stratified["P85"] + each) for each in noise]
    plain = stratified.assign(y=stratified["P75"])
    found = pds.combine({1: plain, 2: pds.pool(copies)}, on="LABEL").svy.mean("y", by="wave")
    each = [
        pds.combine({1: plain, 2: copy}, on="LABEL").svy.mean("y", by="wave") for copy in copies
    ]
    assert_same(found[2] - found[1], pds.pool([e[2] - e[1] for e in each]))
    with pytest.raises(pds.SurveyError, match="same number of imputations"):
        pds.combine({1: pds.pool(copies[:2]), 2: pds.pool(copies)}, on="LABEL")


@pytest.mark.parametrize("wider", [lambda x: x, lambda x: x.astype("float32").astype(float)])
def test_a_value_is_the_same_whatever_precision_a_part_keeps_it_in(parts, wider):
    north, south = (part.assign(dose=(1 + part["LABEL"] % 3) / 10) for part in parts.values())
    kept = [north.astype({"dose": "float32"}), south.assign(dose=wider(south["dose"]))]
    both = pds.combine(dict(zip(parts, kept, strict=True)), name="half", on=False)
    assert len(both.svy.mean("P85", by="dose")) == 3
    least = sum((part["dose"] == 0.1).sum() for part in (north, south))
    assert both.svy.mean("P85", where="dose <= 0.1").n.item() == least


def test_a_scale_keeps_its_order_if_a_part_lacks_a_step(parts):
    def combined(*scales):
        scaled = {
            key: part.assign(use=pd.Categorical(np.resize(scale, len(part)), scale, ordered=True))
            for (key, part), scale in zip(parts.items(), scales, strict=True)
        }
        return pds.combine(scaled, name="half", on=False)["use"]

    scale = ["never", "at times", "daily"]
    assert combined(scale[::2], scale).dtype == pd.CategoricalDtype(scale, ordered=True)
    assert not combined(scale[::-1], scale).cat.ordered


def test_a_code_made_missing_in_one_part_can_be_asked_for_in_another(parts):
    north, south = (
        part.assign(vote=part["LABEL"] % 2).svy.label(values={"vote": {0: "Left", 1: "Refused"}})
        for part in parts.values()
    )
    both = pds.combine({1: north.svy.label(missing=["Refused"]), 2: south}, name="half", on=False)
    assert both.svy.mean("P85", where="vote == 'Refused'").n.item() == south["vote"].sum()
