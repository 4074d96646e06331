"""Write the version-2 files and their figures.

Once version 2 is released, those files are never written again. The tests also use `samples`, to
check that each of them comes back from a file of today's version.
"""

import json
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import pydesign as pds
from pydesign import PostCluster, Stage, SurveyDesign, schemes

FOLDER = Path(__file__).parent / "version_2"

towns = pds.datasets.mu284()[["LABEL", "CL", "S82", "RMT85"]]
towns["half"] = pd.Categorical(np.where(towns["CL"] > 25, "north", "south"), ["south", "north"])
HALF = towns["half"].value_counts()


def drawn(*stages, frame=towns, **options):
    return frame.svy.select(SurveyDesign(*stages, **options), rng=1)


def one_stage(scheme, frame=towns, **options):
    stage = Stage("LABEL", strata="half", scheme=scheme, size="S82", n=6, **options)
    return drawn(stage, frame=frame)


def plain(sample):
    return sample.svy.detach().rename(columns={"svy_weight": "w"})


def estimators():
    for estimator in ("ratio", "regression", "hartley_ross", "unweighted"):
        yield estimator, one_stage("srs", estimator=estimator)
    for estimator in ("murthy", "des_raj"):
        yield estimator, one_stage("successive", estimator=estimator)
    for scheme in ("with_replacement", "rao_hartley_cochran", "sen_pairs"):
        yield scheme, one_stage(scheme)


def schemes_with_options():
    frame = towns.assign(u=(towns["LABEL"] * 0.618034) % 1)
    start = {"north": 0.3, "south": 0.8}
    yield "hartley_rao", one_stage(schemes.HartleyRao(order=1))
    yield "random_groups", one_stage(schemes.RandomGroups(schemes.HartleyRao(2), 1))
    yield "systematic", one_stage(schemes.Systematic(["CL", "S82"], True, start))
    yield "poisson", one_stage(schemes.Poisson("u", 0.25), frame)
    yield "pareto", one_stage(schemes.Pareto("u", 0.5), frame)
    yield "sequential_poisson", one_stage(schemes.SequentialPoisson("u"), frame)
    yield "cube", one_stage(schemes.Cube(["CL"]))
    yield "local_pivotal", one_stage(schemes.LocalPivotal(["CL", "S82"]))


def descriptions(two):
    few = towns.iloc[::40]
    joint = pds.joint_probabilities(towns["S82"], 8, units=few.index)
    sized = Stage(size="S82", n=8, total_size=13_500, variance="brewer")
    endless = {"north": np.inf, "south": 90}
    yield "joint", few.svy.declare(joint=joint, variance="ht")
    labelled = pd.DataFrame(joint, few["LABEL"], few["LABEL"])
    yield "joint_labelled", few.svy.declare(ids="LABEL", joint=labelled)
    yield "total_size", few.svy.declare(sized)
    yield "fraction", drawn(Stage(strata="half", fraction=pd.Series({"north": 0.05, "south": 0.1})))
    yield "given_df", plain(two).svy.declare(ids=["half", "CL"], weights="~I(2 * w)", df=5)
    yield "endless", plain(two).svy.declare(strata="half", fpc=endless, weights="w")
    yield "filtered", two[two["S82"] > 41].sort_values("LABEL").set_index("CL")
    values = {"half": {"north": "The north"}, "CL": {1.0: "Stockholm"}}
    yield "labels", two.svy.label({"RMT85": "Revenue"}, values=values)


def steps(two):
    table = two.assign(known=np.where(two["LABEL"] % 7, two["LABEL"] % 11 > 0, np.nan))
    answered = "LABEL % 5 > 0 and LABEL % 7 > 0"
    yield "nonresponse", two.svy.nonresponse("CL % 4 > 0", by="half", unit="CL")
    yield "propensity", table.svy.nonresponse(answered, model="S82", eligible="known")
    yield "poststratify", two.svy.poststratify("half", HALF)
    totals = {"half": HALF, "S82": 13_500}
    yield "calibrate", two.svy.calibrate(totals, "logit", (0.2, 4), limits=(1, 30))
    by_half = {"S82": towns.groupby("half", observed=True)["S82"].sum()}
    yield "calibrate_by_domain", two.svy.calibrate(by_half, by="half", same_within="CL")
    yield "adjust_and_trim", two.svy.adjust("~I(S82 / 45)").svy.trim(upper=10, by="half")


def histories(two):
    clusters = drawn(Stage("CL", n=12), frame=towns[["CL"]].drop_duplicates())
    reached = clusters.svy.nonresponse("CL % 5 > 0")
    listing = towns[towns["CL"].isin(reached["CL"])]
    first = drawn(Stage(n=60))
    ratio = PostCluster("CL", n=20, population=50, estimator="ratio")
    yield "stage_after_step", reached.svy.subsample(Stage(n=3), listing, rng=1)
    yield "expansion", reached.svy.expand(listing, on="CL")
    yield "phase", two.svy.phase(Stage(strata="half", n=8), calibrate="~S82", rng=1)
    yield "post_clusters", drawn(Stage(n=60), ratio)
    nonnegative = PostCluster("CL", n=15, variance="nonnegative")
    yield "post_nonnegative", first.svy.subsample(nonnegative, rng=1)


def replicates(two):
    bootstrap = two.svy.replicate("bootstrap", 12, rng=1)
    columns = bootstrap.svy.replicate_weights()
    spec = pds.Replicates(list(columns), method="bootstrap", scale=columns.attrs["scale"])
    supplied = plain(two).join(columns).svy.declare(weights="w", replicates=spec)
    pairs = drawn(Stage(strata="half", n=2))
    yield "bootstrap", bootstrap.svy.poststratify("half", HALF)
    yield "brr", pairs.svy.replicate("brr", fay=0.3)
    yield "generalized", one_stage("sampford").svy.replicate("generalized", rng=1)
    yield "supplied", supplied.svy.poststratify("half", HALF)


def samples():
    two = drawn(Stage("CL", strata="half", size="sum(S82)", n=6), Stage("LABEL", n=3))
    yield "two_stages", two
    yield from estimators()
    yield from schemes_with_options()
    for group in (descriptions, steps, histories, replicates):
        yield from group(two)


def figures_of(sample):
    results = sample.svy.total("RMT85"), sample.svy.mean("RMT85", by="half")
    return {
        member: [float(value) for result in results for value in getattr(result, member)]
        for member in ("estimate", "variance", "df")
    }


if __name__ == "__main__":
    warnings.simplefilter("ignore", pds.SurveyWarning)
    FOLDER.mkdir(exist_ok=True)
    lines = []
    for name, sample in samples():
        sample.svy.save(FOLDER / f"{name}.parquet")
        lines.append(f" {json.dumps(name)}: {json.dumps(figures_of(sample))}")
    (FOLDER / "figures.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
