"""svy_weight through ordinary pandas work, and through pandas' own extension-array suite.

The suite's tests that build an array from bare numbers do not apply: a weight has no place in a
sample unless it comes from one.
"""

import copy
import pickle

import numpy as np
import pandas as pd
import pytest
from pandas.tests.extension import base
from pandas.tests.extension.conftest import *  # noqa: F403

import pydesign as pds

LENGTH = 10 if int(pd.__version__.split(".")[0]) >= 3 else 100


def weights(values):
    table = pd.DataFrame({"w": [1.0 if v is None else v for v in values]}).svy.declare(weights="w")
    places = [-1 if v is None else k for k, v in enumerate(values)]
    return table["svy_weight"].array.take(places, allow_fill=True)


SAMPLE = weights(range(1, LENGTH + 1))


def pick(*places):
    return SAMPLE.take(list(places), allow_fill=True)


@pytest.fixture
def dtype():
    return SAMPLE.dtype


@pytest.fixture
def data():
    return SAMPLE.copy()


@pytest.fixture
def data_missing():
    return pick(-1, 0)


@pytest.fixture
def data_for_sorting():
    return pick(1, 2, 0)


@pytest.fixture
def data_missing_for_sorting():
    return pick(1, -1, 0)


@pytest.fixture
def data_for_grouping():
    return pick(1, 1, -1, -1, 0, 0, 1, 2)


@pytest.fixture
def na_cmp():
    return lambda a, b: np.isnan(a) and np.isnan(b)


@pytest.fixture(params=[None, lambda values: values])
def sort_by_key(request):
    return request.param


SUITES = (
    base.BaseCastingTests,
    base.BaseGetitemTests,
    base.BaseInterfaceTests,
    base.BaseMethodsTests,
    base.BaseMissingTests,
    base.BasePrintingTests,
    base.BaseReshapingTests,
    base.BaseSetitemTests,
)


NEED_BARE_NUMBERS = """
    align align_frame align_series_frame combine_le concat_columns
    concat_extension_arrays_copy_false
    fillna_frame fillna_series fillna_series_method json_roundtrip loc_iloc_frame_single_dtype
    loc_setitem_with_expansion_preserves_ea_index_dtype loc_setitem_with_expansion_retains_ea_dtype
    map merge reindex repeat setitem_with_expansion_row stack take_non_na_fill_value take_series
    transpose_frame unique
"""
SHARE_MEMORY = "readonly_propagates_to_numpy_array_method"  # to_numpy copies, to guard the weights
# Before NumPy 2.4, the attribute that lets it read our dtype as float64 also misleads this test.
OLD_NUMPY = ["is_extension_array_dtype"] * (np.lib.NumpyVersion(np.__version__) < "2.4.0")
TestExtensionArray = type(
    "TestExtensionArray",
    SUITES,
    {f"test_{name}": None for name in [*NEED_BARE_NUMBERS.split(), SHARE_MEMORY, *OLD_NUMPY]},
)


ROUND_TRIPS = {
    "sort": lambda s: s.sort_values(["svy_weight", "S82"]).reset_index(drop=True),
    "merge": lambda s: pd.DataFrame({"REG": range(9), "k": 1}).merge(s),
    "join": lambda s: s.join(pd.Series(1, s.index, name="k")),
    "concat": lambda s: pd.concat([part for _, part in s.groupby("big")]),
    "pickle": lambda s: pd.concat([s.iloc[:9], pickle.loads(pickle.dumps(s.iloc[9:]))]),
    "deepcopy": copy.deepcopy,
    "index": lambda s: s.set_index(["REG", "LABEL"]).sort_index(ascending=False),
    "fillna": lambda s: s.fillna(0).dropna().drop_duplicates(),
    "sample": lambda s: s.sample(frac=1, random_state=1),
    "convert": lambda s: s.convert_dtypes(),
    "to arrow": lambda s: s.convert_dtypes(dtype_backend="pyarrow"),
    "outer": lambda s: s.reindex(range(300)).dropna(subset="svy_weight"),
}


@pytest.mark.parametrize("name", ROUND_TRIPS)
def test_the_design_survives(stratified, name):
    expected = stratified.svy.total("RMT85").to_frame()
    pd.testing.assert_frame_equal(
        ROUND_TRIPS[name](stratified).svy.total("RMT85").to_frame(), expected
    )


