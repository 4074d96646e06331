# %% [markdown]
# # A business survey: strata by size, a second phase and three years
#
# A business register has many small units, and a few that hold much of every total. Data on real
# firms are confidential, so Belgium's 589 municipalities stand in for them. The register's measure
# of size is their population, and the survey asks for their income and their tax, here in millions
# of euros. The permanent random numbers are made up, and so are the two later years.

# %%
import builtins

import numpy as np

import pydesign as pds
from pydesign import Stage
from pydesign.schemes import Pareto

show = getattr(builtins, "display", print)

truth = pds.datasets.belgium().rename(columns={"INS": "id", "Tot03": "size"})
truth = truth.assign(income=truth["TaxableIncome"] / 1e6, tax=truth["Totaltaxation"] / 1e6)
register = truth[["id", "size"]].copy()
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
# ## A second phase
#
# The questions on tax are costly. So we put them to the largest units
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
#
# ## Three years
#
# Each unit's income now grows by about 3% a year, some faster and some slower. The same random
# numbers would keep the same sample for ever. A shift of 0.02 a year replaces a few of the smaller
# units, which spreads the burden of answering. `combine` makes the three samples one, and `on=`
# tells it how to know a unit again.

# %%
growth = np.random.default_rng(2).normal(1.03, 0.03, (2, len(truth)))
income = {2004: truth["income"]}
income[2005], income[2006] = (truth["income"] * factor for factor in growth.cumprod(axis=0))

waves = {
    year: draw(register.assign(income=values), n, shift=0.02 * (year - 2004))
    for year, values in income.items()
}
years = pds.combine(waves, name="year", on="id")
print(f"{waves[2005]['id'].isin(waves[2004]['id']).sum()} of the 100 units stay for a second year.")

level = years.svy.total("income", by="year")
show(level)

# %% [markdown]
# A unit that is large in one year is large in the next, so the years' errors move together, and
# partly cancel in a change. `on=False` shows what ignoring the overlap would have given.

# %%
apart = pds.combine(waves, name="year", on=False).svy.total("income", by="year")
totals = {"Matched by id": level, "As if independent": apart}
changes = {
    name: t.contrast("pairwise").table(["estimate", "se", "ci"]) for name, t in totals.items()
}
show(pds.Table.beside(changes).with_text(title="Change in total income"))

# %% [markdown]
# Matching halves the error of a year's change, and shows a growth since 2004 that would otherwise
# be lost in the noise. It gains less over two years, which share fewer units. Ratios allow for the
# overlap too.

# %%
show((level[2006] / level[2004]).table(["estimate", "ci"], title="2006 relative to 2004"))
print(f"The true ratio is {income[2006].sum() / income[2004].sum():.3f}.")
