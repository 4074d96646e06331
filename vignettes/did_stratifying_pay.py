# %% [markdown]
# # Did stratifying pay?
#
# Rao (1961) showed how one sample can estimate the variance that another design would have had.
# The *gain* is that design's extra variance, so +100% means twice the variance. It is a ratio of
# two noisy estimates: read its limits first.
#
# ## A sample whose truth we know
#
# We draw 200 California schools, in four strata by their test scores of 1999. We measure their
# scores of 2000, the percentage of students with subsidised meals, and the number of students
# tested.

# %%
import builtins

import matplotlib.pyplot as plt
import pandas as pd

import pydesign as pds
from pydesign import Stage

show = getattr(builtins, "display", print)
schools = pds.datasets.apipop()
schools["band"] = schools.svy.stratify("api99", 4, "cumrootf")
stratified = Stage(strata="band", n=50)

variables = ["api00", "meals", "api.stu"]
sample = schools.svy.select(stratified, rng=1)
gain = sample.svy.mean(variables).efficiency("unstratified")
show(gain)
ax = gain.plot()

# %% [markdown]
# Strata help as far as they foretell the variable: greatly for the score, less for the meals, and
# not measurably for the size of the school. The frame holds every school's values, so `compare`
# can give the true gains.


# %%
def true_gains(frame, y, drawn, others):
    mse = frame.svy.compare(y, {"as drawn": drawn, **others}, rng=1)["mse"]
    return 100 * (mse.drop("as drawn") / mse["as drawn"] - 1)


figures = ["gain_percent", "lower", "upper"]
true = {y: true_gains(schools, y, stratified, {"srs": Stage(n=200)})["srs"] for y in variables}
show(gain[figures].assign(true=true).round(1))

# %% [markdown]
# ## Would another sample have said the same?
#
# For the meals, our limits miss the true gain, as 95% limits sometimes must. Here are 40 samples,
# of which ours is the second. The estimate moves a good deal, and ours is unusually low.

# %%
samples = (schools.svy.select(stratified, rng=seed) for seed in range(40))
gains = pd.concat([each.svy.mean("meals").efficiency()[figures] for each in samples])
held = ((gains["lower"] < true["meals"]) & (true["meals"] < gains["upper"])).sum()

ax = plt.subplots(figsize=(7, 3.5), layout="constrained")[1]
ax.vlines(range(1, 41), gains["lower"], gains["upper"], color="#0072B2")
ax.plot(range(1, 41), gains["gain_percent"], "o", color="#0072B2", markersize=4)
ax.axhline(true["meals"], color="#D55E00")
title = f"The 95% limits hold the true gain (the line) in {held} of 40 samples"
labels = ax.set(title=title, xlabel="Sample", ylabel="Gain (%)", ylim=0)

# %% [markdown]
# ## Designs that were not drawn
#
# Would other strata have done better for the score? Describe each design as you would to draw it,
# and pass the frame. It must hold what those designs use, but need not hold the scores of 2000.

# %%
schools["fine"] = schools.svy.stratify("api99", 8, "cumrootf")
schools["poverty"] = schools.svy.stratify("meals", 4, "cumrootf")
rivals = {
    "8 bands of score": Stage(strata="fine", n=25),
    "4 bands of poverty": Stage(strata="poverty", n=50),
    "3 types of school": Stage(strata="stype", n=schools.svy.allocate("stype", 200)),
}
gain = sample.svy.mean("api00").efficiency(rivals, frame=schools.drop(columns="api00"))
show(gain)
ax = gain.plot()

# %% [markdown]
# Eight bands would have cut the variance by about two fifths, and the other two designs would have
# done far worse than ours. The truth agrees, though for poverty it is only just within the limits.

# %%
true = true_gains(schools, "api00", stratified, rivals)
show(gain[figures].droplevel("variable").assign(true=true).round().astype(int))

# %% [markdown]
# ## Were unequal probabilities worth it?
#
# Strata are not the only choice that can be judged. We estimate Sweden's municipal tax revenue from
# 48 municipalities, drawn in proportion to their council seats within four strata of population,
# and take away one feature of the design at a time.

# %%
sweden = pds.datasets.mu284().query("P75 < 200")  # the three great cities are counted apart
sweden = sweden.assign(band=sweden.svy.stratify("P75", 4))
within = {"strata": "band", "size": "S82", "n": 12}
revenue = sweden.svy.select(Stage(**within), rng=1).svy.total("RMT85")

others = {
    "unstratified": Stage(size="S82", n=48),
    "equal_probability": Stage(scheme="srs", **within),
    "ratio": Stage(scheme="srs", estimator="ratio", **within),
    "with_replacement": Stage(scheme="with_replacement", **within),
    "srs": Stage(n=48),
}
estimated = revenue.efficiency({name: name for name in others})[figures].droplevel("variable")
true = true_gains(sweden, "RMT85", Stage(**within), others)
show(estimated.assign(true=true).round().astype(int))

# %% [markdown]
# The strata did most of the work, and the sample can see that. Drawing by size within them gained
# too little for this sample to show, and a ratio estimate would have done as well.
#
# ## A public file
#
# A public file has ids, strata and weights, and no frame. The other design then gives every cluster
# the chance that it had, and drops the strata.

# %%
people = pds.datasets.nhanes().svy.declare(ids="SDMVPSU", strata="SDMVSTRA", weights="WTMEC2YR")
people = people.svy.label(
    {"HI_CHOL": "high cholesterol"},
    values={"race": {1: "Hispanic", 2: "White", 3: "Black", 4: "Other"}},
)
show(people.svy.mean("HI_CHOL").efficiency())

# %% [markdown]
# The gain of 18% looks like a finding, and is not one. With 31 clusters the limits run from half
# the variance to three times it. Only a large gain can show in such a file.

# %%
gain = people.svy.proportion("race").efficiency()
show(gain)
ax = gain.plot()

# %% [markdown]
# The strata clearly helped for the share of Black Americans. These are the masked strata that
# NHANES publishes, and the gain leaves out the effect of its oversampling.
