"""Going down a level after weighting: `subsample` and `expand`."""

import numpy as np
import pandas as pd
import pytest

import pydesign as pds
from pydesign import PostCluster, Stage, SurveyDesign, SurveyError, SurveyWarning


@pytest.fixture
def areas(towns):
    table = towns.groupby("CL", as_index=False).agg(people=("P75", "sum"))
    table = table[table["CL"] % 2 == 0].assign(found=lambda t: t["CL"] % 10 > 0)
    return table.svy.declare(ids="CL", fpc=50)


@pytest.fixture
def listing(towns):
    return towns[towns["CL"] % 2 == 0]


def same_total(a, b, y="P85"):
    a, b = a.svy.total(y), b.svy.total(y)
    for figure in ("estimate", "se", "df"):
        np.testing.assert_allclose(getattr(a, figure), getattr(b, figure))


def test_a_child_takes_its_parents_present_weight(areas, listing):
    homes = areas.svy.nonresponse("found").svy.subsample(Stage(n=2), listing, rng=1)
    assert len(homes) == 2 * 20
    np.testing.assert_allclose(homes["svy_weight"], 50 / 20 * homes["K"] / 2)
    factors = homes.svy.record()
    np.testing.assert_allclose(factors[["prob_1", "factor_1"]], [[1 / 2, 25 / 20]] * 40)
    np.testing.assert_allclose(factors["prob_2"], 2 / homes["K"])
    assert homes.svy.total("P85").df.iloc[0] == 19


def test_lost_units_need_no_listing_and_theirs_is_not_read(areas, listing):
    weighted, stage = areas.svy.nonresponse("found"), Stage(size="S82", n=2)
    lost = listing["CL"] % 10 == 0
    expected = weighted.svy.subsample(stage, listing[~lost], rng=1)
    untidy = listing.assign(S82=listing["S82"].mask(lost))
    same_total(weighted.svy.subsample(stage, untidy, rng=1), expected)
    same_total(weighted[weighted["found"]].iloc[::-1].svy.subsample(stage, untidy, rng=1), expected)


def test_a_step_that_changes_nothing_leaves_the_two_stage_design(areas, listing, towns):
    homes = areas.svy.adjust(1).svy.subsample(Stage("LABEL", n=3), listing, rng=1)
    same_total(homes, towns.loc[homes.index].svy.declare(ids="~CL + LABEL", fpc="~M + K"))


def test_an_unlisted_unit_is_lost_or_empty(areas, listing, towns):
    short = listing[listing["CL"] != 4]
    with pytest.raises(SurveyError, match=r"\(CL=4\).*nonresponse.*empty='zero'"):
        areas.svy.subsample(Stage(n=2), short)
    homes = areas.svy.subsample(Stage(n=2), short, empty="zero", rng=1)
    zeros = towns[towns["CL"] == 4].head(2).assign(P85=0)
    padded = pd.concat([towns.loc[homes.index], zeros]).svy.declare(ids="~CL + LABEL", fpc="~M + K")
    assert homes.svy.total("P85").se.iloc[0] == pytest.approx(padded.svy.total("P85").se.iloc[0])
    assert homes.svy.total("P85").df.iloc[0] == 23


def test_keep_brings_the_parents_columns(areas, listing):
    areas["take"] = 2 + areas["CL"] % 4 // 2
    homes = areas.svy.subsample(Stage(n="take"), listing, keep=["take", "people"], rng=1)
    assert homes.groupby("CL").size().tolist() == areas["take"].tolist()
    assert homes["people"].tolist() == homes["CL"].map(listing.groupby("CL")["P75"].sum()).tolist()
    assert "found" not in homes
    assert "found" in areas.svy.subsample(Stage(n=2), listing, keep=True, rng=1)
    clashing = areas.svy.subsample(Stage(n=2), listing.assign(people=0), keep=True, rng=1)
    assert (
        clashing["people_sample"].tolist()
        == clashing["CL"].map(areas.set_index("CL")["people"]).tolist()
    )
    assert not clashing["people"].any()


def test_keep_takes_only_what_describes_a_whole_unit(listing):
    clusters = listing.svy.declare(ids="CL", fpc=50)
    bare = listing[["CL", "LABEL"]]
    kept = clusters.drop(columns="LABEL").svy.subsample(Stage(n=2), bare, keep=True, rng=1)
    assert {"K", "M"} <= set(kept) and "P85" not in kept
    with pytest.raises(SurveyError, match="'P85', which varies"):
        clusters.svy.subsample(Stage(n=2), bare, keep="P85")


