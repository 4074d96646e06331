# %% [markdown]
# # Post-cluster sampling
#
# Sometimes a list of people exists, and a list of clusters does not. Ghosh (1963) draws rows first,
# finds out where each one is, and then visits only some of those places.

# %%
import builtins

import matplotlib.pyplot as plt
import numpy as np

import pydesign as pds
from pydesign import PostCluster, Stage, SurveyDesign

show = getattr(builtins, "display", print)
belgium = pds.datasets.belgium()

initial = belgium.svy.select(Stage(n=200), rng=1)
sample = initial.svy.subsample(PostCluster("Arrondiss", n=12, population=43), rng=1)
print(f"{len(sample)} rows to measure, in {sample['Arrondiss'].nunique()} districts")

# %% [markdown]
# The total is Ghosh's unbiased estimate, and the mean his ratio estimate. The standard errors
# cover both phases. The total suffers from the random number of rows, and the mean does not.

# %%
show(sample.svy.total("averageincome") / len(belgium))
show(sample.svy.mean("averageincome"))
print(f"True mean: {belgium['averageincome'].mean():,.0f}")

# %% [markdown]
# A standard error from 12 districts is itself rough. The mean's is about 540 in this sample, and
# its true error, in the next table, is about 900.
#
# ## Which second phase?
#
# Each of these designs draws 12 districts, but **they do not measure the same number of rows**. A
# draw in proportion to size favours the large districts, and so measures more. Beside each true
# error we put that of a simple random sample of as many rows.

# %%
second = {
    "all 43 districts": {"population": 43},
    "all 43, ratio estimate": {"population": 43, "estimator": "ratio"},
    "the districts met": {},
    "PPS with replacement": {"scheme": "with_replacement"},
    "PPS without": {"scheme": "sampford"},
}
designs = {
    name: SurveyDesign(Stage(n=200), PostCluster("Arrondiss", n=12, **options))
    for name, options in second.items()
}
table = belgium.svy.compare("averageincome", designs, runs=2000, rng=1)[["method", "rows", "se"]]
table["se"] /= len(belgium)  # from the total to the mean
table["srs se"] = belgium["averageincome"].std() * np.sqrt(1 / table["rows"] - 1 / len(belgium))
table["times srs"] = table["se"] / table["srs se"]
show(table.round(1))

# %% [markdown]
# With equal probabilities the unbiased total is very poor, and the ratio estimate mends most of
# that. PPS without replacement has the least error, but it measures almost half as many rows again.
# Row for row, its lead over the ratio estimate is much smaller, and every one of these designs
# loses to a simple random sample.
#
# ## The budget
#
# So post-clusters pay only when a visit to a district has a cost of its own. Say that locating a
# row costs 1 and measuring it 9, and that we have 800. If visits are free, the best plan for the
# unbiased total takes all 43 districts, and is a simple random sample. If a visit costs 40, we
# cannot pay for them all.

# %%
VISITS = (0, 40)
for visit in VISITS:
    costs = (1, 9, visit)
    plan = belgium.svy.plan_post_clusters("averageincome", "Arrondiss", budget=800, costs=costs)
    print(f"At {visit} a visit, locate {plan['n']} rows and draw {plan['m']} districts.")

# %%
ax = plt.subplots(figsize=(7, 3.5), layout="constrained")[1]
for visit, style in zip(VISITS, ["o-", "s--"], strict=True):
    rows = {m: int((800 - visit * m) / (1 + 9 * m / 43)) for m in range(4, 44)}
    plans = {
        m: SurveyDesign(Stage(n=n), PostCluster("Arrondiss", n=m, population=43))
        for m, n in rows.items()
        if n >= 10
    }
    errors = belgium.svy.compare("averageincome", plans)["se"] / len(belgium)
    errors.plot(ax=ax, style=style, markersize=3, label=f"A visit costs {visit}", legend=True)
labels = ax.set(title="Plans that cost 800", xlabel="Districts drawn", ylabel="True standard error")

# %% [markdown]
# These plans are for the unbiased total, whose error is large once districts are left out. With
# only 12 of them, the table above says to use the ratio estimate or a PPS second phase.