@pytest.mark.parametrize(
    "compute",
    [
        lambda s: s["svy_weight"] * s["S82"],
        lambda s: 1 / np.log(s["svy_weight"]),
        lambda s: s["svy_weight"].cumsum().round(1),
        lambda s: s["svy_weight"].round(),
        lambda s: s["svy_weight"].describe().astype(float),
        lambda s: s["svy_weight"].quantile([0.1, 0.5]),
        lambda s: s["svy_weight"].rank() + s["svy_weight"].diff(),
        lambda s: s.groupby("REG")["svy_weight"].first(),
        lambda s: s.groupby("REG")["svy_weight"].transform("sum"),
        lambda s: s.groupby("REG")["svy_weight"].agg(lambda w: w.max()),
        lambda s: s.groupby("REG")[["svy_weight", "S82"]].std()["svy_weight"],
        lambda s: s.groupby("REG")["svy_weight"].quantile(0.3),
        lambda s: s.groupby("REG")["svy_weight"].rank() + s.groupby("REG")["svy_weight"].cumsum(),
        lambda s: s.groupby("REG")["svy_weight"].idxmax(),
        lambda s: s[["svy_weight", "S82"]].corr()["S82"],
        lambda s: s.groupby("REG")["svy_weight"].agg(lambda w: w.max() > 3),
        lambda s: s.groupby("REG")["svy_weight"].agg(len),
        lambda s: s["svy_weight"].map(lambda w: w > 3),
        lambda s: s.sum(numeric_only=True),
        lambda s: s.pivot_table("svy_weight", "REG", "big", "sum")["no"],
    ],
)
def test_computing_gives_plain_floats(stratified, compute):
    pd.testing.assert_series_equal(compute(stratified), compute(stratified.svy.detach()))


@pytest.mark.parametrize(
    "compute",
    [
        lambda v: [v.sum(), v.mean(), v.std(ddof=1), v.var(), v.min(), v.max(), v.any(), v.all()],
        lambda v: [v.cumsum(), v.cumprod(), v.flatten(), v.clip(2.9, 3), v.squeeze()],
        lambda v: [v @ v, v.dot(v), v.prod()],
        lambda v: v.reshape(-1, 1),
        lambda v: np.zeros(2, dtype=v.dtype) + np.issubdtype(v.dtype, np.floating),
    ],
)
def test_the_values_do_what_an_array_does(stratified, compute):
    found, plain = (table["svy_weight"].values for table in (stratified, stratified.svy.detach()))
    np.testing.assert_array_equal(compute(found), compute(plain))


def test_the_weights_cannot_be_changed_through_a_reshaped_array(stratified):
    stratified["svy_weight"].values.reshape(-1, 1)[:] = 0
    assert stratified["svy_weight"].sum() == pytest.approx(284)


@pytest.mark.parametrize(
    "options",
    [{}, {"float_format": "%.2f"}, {"float_format": "{:.1e}".format}, {"decimal": ","}],
)
def test_it_prints_as_floats(stratified, options):
    table = stratified[["REG", "svy_weight"]].reindex([2, 3, 29, 140])
    plain = table.astype({"svy_weight": float})
    assert table.to_string(**options) == plain.to_string(**options)
    assert table.to_html(**options) == plain.to_html(**options)


def test_seaborn_sizes_points_by_it(stratified):
    seaborn = pytest.importorskip("seaborn")
    from matplotlib.figure import Figure

    def sizes(table):
        axes = seaborn.scatterplot(table, x="P75", y="P85", size="svy_weight", ax=Figure().gca())
        return axes.collections[0].get_sizes()

    np.testing.assert_array_equal(sizes(stratified), sizes(stratified.svy.detach()))


def test_dask_adds_it_up_by_group(stratified):
    dask = pytest.importorskip("dask.dataframe")
    sums = dask.from_pandas(stratified, npartitions=2).groupby("REG")["svy_weight"].sum().compute()
    np.testing.assert_allclose(sums.sort_index(), stratified.groupby("REG")["N"].first())


def overwritten(s):
    s.loc[s.index[3], "svy_weight"] = 9
    return s


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (overwritten, "overwritten in row 11"),
        (lambda s: s.assign(svy_weight=s["svy_weight"].clip(upper=3)), "overwritten"),
        (lambda s: s.assign(svy_weight=s["svy_weight"] * 1), "plain numbers"),
        (lambda s: pd.concat([s, s.head(1)]), "more than once"),
        (lambda s: s.reindex(range(284)), "missing in rows 0, 1, 3"),
        (lambda s: pd.concat([s.head(5), s.svy.trim(upper=3.1).tail(5)]), "another sample"),
        (lambda s: s.rename(columns={"svy_weight": "w"}), "Rename it back"),
        (lambda s: s.groupby(["LABEL", "svy_weight"], as_index=False).sum(), "key of groupby"),
        (lambda s: s.groupby("REG").first(), "plain numbers"),
    ],
)
def test_a_spoilt_column_is_refused(stratified, spoil, message):
    with pytest.raises(pds.SurveyError, match=message):
        spoil(stratified).svy.total("RMT85")


def test_ordinary_files_get_floats(stratified):
    stratified.to_parquet("plain.parquet")
    stratified.to_csv("plain.csv")
    expected = stratified.svy.detach()
    pd.testing.assert_frame_equal(pd.read_parquet("plain.parquet"), expected)
    pd.testing.assert_frame_equal(pd.read_csv("plain.csv", index_col=0), expected)
