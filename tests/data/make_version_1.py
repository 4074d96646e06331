"""Write the version-1 files and their figures. It must be run with release 0.1.0 installed."""

import json
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import pydesign as pds
from pydesign import PostCluster, Stage, SurveyDesign

assert pds.__version__ == "0.1.0"
warnings.simplefilter("ignore", pds.SurveyWarning)
FOLDER = Path(__file__).parent / "version_1"

towns = pds.datasets.mu284()[["LABEL", "REG", "CL", "P75", "S82", "RMT85"]]
towns["big"] = pd.Categorical(np.where(towns["P75"] > 15, "yes", "no"), ["yes", "no", "unused"])
towns["half"] = np.where(towns["CL"] > 25, "north", "south")
BIG, HALF = {"yes": 144, "no": 140}, towns["half"].value_counts()


def drawn(*stages, **options):
    return towns.svy.select(SurveyDesign(*stages, **options), rng=1)


def one_stage(scheme, n=6, **options):
    return drawn(Stage("LABEL", strata="half", scheme=scheme, size="S82", n=n, **options))


def samples():
    two = drawn(Stage("CL", strata="half", size="sum(S82)", n=6), Stage("LABEL", n=3))
    rows = two.svy.detach().rename(columns={"svy_weight": "w"})
    few = towns.iloc[::40].assign(p=lambda t: 8 * t["S82"] / towns["S82"].sum())
    joint = pds.joint_probabilities(towns["S82"], 8, units=few.index)
    labelled = pd.DataFrame(joint, few["LABEL"], few["LABEL"])
    yield "probs", few.svy.declare(probs="p")
    yield "joint", few.svy.declare(probs="p", joint=joint, variance="ht")
    yield "joint_labelled", few.svy.declare(ids="LABEL", joint=labelled)
    yield "weights", rows.svy.declare(ids="CL", strata=["half"], weights="~I(2 * w)")
    yield "fractions", rows.assign(f=0.2, g=0.5).svy.declare(ids="~CL + LABEL", fpc="~f + g")
    yield "n_by_stratum", drawn(Stage(strata="half", n=pd.Series({"north": 5, "south": 7})))
    yield "lonely", drawn(Stage(strata="REG", n=1), lonely="collapse")
    yield "filtered", two[two["P75"] > 10].sort_values("S82").set_index("LABEL")
    for estimator in ("ratio", "regression", "hartley_ross", "unweighted"):
        yield estimator, one_stage("srs", estimator=estimator)
    for estimator in ("murthy", "des_raj"):
        yield estimator, one_stage("successive", estimator=estimator)
    for scheme in ("with_replacement", "inverse", "rao_hartley_cochran", "sen_pairs", "poisson"):
        yield scheme, one_stage(scheme)
    yield "systematic", one_stage("systematic")
    yield "lahiri", one_stage("midzuno", estimator="ratio")
    yield "hartley_rao", one_stage(pds.schemes.HartleyRao(order=1))
    yield "random_groups", one_stage(pds.schemes.RandomGroups("sampford", 1))

    answered = two.svy.nonresponse("LABEL % 5 > 0", by="half")
    totals = {"big": BIG, "S82": 13_500}
    yield "nonresponse", answered
    yield "poststratify", two.svy.poststratify("big", BIG)
    yield "rake", two.svy.rake({"big": BIG, "half": HALF})
    yield "calibrate", two.svy.calibrate(totals, "logit", (0.3, 3))
    yield "trim", two.svy.trim(upper=8.5)
    yield "chained", answered.svy.calibrate(totals).svy.trim(upper=12)

    pairs = drawn(Stage(strata="REG", n=2))
    bootstrap = two.svy.replicate("bootstrap", 8, rng=1)
    columns = bootstrap.svy.replicate_weights()
    spec = pds.Replicates(r"rep\d+", method="bootstrap", center="mean")
    supplied = rows.join(columns).svy.declare(weights="w", replicates=spec)
    yield "jackknife", pairs.svy.replicate("jackknife")
    yield "brr", pairs.svy.replicate("brr", fay=0.3)
    yield "bootstrap_raked", bootstrap.svy.poststratify("half", HALF)
    yield "supplied", supplied
    yield "supplied_weighted", supplied.svy.poststratify("half", HALF)

    first = Stage(n=60)
    ratio = PostCluster("CL", n=20, population=50, estimator="ratio")
    listed = drawn(first).svy.detach().drop(columns="svy_weight")
    listed["hits"] = listed["REG"].isin([1, 4, 5, 7]).astype(int)
    declared = SurveyDesign(Stage(population=284), PostCluster("REG", n=4, hits="hits"))
    yield "post_ratio", drawn(first, ratio)
    yield "post_ratio_weighted", drawn(first, ratio).svy.poststratify("half", HALF)
    yield "post_pps", drawn(first, PostCluster("REG", n=4, scheme="sampford"))
    yield "post_declared", listed.svy.declare(declared)
    yield "post_nonresponse", drawn(first, PostCluster("CL", n=20)).svy.nonresponse("LABEL % 4 > 0")


figures = {}
for name, sample in samples():
    sample.svy.save(FOLDER / f"{name}.parquet")
    results = sample.svy.total("RMT85"), sample.svy.mean("RMT85", by="half")
    figures[name] = {
        "design": repr(sample.svy.design),
        "weight": float(sample["svy_weight"].sum()),
        "estimate": [value for result in results for value in result.estimate],
        "variance": [value for result in results for value in result.variance],
    }
(FOLDER / "figures.json").write_text(json.dumps(figures, indent=1) + "\n")

# That release left the order of tied sizes to the processor. This is the one that all now use.
np.argsort = partial(np.argsort, kind="stable")
draws = {}
sizes = towns.assign(x=40 + towns["S82"] // 30)
for scheme in pds.schemes._catalogue.SCHEMES:
    n = 2 if scheme in ("durbin", "ht_quadratic", "one_of_three", "des_raj_optimal") else 4
    frame = sizes if scheme != "stevens" else sizes.assign(x=1 + sizes["LABEL"] % 4)
    design = SurveyDesign(Stage(strata="half", scheme=scheme, size="x", n=n))
    draws[scheme] = frame.svy.select(design, rng=1)["LABEL"].tolist()
lines = ",\n".join(f" {json.dumps(name)}: {json.dumps(rows)}" for name, rows in draws.items())
(FOLDER / "draws.json").write_text(f"{{\n{lines}\n}}\n")
