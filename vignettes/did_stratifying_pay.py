# %% [markdown]
# # Did stratifying pay?
#
# We estimate Sweden's municipal tax revenue from 48 of its municipalities, drawn in proportion
# to their council seats within four strata of population. Afterwards the client asks whether the
# strata and the unequal probabilities were worth the trouble.

# %%
import builtins

import pandas as pd

import pydesign as pds
from pydesign import Stage, SurveyDesign

show = getattr(builtins, "display", print)
sweden = pds.datasets.mu284().query("P75 < 200")  # the three great cities are counted apart
sweden = sweden.assign(band=sweden.svy.stratify("P75", 4))
show(sweden.groupby("band")["P75"].agg(["size", "min", "max", "sum"]))

design = SurveyDesign(Stage(strata="band", size="S82", n=12))
sample = sweden.svy.select(design, rng=3)
show(sample.svy.total("RMT85"))

# %% [markdown]
# ## From the sample alone
#
# Rao (1961) showed how one sample gives an unbiased estimate of the variance that another design
# would have had. The strata follow population, so they should help most with what does too.

# %%
gain = sample.svy.efficiency(["RMT85", "REV84", "CS82", "SS82"])
show(gain)
ax = gain.plot()

# %% [markdown]
# ## Would a ratio estimate have done as well?
#
# The sizes could have gone into the estimate instead of the draw. That is one of five alternatives.

# %%
others = ["unstratified", "equal_probability", "ratio", "with_replacement", "srs"]
estimated = pd.concat({other: sample.svy.efficiency("RMT85", other) for other in others}).droplevel(
    1
)
show(estimated[["gain_percent", "method"]].round(1))

# %% [markdown]
# ## The truth
#
# Here the frame holds the revenue too, so those estimates can be checked. A gain is a ratio of two
# noisy variances: trust a large one, and not the sign of a small one.

# %%
within = {"strata": "band", "size": "S82", "n": 12}
designs = {
    "as drawn": design,
    "unstratified": SurveyDesign(Stage(size="S82", n=48)),
    "equal_probability": SurveyDesign(Stage(scheme="srs", **within)),
    "ratio": SurveyDesign(Stage(scheme="srs", estimator="ratio", **within)),
    "with_replacement": SurveyDesign(Stage(scheme="with_replacement", **within)),
    "srs": SurveyDesign(Stage(n=48)),
}
truth = sweden.svy.compare("RMT85", designs, rng=1)
true_gain = 100 * (truth["mse"] / truth["mse"].iloc[0] - 1)
show(estimated[["gain_percent"]].assign(true_gain=true_gain).round())
ax = truth.plot()

# %% [markdown]
# The strata did nearly all the work. Within them, drawing by size and a ratio estimate are close.
