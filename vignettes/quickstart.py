# %% [markdown]
# # Quickstart: draw a sample, and estimate from it
#
# Belgium had 589 municipalities in 2004. Suppose that we can afford to visit 54. Here every value
# is known, so each estimate can stand beside the truth.

# %%
import builtins
from importlib.util import find_spec

import pydesign as pds
from pydesign import Stage, SurveyDesign

show = getattr(builtins, "display", print)  # a notebook draws tables; a script prints them
belgium = pds.datasets.belgium()
belgium["kind"] = belgium["Tot03"].ge(10_000).map({True: "town", False: "village"})

# %% [markdown]
# In each province we draw two districts without replacement, with probability in proportion to
# their number of municipalities. In each of those districts we draw three municipalities.

# %%
design = SurveyDesign(
    Stage("Arrondiss", strata="Province", scheme="sampford", size="count()", n=2),
    Stage("INS", n=3),
)
sample = belgium.svy.select(design, rng=1)
show(design)
show(sample.svy.summary())

# %% [markdown]
# The sample is an ordinary DataFrame. Its `svy_weight` column carries the design, so the standard
# errors allow for both stages.

# %%
totals = sample.svy.total(["Tot04", "TaxableIncome"])
show(totals)

# %% [markdown]
# Now the same estimates beside the true values, with a mean and two domain means.


# %%
def beside(title, estimate, truth):
    table = estimate.to_frame()[["estimate", "se"]].assign(true=truth)
    table["error / se"] = (table["estimate"] - table["true"]) / table["se"]
    print(f"\n{title}")
    show(table.map("{:,.1f}".format))


by_kind = sample.svy.mean("averageincome", by="kind")
beside("Totals", totals, belgium.sum(numeric_only=True))
beside("Mean", sample.svy.mean("averageincome"), belgium["averageincome"].mean())
beside("Domain means", by_kind, belgium.groupby("kind")["averageincome"].mean())

# %% [markdown]
# A filter is a domain. The rows that are gone still count in the variance, so this is the same
# estimate and the same standard error as the towns' row above.

# %%
show(sample[sample["kind"] == "town"].svy.mean("averageincome"))

# %%
if find_spec("matplotlib"):
    by_kind.plot()
