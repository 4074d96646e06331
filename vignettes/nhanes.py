# %% [markdown]
# # A paper: high cholesterol in NHANES
#
# Who has total cholesterol above 240 mg/dl? We go from the public file of the US National Health
# and Nutrition Examination Survey of 2009–10 to a Word document with six tables and two figures.

# %%
import builtins

import numpy as np
import pandas as pd

import pydesign as pds

show = getattr(builtins, "display", print)

# %% [markdown]
# ## Prepare the file
#
# Declare the design on everyone, and only then keep the adults. A Categorical sets the order of a
# table's rows, and its first level is a model's reference.

# %%
data = pds.datasets.nhanes().rename(columns={"HI_CHOL": "high"})
races = {2: "White", 3: "Black", 1: "Hispanic", 4: "Other"}
data["race"] = pd.Categorical(data["race"].map(races), races.values())
data["sex"] = data["RIAGENDR"].map({1: "Men", 2: "Women"})
ages = {"(19,39]": "20–39", "(39,59]": "40–59", "(59,Inf]": "60+"}
data["age"] = pd.Categorical(data["agecat"].map(ages), ages.values(), ordered=True)

everyone = data.svy.declare(ids="SDMVPSU", strata="SDMVSTRA", weights="WTMEC2YR").svy.label(
    {"high": "High cholesterol", "race": "Race and origin", "sex": "Sex", "age": "Age"},
    values={"high": {0: "No", 1: "Yes"}},
)
adults = everyone[everyone["age"].notna()]

# %% [markdown]
# ## Table 1: who they are
#
# The counts are of people in the sample, and the percentages are of the population.

# %%
characteristics = adults.svy.describe(["age", "sex", "high"], by="race")
show(characteristics)

# %% [markdown]
# ## Table 2: crude and standardised rates
#
# Hispanic adults are much younger than white adults, and cholesterol rises into middle age. So we
# give every group the ages of the US population of 2000, here in thousands. `suppress="nchs"`
# brings the agency's own limits, and would hide any rate that failed its standards.

# %%
standard = {"age": {"20–39": 77_670, "40–59": 72_816, "60+": 45_364}}
crude = adults.svy.mean("high", by="race", margins=True)
standardised = adults.svy.mean("high", by="race", margins=True, standardize=standard)

style = {"show": ["estimate", "ci"], "percent": True, "suppress": "nchs"}
rates = pds.Table.beside(
    {"Crude": crude.table(**style), "Age-standardised": standardised.table(**style)}
).with_text(title="Percentage of adults with high cholesterol")
rates = rates.with_text(notes=["Standardised to the US population of 2000.", *rates.notes])
show(rates)

# %% [markdown]
# Standardising moves the Hispanic rate from below the white rate to above it. Is that gap more
# than noise? The rates share clusters, so they are correlated, and arithmetic on them allows for
# that. Going by way of logarithms gives limits that suit a ratio.

# %%
others = ["Black", "Hispanic", "Other"]
ratios = np.exp(np.log(standardised[others]) - np.log(standardised["White"]))
title = "Standardised rate, relative to white adults"
show(ratios.table(["estimate", "ci", "pvalue"], title=title))

# %% [markdown]
# The data cannot tell the Hispanic rate from the white one. The rate of Black adults is about a
# quarter lower, though its upper limit is only just under 1.
#
# ## Table 3: odds ratios

# %%
by_race = adults.svy.glm("high ~ race", family="binomial")
adjusted = adults.svy.glm("high ~ race + age * sex", family="binomial")
odds = pds.Table.beside(
    {
        "Crude": by_race.table(exp=True, intercept=False),
        "Adjusted": adjusted.table(exp=True, intercept=False),
    }
)
show(odds)
show(adjusted.term_test("age:sex"))

# %% [markdown]
# ## Table 4: margins
#
# With an interaction, odds ratios are hard to read: the one for women holds at ages 20–39 only.
# A predictive margin is the rate that the model expects if everyone were of one sex, and otherwise
# as they are.

# %%
margins = adjusted.margins("sex")
by_sex = margins.table(["estimate", "ci"], percent=True, title="Adjusted rate, by sex")
show(by_sex)
show(100 * (margins["Women"] - margins["Men"]))

# %% [markdown]
# Women's rate is 2.5 points higher on the whole. That average hides a gap of 10 points from the age
# of 60, where men's rate falls and women's does not.

# %%
by_age = adults.svy.mean("high", by=["age", "sex"])
figure = by_age.plot(x="age", hue="sex", kind="line", percent=True)
gap = by_age["60+", "Women"] - by_age["60+", "Men"]
show(100 * gap)

# %% [markdown]
# ## Table 5: the trend with age
#
# Age is an ordered Categorical, so its groups count as equal steps. The linear term is the slope,
# in points for each step, and the quadratic term is the bend.

# %%
trend = (100 * by_age).contrast("trend", over="age", degree=2)
trends = trend.table(["estimate", "ci", "pvalue"], title="Trend in the rate with age, by sex")
show(trends)

# %% [markdown]
# Women's rate climbs by about 7 points a step, and most in the first. Men's has no slope to speak
# of, but the bend shows that it is not flat: it rises and falls again.
#
# ## Subgroups
#
# `pds.each` fits the model within each age group, and then within each race.

# %%
by = pds.each("age", "race")
subgroups = adults.svy.glm("high ~ sex + age + race", family="binomial", by=by, margins=True)
forest = subgroups.plot(term="sex", exp=True)

# %% [markdown]
# Read the p-values for interaction, and not which limits cross 1. The odds ratio of women to men
# differs by age, as we saw, and also by race, which Table 3's model leaves out.
#
# ## Table 6: those who were not measured
#
# So far we have left out 363 adults with no measurement, who include 11% of the Black adults in the
# sample and under 5% of the white. `impute` fills each hole 20 times, from people of the same age
# and sex who are alike in race and cluster. Every result from it then follows Rubin's rules.

# %%
filled = adults.svy.impute("high", using="race", by=["age", "sex"], rng=1)
imputed = filled.svy.mean("high", by="race", margins=True, standardize=standard)

style = {"show": ["estimate", "ci", "n"], "percent": True}
sensitivity = pds.Table.beside(
    {"Measured": standardised.table(**style), "Imputed": imputed.table(**style)}
).with_text(title="Age-standardised percentage with high cholesterol, with and without imputation")
show(sensitivity)

# %% [markdown]
# No rate moves by more than about a tenth of a point. That is no proof against a bias: imputing
# cannot see whether people went unmeasured because of their cholesterol itself.
#
# ## Save it to Word
#
# The report numbers its tables, and ends with a paragraph on the design and the methods. It is
# written to the current folder, and needs the extras `office` and `plot`.

# %%
lower, upper = 100 * gap.conf_int().iloc[0]
path = pds.report(
    "High cholesterol among US adults, 2009–10",
    "# Results",
    f"Of all adults, {float(crude['All']):.1%} had high cholesterol. From the age of 60, women's "
    f"rate was {100 * float(gap):.1f} points above men's (95% CI {lower:.1f} to {upper:.1f}).",
    characteristics,
    rates,
    odds,
    by_sex,
    figure,
    trends,
    forest,
    sensitivity,
    path="cholesterol_paper.docx",
)
print(f"Wrote {path.name}")
