"""`by=pds.each(...)`: every block is what `by` alone gives."""

import numpy as np
import pandas as pd
import pytest

import pydesign as pds


@pytest.fixture(scope="module")
def people():
    rng, n = np.random.default_rng(8), 400
    psu = np.arange(n) // 10
    table = pd.DataFrame({"psu": psu, "h": psu // 4, "w": rng.uniform(5, 30, n)}).assign(
        y=rng.gamma(4, size=n),
        sex=rng.integers(1, 3, n),
        owns=rng.random(n) < 0.4,
        age=pd.Categorical.from_codes(rng.integers(-1, 3, n), ["young", "mid", "old"], True),
        vote=rng.choice(["a", "b", "c"], n),
    )
    sample = table.svy.declare(ids="psu", strata="h", weights="w")
    return sample.svy.label({"sex": "Sex"}, {"sex": {1: "Men", 2: "Women"}})


GROUPINGS = {"sex": "sex", "age": "age", "sex:age": ["sex", "age"]}
STATISTICS = {
    "total": lambda svy, **options: svy.total("y", **options),
    "means": lambda svy, **options: svy.mean(["y", "owns"], **options),
    "shares": lambda svy, **options: svy.proportion("vote", **options),
    "table": lambda svy, **options: svy.crosstab("vote", "owns", "index", **options),
    "quantiles": lambda svy, **options: svy.quantile("y", [0.4, 0.5], **options),
    "std": lambda svy, **options: svy.std("y", **options),
}


@pytest.mark.parametrize("dropna", [True, False])
@pytest.mark.parametrize("name", STATISTICS)
def test_a_block_is_the_result_of_its_grouping(people, name, dropna):
    call = STATISTICS[name]
    joined = call(people.svy, by=pds.each(*GROUPINGS.values()), dropna=dropna)
    assert list(joined.estimate.index.names[:2]) == ["by", "domain"]
    assert list(joined.estimate.index.get_level_values("by").unique()) == list(GROUPINGS)
    for label, by in GROUPINGS.items():
        alone = call(people.svy, by=by, dropna=dropna)
        pd.testing.assert_frame_equal(joined[label].to_frame(), alone.to_frame())
        assert str(joined[label]) == str(alone)


def test_blocks_keep_their_covariances(people):
    joined = people.svy.mean("y", by=pds.each("sex", "age"), margins=True)
    men, old = (people.svy.mean("y", where=query) for query in ("sex == 1", "age == 'old'"))
    assert np.allclose((joined["sex"][1] - joined["age"]["old"]).se, (men - old).se)
    assert joined.estimate.index[0] == ("All", "All")
    assert np.allclose(joined["All"].to_frame(), people.svy.mean("y").to_frame())


def test_domains_print_in_their_own_words(people):
    joined = people.svy.mean("y", by=pds.each("owns", "sex", "age"))
    text = str(joined)
    assert all(word in text for word in ("True", "Men", "Women", "age: Left out"))
    assert "Left out" not in str(joined["sex", 1])


@pytest.mark.parametrize(
    "call", [("ttest", "y ~ owns"), ("ranktest", "y ~ vote"), ("chi2", "~vote + owns")]
)
def test_tests_take_groupings_in_turn(people, call):
    test = getattr(people.svy, call[0])
    joined = test(call[1], by=pds.each("sex", "age"), margins=True)
    alone = [test(call[1], by=by).to_frame() for by in (None, "sex", "age")]
    assert np.allclose(joined.to_frame(), np.vstack(alone))
    assert "Women" in str(joined)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda svy: svy.mean("y", by=pds.each("sex", ["sex"])), "repeats"),
        (lambda svy: svy.mean("y", by=pds.each(["sex", "age"], ["age", "sex"])), "repeats"),
        (lambda svy: svy.mean("y", by=pds.each()), "one or more"),
        (lambda svy: svy.mean("y", by=[pds.each("sex"), "age"]), "crossed"),
        (lambda svy: svy.ratio("y", "w", {1: 5, 2: 6}, by=pds.each("sex")), "total="),
        (lambda svy: svy.hist("y", by=pds.each("sex", "age")), "one grouping"),
    ],
)
def test_bad_groupings_are_refused(people, call, message):
    with pytest.raises(pds.SurveyError, match=message):
        call(people.svy)
