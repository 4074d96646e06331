# %% [markdown]
# # A household survey, from sample size to public file
#
# We want the share of households that have a car, to within three points, their incomes, and two
# facts about the people in them. On the way some areas are lost, and some households refuse.
#
# **The households, the people and the nonresponse are all simulated.** Only the municipalities,
# their populations and their incomes are real. Nothing here is a finding about Belgium, but every
# estimate can be set beside the truth.

# %%
import builtins
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import expit

import pydesign as pds
from pydesign import Stage
from pydesign.schemes import Systematic

show = getattr(builtins, "display", print)

# %% [markdown]
# ## A country to survey
#
# A real survey skips this cell. It makes a scale model of Belgium, with one area of about 100
# households for every 5,000 inhabitants. Cars are commoner in rich places and in houses, and
# neighbours are alike.

# %%
world = np.random.default_rng(2004)
towns = pds.datasets.belgium()
flemish = towns["Province"].isin([1, 3, 4, 7]) | towns["Arrondiss"].isin([23, 24])
towns["district"] = towns["Arrondiss"]
towns["region"] = np.select(
    [towns["Arrondiss"] == 21, flemish], ["Brussels", "Flanders"], "Wallonia"
)


def repeat(table, times, number):
    """Repeat each row, and number its copies from 1."""
    copies = table.loc[table.index.repeat(times)]
    return copies.assign(**{number: copies.groupby(level=0).cumcount() + 1}).reset_index(drop=True)


