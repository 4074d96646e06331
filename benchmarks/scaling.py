"""The targets that compare pydesign with itself."""

import warnings

import data
from measure import header, megabytes, row, seconds, verdict
from workloads import CLUSTERED

import pydesign as pds
from pydesign import PostCluster, Stage, SurveyDesign

ROWS = 1_000_000
CLOSED_FORM = [
    "hartley_rao",
    "srs",
    "systematic",
    "poisson",
    "with_replacement",
    "sampford",
    "durbin",
    "max_entropy",
    "successive",
    "yates_grundy",
    "ht_quadratic",
    "inverse",
    "midzuno",
    "midzuno_revised",
    "rao_two_draws",
    "rao_hartley_cochran",
    "one_of_three",
    "random_groups",
    "stevens",
    "sen_pairs",
]
PAIRS_ONLY = ("durbin", "ht_quadratic", "one_of_three", "yates_grundy")
ITERATIVE = ("max_entropy", "yates_grundy")


def schemes(repeats: int) -> None:
    header(
        "Drawing from a million rows in 1,000 strata",
        "scheme",
        "n",
        "seconds",
        "÷ hartley_rao",
        "MB",
        "target",
    )
    frame = data.frame(ROWS, 1000)
    # Two schemes take only special sizes: nearly equal ones, and ones that repeat.
    special = {
        "midzuno_revised": 100 + frame["size"] % 5,
        "stevens": frame["size"].round(-1).clip(10, 40),
    }
    reference = None
    for name in CLOSED_FORM:
        n = 2 if name in PAIRS_ONLY else 8 if name == "random_groups" else 10
        design = SurveyDesign(Stage(strata="stratum", scheme=name, size="size", n=n))
        table = frame.assign(size=special.get(name, frame["size"]))

        def draw(table=table, design=design):
            return table.svy.select(design, rng=1)

        with warnings.catch_warnings(action="ignore", category=pds.SurveyWarning):
            time, memory = seconds(draw, repeats), megabytes(draw)
        reference = reference or time
        target = "none: it iterates" if name in ITERATIVE else verdict("≤ 5", time <= 5 * reference)
        row(name, n, f"{time:.3f}", f"{time / reference:.1f}", f"{memory:.0f}", target)


def _sampford(rows: int, strata: int, n: int):
    frame = data.frame(rows, strata)
    design = SurveyDesign(Stage(strata="stratum", scheme="sampford", size="size", n=n))
    return lambda: frame.svy.select(design, rng=1).svy.total("y").se


def others(repeats: int) -> None:
    header("Other targets", "what", "measured", "target")

    def report(what: str, value: float, most: float) -> None:
        row(what, f"{value:.3g}", verdict(f"≤ {most:g}", value <= most))

    many, few = (seconds(_sampford(ROWS, *shape), repeats) for shape in ((20_000, 4), (1000, 80)))
    report("Sampford draw and variance: time in 20,000 strata ÷ in 1,000", many / few, 3)
    report(
        "Sampford, 1,000 of 100,000, exact variance: MB",
        megabytes(_sampford(100_000, 1, 1000)),
        300,
    )
    table = data.survey(ROWS)
    sample = table.svy.declare(**CLUSTERED)
    total = seconds(lambda: sample.svy.total("y").se, repeats)
    gain = seconds(lambda: sample.svy.efficiency("y", against="srs"), repeats)
    report('efficiency(against="srs"): time ÷ total', gain / total, 5)
    post = sample.svy.subsample(PostCluster("county", n=300), rng=1)
    report(
        "Post-cluster total, 300 of 3,000 groups: time ÷ total",
        seconds(lambda: post.svy.total("y").se, repeats) / total,
        10,
    )
    design = SurveyDesign(Stage(strata="stratum", size="size", n=50))
    paired = data.frame(ROWS, 100).svy.select(design, rng=1)
    report(
        "efficiency over the pairs of 5,000 PPS units: MB",
        megabytes(lambda: paired.svy.efficiency("y")),
        300,
    )
