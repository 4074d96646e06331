# %% [markdown]
# # A survey from frame to report
#
# The aim is Sweden's municipal tax revenue. At the start we have only a list of 50 clusters, with
# their populations. The municipalities are real; the nonresponse is made up.

# %%
import builtins
import tempfile
from pathlib import Path

import numpy as np

import pydesign as pds
from pydesign import Stage, SurveyDesign

show = getattr(builtins, "display", print)
folder = Path(tempfile.mkdtemp())
sweden = pds.datasets.mu284()
sweden["part"] = np.where(sweden["CL"] <= 30, "south", "north")
sweden["kind"] = np.where(sweden["P75"] >= 50, "city", "other")
frame = sweden.groupby(["part", "CL"], as_index=False).agg(people=("P75", "sum"))

# %% [markdown]
# ## Allocate and select

# %%
n = frame.svy.allocate("part", 20, method="neyman", y="people", minimum=4)
design = SurveyDesign(Stage("CL", strata="part", size="people", n=n))
clusters = frame.svy.select(design, rng=1)
clusters.svy.save(folder / "clusters.parquet")
show(clusters.svy.summary())

# %% [markdown]
# ## Months later: list and subsample
#
# The field team lists the municipalities of the selected clusters. The saved file still knows the
# first stage, and the frame is not needed again.

# %%
clusters = pds.load(folder / "clusters.parquet")
listing = sweden.loc[sweden["CL"].isin(clusters["CL"]), ["CL", "LABEL", "P75", "kind"]]
sample = clusters.svy.subsample(Stage("LABEL", n=4), listing, rng=1)

# %% [markdown]
# ## Measure
#
# Every city answers, and four in five of the others. The answers are merged in like any table.

# %%
answers = sweden[["LABEL", "RMT85", "ME84"]]
answers = answers[(sweden["kind"] == "city") | (np.random.default_rng(1).random(284) < 0.8)]
sample = sample.merge(answers, on="LABEL", how="left")
sample["responded"] = sample["RMT85"].notna()
show(sample.svy.proportion("responded"))

# %% [markdown]
# ## Weight
#
# First for nonresponse, then to the known population and the known number of municipalities.

# %%
weighted = sample.svy.nonresponse("responded", by="kind").svy.calibrate(
    {"kind": sweden["kind"].value_counts(), "P75": sweden["P75"].sum()}, method="raking"
)
show(weighted.svy.summary())
ax = weighted.svy.plot_weights()

# %% [markdown]
# ## Estimate and report

# %%
total = weighted.svy.total("RMT85")
staff = weighted.svy.ratio("ME84", "P75", by="kind")
show(total)
print(f"True total: {sweden['RMT85'].sum():,}")

path = pds.report(
    "Municipal tax revenue in Sweden, 1985",
    "# Revenue\nThe total is in millions of kronor.",
    total,
    "# Staff\nMunicipal employees for each thousand people, in cities and elsewhere.",
    staff,
    staff.plot(),
    path=folder / "report.html",
)
print(f"Wrote {path.name}, {path.stat().st_size / 1000:.0f} kB, in a temporary folder")
