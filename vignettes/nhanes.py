# %% [markdown]
# # High cholesterol in NHANES
#
# The US National Health and Nutrition Examination Survey of 2009–10 publishes strata, clusters and
# weights. We ask who has total cholesterol above 240 mg/dl.

# %%
import builtins

import numpy as np

import pydesign as pds

show = getattr(builtins, "display", print)
people = pds.datasets.nhanes().rename(columns={"HI_CHOL": "high", "agecat": "age"})
people["sex"] = people["RIAGENDR"].map({1: "men", 2: "women"})
people["race"] = people["race"].map({1: "Hispanic", 2: "white", 3: "black", 4: "other"})

# %% [markdown]
# Declare the design on everyone, and only then keep the adults. The filter becomes a domain.

# %%
everyone = people.svy.declare(ids="SDMVPSU", strata="SDMVSTRA", weights="WTMEC2YR")
adults = everyone[everyone["age"] != "(0,19]"]
prevalence = adults.svy.mean("high")
show(100 * prevalence)
print(f"Design effect: {prevalence.deff.iloc[0]:.1f}")

# %% [markdown]
# ## By age and sex
#
# Men's prevalence falls after 60, and women's does not.

# %%
by_group = 100 * adults.svy.mean("high", by=["sex", "age"])
show(by_group)
ax = by_group.plot()
show(by_group.contrast({("women", "(59,Inf]"): 1, ("men", "(59,Inf]"): -1}))

# %% [markdown]
# ## By race
#
# For a small group, Korn and Graubard's interval is the safer one. Rao and Scott's test allows for
# the clustering.

# %%
show(adults.svy.crosstab("race", "high", normalize="index"))
show(adults.svy.proportion("high", ci="beta", where="race == 'other'"))
show(adults.svy.chi2("race", "high"))

# %% [markdown]
# ## A logistic model

# %%
model = adults.svy.glm("high ~ age * sex + C(race, Treatment('white'))", family="binomial")
show(model.summary())
show(model.term_test("age:sex"))

# %% [markdown]
# As odds ratios:

# %%
show(np.exp(model.to_frame()[["estimate", "lower", "upper"]]).round(2))

# %% [markdown]
# ## A check by replication
#
# The jackknife needs no linearisation, and gives almost the same standard errors.

# %%
jackknife = everyone.svy.replicate("jackknife")
show(100 * jackknife.svy.mean("high", by="sex", where="age != '(0,19]'"))
show(100 * adults.svy.mean("high", by="sex"))
