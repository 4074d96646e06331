# %% [markdown]
# # Post-cluster sampling
#
# Sometimes a list of people exists, and a list of clusters does not. Ghosh (1963) draws rows first,
# finds out where each one is, and then visits only some of those places.

# %%
import builtins

import matplotlib.pyplot as plt

import pydesign as pds
from pydesign import PostCluster, Stage, SurveyDesign

show = getattr(builtins, "display", print)
belgium = pds.datasets.belgium()

initial = belgium.svy.select(SurveyDesign(Stage(n=200)), rng=1)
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
# ## Which second phase?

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
table = belgium.svy.compare("averageincome", designs, runs=5000, rng=1)
show(table)
ax = table.plot()

# %% [markdown]
# ## The budget
#
# Say that locating a row costs 1 and measuring it 9. For a y that is never negative, the best plan
# for the unbiased total is at an end of the range: usually it takes every group, and is then a
# simple random sample.

# %%
plan = belgium.svy.plan_post_clusters("averageincome", "Arrondiss", budget=800, costs=(1, 9))
show(plan)

# %%
plans = {
    m: SurveyDesign(
        Stage(n=int(800 / (1 + 9 * m / 43))), PostCluster("Arrondiss", n=m, population=43)
    )
    for m in range(4, 44, 3)
}
errors = belgium.svy.compare("averageincome", plans)["se"] / len(belgium)
ax = plt.subplots(figsize=(7, 3.5), layout="constrained")[1]
errors.plot(ax=ax, marker="o", color="#0072B2", title="Plans that cost the same")
labels = ax.set(xlabel="Districts drawn", ylabel="True standard error of the mean")

# %% [markdown]
# So post-clusters pay only when visiting a group has a cost of its own. Then use the ratio estimate
# or a PPS second phase.