def test_a_unit_that_was_drawn_twice_is_not_listed_twice():
    frame = pd.DataFrame({"area": np.repeat(range(4), 5), "one": 1})
    stage = Stage("area", scheme="sen_pairs", size="count()", n=4)
    samples = [frame.svy.select(stage, rng=seed) for seed in range(8)]
    assert any(sample["area"].nunique() < 4 for sample in samples)
    for sample in samples:
        assert sample.svy.subsample(Stage(n=2), rng=1)["svy_weight"].sum() == pytest.approx(20)


def test_a_listing_that_only_repeats_the_units_is_warned_of(areas, listing, recwarn):
    one_each = listing.drop_duplicates("CL")
    areas.svy.subsample(Stage(n=1), one_each.iloc[5:], empty="zero", rng=1)
    assert not recwarn
    with pytest.warns(SurveyWarning, match="just one unit of this stage.*svy.phase"):
        areas.svy.subsample(Stage(strata="big", n=3), one_each, rng=1)


def test_one_adult_in_each_household_warns_only_if_it_matters(towns, recwarn):
    towns.svy.select(SurveyDesign(Stage("CL", n=2), Stage(n=1)), rng=1)
    assert not recwarn
    with pytest.warns(SurveyWarning, match="conservative. Draw n = 2"):
        sample = towns.svy.select(SurveyDesign(Stage("CL", n=30), Stage(n=1)), rng=1)
    z = sample["svy_weight"] * sample["P85"]
    assert sample.svy.total("P85").variance.iloc[0] == pytest.approx(30 * z.var())


@pytest.mark.parametrize("method", ["jackknife", "generalized"])
def test_our_replicates_are_made_again(areas, listing, method):
    homes = areas.svy.replicate(method).svy.subsample(Stage(n=3), listing, rng=1)
    same_total(homes, areas.svy.subsample(Stage(n=3), listing, rng=1))


def test_the_seed_of_our_replicates_is_kept(areas, listing):
    early = areas.svy.replicate("bootstrap", 30, rng=5).svy.subsample(Stage(n=3), listing, rng=1)
    late = areas.svy.subsample(Stage(n=3), listing, rng=1).svy.replicate("bootstrap", 30, rng=5)
    pd.testing.assert_frame_equal(early.svy.replicate_weights(), late.svy.replicate_weights())


def test_supplied_replicates_are_passed_down(areas, listing):
    columns = areas.svy.replicate("jackknife").svy.replicate_weights()
    spec = pds.Replicates(r"rep\d+", method="jackknife", **columns.attrs)
    table = areas.svy.detach().join(columns)
    supplied = table.svy.declare(ids="CL", weights="svy_weight", replicates=spec)
    by_area = columns.set_axis(areas["CL"])
    with pytest.warns(SurveyWarning, match="50% of the population.*finite-population"):
        homes = supplied.svy.subsample(Stage(n=2), listing, rng=1)
    expected = by_area.loc[homes["CL"]] * homes[["K"]].to_numpy() / 2
    np.testing.assert_allclose(homes.svy.replicate_weights(), expected)
    everyone = supplied.svy.expand(listing, on="CL")
    np.testing.assert_allclose(everyone.svy.replicate_weights(), by_area.loc[everyone["CL"]])


def test_post_clusters_may_follow_weighting(stratified):
    weighted = stratified.svy.poststratify("big", {"no": 140, "yes": 144})
    same_total(weighted.svy.subsample(PostCluster("REG", n=8), rng=1), weighted)


def test_expanding_gives_a_cluster_sample(areas, listing):
    everyone = areas.svy.expand(listing, on="CL")
    same_total(everyone, listing.svy.declare(ids="CL", fpc=50))
    assert everyone["people"].tolist() == listing.groupby("CL")["P75"].transform("sum").tolist()
    assert everyone.index.equals(listing.index)
    same_total(
        everyone.svy.subsample(Stage(n=2), rng=1), areas.svy.subsample(Stage(n=2), listing, rng=1)
    )


def test_a_sampled_row_with_no_match_adds_zero(areas, listing):
    large = areas.svy.expand(listing[listing["P85"] > 60], on="CL").svy.total("P85")
    by_area = listing["P85"].where(listing["P85"] > 60, 0).groupby(listing["CL"]).sum()
    assert large.variance.iloc[0] == pytest.approx(50**2 * (1 / 25 - 1 / 50) * by_area.var())


