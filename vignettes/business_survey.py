# %% [markdown]
# # A business survey: strata by size, permanent random numbers and a second phase
#
# A business register has many small units, and a few that hold much of every total. Data on real
# firms are confidential, so Belgium's 589 municipalities stand in for them. The register's measure
# of size is their population, and the survey asks for their income and their tax, here in millions
# of euros. Only the permanent random numbers are made up.

# %%
import builtins

import numpy as np
import pandas as pd

import pydesign as pds
from pydesign import Stage
from pydesign.schemes import Pareto

show = getattr(builtins, "display", print)

names = {"INS": "id", "Tot03": "size", "Tot04": "new_size"}
truth = pds.datasets.belgium().rename(columns=names)
truth = truth.assign(income=truth["TaxableIncome"] / 1e6, tax=truth["Totaltaxation"] / 1e6)
register = truth[["id", "size", "new_size"]].copy()
share = register["size"].nlargest(30).sum() / register["size"].sum()
print(f"The 30 largest units hold {share:.0%} of the total size.")

# %% [markdown]
# ## Cut the strata, and share out the sample
#
# We can afford 100 units. `stratify` finds the four strata that give the total of size the least
# variance, with the largest units taken whole, and `allocate` gives Neyman's allocation.

# %%
register["band"] = register.svy.stratify("size", 4, "optimal", n=100, take_all=True)
n = register.svy.allocate("band", 100, "neyman", y="size")
bands = register.groupby("band")["size"].agg(least="min", most="max", units="size")
show(bands.assign(drawn=n))

# %% [markdown]
# Those strata are best for size, and we want income. Here income is known, so `compare` can give
# each design's true error. In practice you would use last year's values.

# %%
designs = {
    "simple random": Stage(n=100),
    "proportional allocation": Stage(strata="band", n=register.svy.allocate("band", 100)),
    "Neyman's allocation": Stage(strata="band", n=n),
}
show(truth.assign(band=register["band"]).svy.compare("income", designs))

# %% [markdown]
# The strata alone almost halve the variance. Neyman's allocation, which leaves none of the giants
# to chance, divides what is left by 19.
#
# ## Draw on permanent random numbers
#
# Each unit gets a random number when it joins the register, and keeps it. With no `size`, Pareto's
# scheme takes the units with the smallest numbers in each stratum, which is a simple random sample.

# %%
register["prn"] = np.random.default_rng(1).random(len(register))


def draw(register, n, shift=0):
    scheme = Pareto(prn="prn", shift=shift)
    return register.svy.select(Stage("id", strata="band", n=n, scheme=scheme))


sample = draw(register, n).merge(truth[["id", "income"]], on="id")
show(sample.svy.total("income"))
print(f"The true total is {truth['income'].sum():,.0f}.")

# %% [markdown]
# A year on, the sizes have changed, so we cut and allocate afresh. The same numbers keep most of
# the sample, which steadies estimates of change. A shift of one half moves it to other units where
# it can, which spreads the burden of answering.

# %%
later = register.assign(band=register.svy.stratify("new_size", 4, "optimal", n=100, take_all=True))
later_n = later.svy.allocate("band", 100, "neyman", y="new_size")
redrawn = {
    "the same numbers": draw(later, later_n),
    "an independent draw": later.svy.select(Stage("id", strata="band", n=later_n), rng=2),
    "the numbers shifted by 0.5": draw(later, later_n, shift=0.5),
}
overlap = {name: new["id"].isin(sample["id"]).sum() for name, new in redrawn.items()}
show(pd.DataFrame({"units in both samples": overlap}))

# %% [markdown]
# One year changes the sizes so little that the same numbers give almost or exactly the same sample.
# No shift can spare the 37 units that are taken with certainty both times.
#
# ## A second phase
#
# Back in the first sample, the questions on tax are costly. So we put them to the largest units
# and to 12 in each other stratum. Tax follows income, which we know for all 100, and
# `calibrate=` puts that knowledge to use.

# %%
second = Stage(strata="band", n={0: 12, 1: 12, 2: 12, 3: "all"})
tax = truth[["id", "tax"]]
plain = sample.svy.phase(second, rng=3).merge(tax, on="id")
calibrated = sample.svy.phase(second, calibrate="~income", rng=3).merge(tax, on="id")
show(calibrated.svy.summary())

# %%
samples = {
    "Second phase alone": plain,
    "Calibrated on income": calibrated,
    "Had all 100 been asked": sample.merge(tax, on="id"),
}
totals = {
    name: each.svy.total("tax").table(["estimate", "se", "n"]) for name, each in samples.items()
}
show(pds.Table.beside(totals))
print(f"The true total is {truth['tax'].sum():,.0f}.")

# %% [markdown]
# Each standard error covers both phases. With calibration, 73 answers do almost as well as 100.