frame = towns.loc[towns.index.repeat(towns["Tot03"] // 5000 + 1)]
frame = frame[["region", "district", "averageincome"]]
frame = frame.reset_index(drop=True).rename_axis("area").reset_index()
frame["households"] = world.integers(60, 140, len(frame))  # at the last census
wealth = (frame["averageincome"] - 25_000) / 10_000 + world.normal(0, 0.5, len(frame))

homes = repeat(frame[["area"]], world.poisson(frame["households"]), "home")
homes["dwelling"] = world.choice(["flat", "house"], len(homes), p=[0.3, 0.7])
in_house = homes["dwelling"] == "house"
homes["car"] = world.random(len(homes)) < expit(homes["area"].map(wealth) + 2 * in_house - 0.4)
homes["willing"] = world.random(len(homes)) < np.where(in_house, 0.9, 0.6)

persons = repeat(homes[["area", "home"]], 1 + world.poisson(0.7 + in_house), "line")
persons["age"] = world.integers(np.where(persons["line"] == 1, 18, 0), 85)
persons["sex"] = world.choice(["men", "women"], len(persons))
persons["ill"] = world.random(len(persons)) < expit(persons["age"] / 25 - 3.2)
persons["smokes"] = world.random(len(persons)) < np.where(persons["sex"] == "men", 0.3, 0.2)
persons["group"] = pd.cut(persons["age"], [-1, 17, 64, 99], labels=["0–17", "18–64", "65+"])

spread = world.normal(0.4 * homes["car"] - 0.2, 0.4)
homes["income"] = (homes["area"].map(frame["averageincome"]) * np.exp(spread)).round(-2)
homes["tells"] = world.random(len(homes)) < np.where(homes["car"], 0.6, 0.95)
print(f"{len(frame):,} areas, {len(homes):,} households, {len(persons):,} people")

# %% [markdown]
# ## How many?
#
# We expect a share near 70%, and 16 interviews from the 20 households that we approach in an area.
# We guess that neighbours have a correlation of 0.08. One area in twenty may be lost as well.

# %%
size = pds.sample_size(p=0.7, margin=0.03, icc=0.08, take=16, response=0.8)
print(f"Approach {size['n']:,} households in {size['clusters']} areas.")
n = frame.svy.allocate("region", round(size["clusters"] / 0.95), size="households")
show(n.to_frame("areas"))

# %% [markdown]
# ## Draw the areas
#
# Within each region the draw is systematic, in order of income and in proportion to the number of
# households at the last census.

# %%
scheme = Systematic(sort="averageincome")
first = Stage("area", strata="region", size="households", n=n, scheme=scheme)
areas = frame.svy.select(first, rng=1)

# %% [markdown]
# ## Some areas are lost
#
# The field team cannot reach seven of them. Their weight goes to the others in the same region, so
# that it keeps its number of households. Do not just drop their rows: that would take their
# households out of the country.

# %%
areas["reached"] = ~areas["area"].isin(areas["area"].sample(7, random_state=1))
areas = areas.svy.nonresponse("reached", by="region", size="households")

# %% [markdown]
# ## List and draw households
#
# The team lists every household in the areas that it reached, and we draw 20 from each list.

# %%
reached = areas.loc[areas["reached"], "area"]
listing = homes.loc[homes["area"].isin(reached), ["area", "home", "dwelling"]]
drawn = areas.svy.subsample(Stage("home", n=20), listing, keep=["region", "district"], rng=2)

answers = homes.loc[homes["willing"], ["area", "home", "car"]].astype({"car": float})
drawn = drawn.merge(answers, on=["area", "home"], how="left")
drawn["responded"] = drawn["car"].notna()
show(drawn.svy.mean("responded", by="dwelling").table(percent=True, title="Response rate"))

# %% [markdown]
# Flats respond less, and have fewer cars, so the respondents alone give too high a share. The
# listing tells us the dwelling of those who refused, and we weight within its classes.

# %%
households = drawn.svy.nonresponse("responded", by=["region", "dwelling"])
show(households.svy.summary())

car = households.svy.mean("car")
before_and_after = {"Unadjusted": drawn.svy.mean("car"), "Adjusted": car}
style = {"show": ["estimate", "moe"], "percent": True}
tables = {name: estimate.table(**style) for name, estimate in before_and_after.items()}
show(pds.Table.beside(tables).with_text(title="Households with a car"))
print(f"The true share is {homes['car'].mean():.1%}.")

# %% [markdown]
# The adjustment works here because we made response depend on the dwelling alone. In a real survey
# it removes only the part of the bias that the classes explain. The margin of error is within the
# three points that we planned.
#
# ## Missing incomes
#
# Households with a car earn more, and more often keep their income to themselves, so the mean of
# those who told is too low. `impute` fills each hole 20 times from similar households, and the
# limits allow for the guessing. It works because `using` holds the cause of the silence.

# %%
incomes = homes.loc[homes["willing"] & homes["tells"], ["area", "home", "income"]]
households = households.merge(incomes, on=["area", "home"], how="left")
filled = households.svy.impute("income", using=["car", "dwelling", "region"], rng=4)

samples = {"Those who told": households, "Imputed": filled}
tables = {name: s.svy.mean("income").table(["estimate", "ci", "n"]) for name, s in samples.items()}
show(pds.Table.beside(tables))
print(f"The true mean is {homes['income'].mean():,.0f}.")

# %% [markdown]
# ## Districts
#
# The sample was not drawn for Belgium's 43 districts. Five have no area in it, and many have one or
# two. `smooth` draws each district's figure towards a regression on its known income. Here are the
# districts of the first three provinces.

# %%
districts = frame.groupby("district")[["averageincome"]].mean()
direct = households.svy.label({"car": "Has a car", "district": "District"}).svy.mean(
    "car", by="district"
)
smoothed = direct.smooth("~averageincome", districts)
ax = smoothed[list(districts.loc[:39].index)].plot(percent=True)

true = homes["car"].groupby(homes["area"].map(frame["district"])).mean()
for name, estimate in {"direct": direct, "smoothed": smoothed}.items():
    miss = (estimate.estimate - true)[direct.estimate.index].abs().mean()
    print(f"In a sampled district, the {name} figure is out by {100 * miss:.1f} points on average.")

# %% [markdown]
# A district with one sampled area has a direct figure without limits, and district 33 has none at
# all. The smoothed figures rest on the model, and are too alike to pick out an unusual district.
#
# ## The people in them
#
# Whoever answers reports on everyone's health, so `expand` gives each member the household's
# weight. We then rake to the population's counts by age and sex.

# %%
keys = ["area", "home"]
roster = persons.merge(households.loc[households["responded"], keys])
members = households.svy.expand(roster.drop(columns="smokes"), on=keys)
members = members.svy.rake({column: persons[column].value_counts() for column in ["group", "sex"]})

# %% [markdown]
# Smoking must be asked in person, so one adult is drawn in each household. An adult who lives with
# two others gets three times the household's weight.

# %%
adults = households.svy.subsample(
    Stage("line", n=1), roster.query("age >= 18"), keep="region", rng=3
)

estimates = {
    "Households with a car": (car, homes["car"]),
    "People with a chronic illness": (members.svy.mean("ill"), persons["ill"]),
    "Adults who smoke": (adults.svy.mean("smokes"), persons.query("age >= 18")["smokes"]),
}
rows = {
    name: [float(estimate), *estimate.conf_int().iloc[0], values.mean()]
    for name, (estimate, values) in estimates.items()
}
show((100 * pd.DataFrame(rows, index=["percent", "lower", "upper", "truth"]).T).round(1))

# %% [markdown]
# ## The appendix of sampling errors
#
# Each standard error allows for the stages, the lost areas, the refusals and the raking. DEFT is
# its ratio to that of a simple random sample of as many rows.

# %%
variables = {"car": "Has a car", "ill": "Has a chronic illness", "smokes": "Smokes"}
domains = {"region": "Region", "dwelling": "Dwelling", "group": "Age", "sex": "Sex"}


def errors(sample, column, by, title):
    table = sample.svy.label(variables | domains).svy.sampling_errors(column, by=by)
    return table.with_text(title=f"Sampling errors: {title}")


appendix = [
    errors(households, "car", ["region", "dwelling"], "households"),
    errors(members, "ill", ["region", "group"], "all persons"),
    errors(adults, "smokes", ["region", "sex"], "adults"),
]
for table in appendix:
    show(table)

path = pds.report("Appendix: sampling errors", *appendix, path="household_appendix.docx")
print(f"Wrote {path.name} in the current folder")

# %% [markdown]
# ## The public file
#
# `export` writes the respondents in random order, with their weights, and with replicate weights in
# place of their areas. A text file beside it says how to declare it in R, in Stata and here.

# %%
labelled = households.svy.label(variables | domains | {"income": "Income, in euros"})
columns = ["region", "dwelling", "car", "income"]
path = labelled.svy.export("households.csv", columns, replicates=80, rng=5)
print(Path(f"{path}.txt").read_text(encoding="utf-8"))

# %%
replicates = pds.Replicates(r"svy_rep\d+", method="sdr")
public = pds.read(path, weights="svy_weight", replicates=replicates)
shares = {"In the office": car, "From the public file": public.svy.mean("car")}
tables = {name: share.table(percent=True) for name, share in shares.items()}
show(pds.Table.beside(tables).with_text(title="Households with a car"))

# %% [markdown]
# A reader gets our estimate, with a larger error. That is chiefly because the file hides the order
# of the draw, and so the gain from sorting the areas by income.
#
# ## For next time
#
# The margin beat the plan because our guess at the correlation between neighbours was cautious.
# `icc` is the sample's own figure, though one from 124 areas is itself rough.

# %%
show(car.components())
