# %% [markdown]
# # Quickstart
#
# ## Declare a survey, and estimate
#
# The US National Health and Nutrition Examination Survey (NHANES) of 2009–10 comes with strata,
# clusters and weights. Name them once. The result is an ordinary DataFrame, and every estimate from
# it allows for the design.

# %%
import builtins
from importlib.util import find_spec

import pydesign as pds

show = getattr(builtins, "display", print)  # a notebook draws tables; a script prints them

people = pds.datasets.nhanes().svy.declare(ids="SDMVPSU", strata="SDMVSTRA", weights="WTMEC2YR")
people = people.svy.label(
    {"HI_CHOL": "High cholesterol", "RIAGENDR": "Sex", "agecat": "Age", "race": "Race"},
    values={
        "RIAGENDR": {1: "Men", 2: "Women"},
        "race": {1: "Hispanic", 2: "White", 3: "Black", 4: "Other"},
    },
)
show(people.svy.mean("HI_CHOL"))

# %% [markdown]
# About 11% have high cholesterol. Filter the sample as you would any table: the rows that are gone
# still count in the standard errors. Among adults, the rate falls after 60 for men and not for
# women.

# %%
adults = people[people["agecat"] != "(0,19]"]
rate = adults.svy.mean("HI_CHOL", by=["agecat", "RIAGENDR"])
show(rate.table(["estimate", "ci"], columns="RIAGENDR", percent=True))

if find_spec("matplotlib"):
    rate.plot(x="agecat", hue="RIAGENDR", kind="line", percent=True)

# %% [markdown]
# ## What did stratifying gain?
#
# Any estimate can say what its variance would have been without the strata.

# %%
show(people.svy.proportion("race").efficiency("unstratified"))

# %% [markdown]
# For the share of Black Americans, the variance would have been about six times as large, and the
# limits say that it would have been at least twice. For the other shares, 31 clusters are too few
# to tell.
#
# ## Draw a sample of your own
#
# Here is a list of 6,194 California schools. We cut it into four strata by their test scores in
# 1999, draw 50 schools from each, and estimate the mean score in 2000.

# %%
schools = pds.datasets.apipop()
schools["band"] = schools.svy.stratify("api99", 4, "cumrootf")
sample = schools.svy.select(pds.Stage(strata="band", n=50), rng=1)

score = sample.svy.mean("api00")
show(score)
print(f"The true mean is {schools['api00'].mean():.1f}.")

# %% [markdown]
# One year's score foretells the next, so these strata gain a great deal. Without them we would have
# needed about six times as many schools.

# %%
show(score.efficiency("unstratified"))