def test_rows_that_match_none_are_dropped_with_a_warning(areas, listing, towns):
    keys = towns["CL"].astype("Int64").mask(towns["LABEL"] == 1)
    with pytest.warns(SurveyWarning, match=f"{284 - len(listing)} new rows matched no sampled row"):
        assert areas.svy.expand(towns.assign(CL=keys), on="CL").index.equals(listing.index)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda a, t: a.svy.subsample(Stage(strata="found", n=3)), "svy.phase"),
        (lambda a, t: t.svy.declare(fpc=284).svy.subsample(Stage(n=3)), "svy.phase"),
        (lambda a, t: a.svy.subsample(Stage(n=2), t, empty="drop"), "empty='drop'"),
        (
            lambda a, t: a.svy.subsample(Stage(n=2), t.assign(CL=t["CL"] + 100), empty="zero"),
            "lacks",
        ),
        (lambda a, t: a.svy.subsample(Stage(n=2), t, keep="absent"), "no column 'absent'"),
        (
            lambda a, t: (
                t.svy.declare(ids="CL", fpc=50).svy.nonresponse("LABEL % 3 > 0")
            ).svy.subsample(Stage(n=2)),
            r"one by one.*unit=.*svy.phase",
        ),
        (
            lambda a, t: a.svy.expand(t, "CL").svy.adjust("S82").svy.subsample(Stage(n=2)),
            r"constant within each unit.*CL=2",
        ),
        (lambda a, t: a.svy.expand(t.assign(found=True), "found"), "'found' does not tell"),
        (lambda a, t: a.svy.expand(t.assign(CL=-1), "CL"), "No new row matches"),
        (lambda a, t: a.svy.expand(t.drop(columns="CL"), "CL"), "no column 'CL'"),
        (lambda a, t: a.svy.expand(t.to_dict(), "CL"), "must be a pandas DataFrame"),
        (lambda a, t: a.head(3).svy.expand(t, "CL"), "filtered out"),
    ],
)
def test_what_cannot_be_right_is_refused(areas, listing, call, message):
    with pytest.raises(SurveyError, match=message):
        call(areas, listing)


def test_the_one_random_unit_beside_a_certain_one_gets_the_conservative_term():
    areas = pd.DataFrame({"area": [1, 2, 3]}).svy.declare(ids="area", fpc=6)
    firms = pd.DataFrame({"area": np.repeat([1, 2, 3], 4), "size": [20, 1, 2, 3] * 3})
    firms["y"] = [31, 2, 5, 4, 28, 1, 3, 9, 35, 4, 2, 6]
    with pytest.warns(SurveyWarning, match="besides any certainty units"):
        sample = areas.svy.subsample(Stage(size="size", n=2), firms, rng=1)
    z = sample["svy_weight"] * sample["y"]
    between = (1 - 3 / 6) * 3 * z.groupby(sample["area"]).sum().var()
    within = 3 / 6 * 6 / 5 * ((z - z.mean())[sample["size"] < 20] ** 2).sum()
    assert sample.svy.total("y").variance.iloc[0] == pytest.approx(between + within)
    replicated = sample.svy.replicate("generalized")
    assert replicated.svy.total("y").variance.iloc[0] == pytest.approx(between + within)


def test_a_stage_after_expand_says_which_units_it_draws_within(areas, listing, recwarn):
    people = listing[["CL", "LABEL"]].merge(pd.DataFrame({"line": range(3)}), how="cross")
    expanded = areas.svy.expand(listing, "CL")
    expanded.svy.subsample(Stage("LABEL", n=2), rng=1)
    within_towns = areas.svy.subsample(Stage("LABEL", n="all"), listing).svy.nonresponse("S82 > 41")
    drawn = within_towns.svy.subsample(Stage("line", n=2), people, rng=1)
    assert len(drawn) == 2 * (listing["S82"] > 41).sum() and not recwarn
    with pytest.warns(SurveyWarning, match="within each unit of 'CL'.*n='all'"):
        assert len(expanded.svy.subsample(Stage(n=2), people, rng=1)) == 2 * len(areas)
    with pytest.raises(SurveyError, match="n='all'"):
        expanded.svy.nonresponse("S82 > 41").svy.subsample(Stage("line", n=2), people)


def test_a_mistyped_id_is_not_quietly_taken_for_a_lost_unit(areas, listing):
    found = areas.svy.nonresponse("found").query("found")
    mistyped = listing[listing["CL"] % 10 > 0].replace({"CL": {2: 222}})
    with pytest.raises(SurveyError, match=r"nothing for some selected units \(CL=2\).*mistyped"):
        found.svy.subsample(Stage(n=2), mistyped, empty="zero", rng=1)
    with pytest.raises(SurveyError, match=r"lacks some selected units \(CL=2\).*has CL=222"):
        found.svy.subsample(Stage(n=2), mistyped, rng=1)
    drawn = found.svy.subsample(Stage(n=2), mistyped.query("CL != 222"), empty="zero", rng=1)
    assert set(drawn["CL"]) == set(found["CL"]) - {2}


def test_a_plan_for_expanded_rows_is_that_for_whole_clusters(areas, listing):
    expanded = areas.svy.expand(listing, "CL").svy.mean("P85").plan()
    declared = listing.svy.declare(ids="CL", fpc=50).svy.mean("P85")
    assert expanded["rows"] == len(listing)
    assert expanded["se"] == pytest.approx(declared.se.item())
