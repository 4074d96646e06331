# %% [markdown]
# # Inverse sampling
#
# In Sampford's (1962) scheme, you draw with replacement, in proportion to size, until n + 1
# different units have come up, and drop the last. Pathak (1964) showed that the n that are left are
# an ordinary draw-by-draw sample, so that Des Raj's and Murthy's estimators apply as well as
# Sampford's own. This vignette follows his paper.

# %%
import builtins

import matplotlib.pyplot as plt
import pandas as pd

import pydesign as pds
from pydesign import Stage

show = getattr(builtins, "display", print)
ames = pds.datasets.ames()

sample = ames.svy.select(Stage(scheme="inverse", size="x", n=8), rng=2)
show(sample[["block", "x", "y"]].join(sample.svy.record()).sort_values("draw_1").round(2))

# %% [markdown]
# Sampford's estimator averages y/p over all the draws, repeats included. Des Raj's uses the order
# of first appearance. Murthy's uses only which units were drawn. The true total is 434.

# %%
estimators = {"Sampford": "hansen_hurwitz", "Des Raj": "des_raj", "Murthy": "murthy"}
results = {name: sample.svy.total("y", estimator=e).to_frame() for name, e in estimators.items()}
show(pd.concat(results).droplevel(1)[["estimate", "se"]].round(1))

# %% [markdown]
# ## Which is best?
#
# Repeats and order are noise. Pathak showed that Murthy's estimator is what Sampford's becomes when
# that noise is averaged away, and the same holds for Des Raj's. So Murthy's is never worse. These
# are the true variances for the Ames blocks, where its lead grows with n.

# %%
variances = {}
for n in (2, 3, 4, 5):
    designs = {
        name: Stage(scheme="inverse", size="x", n=n, estimator=estimator)
        for name, estimator in estimators.items()
    }
    variances[n] = ames.svy.compare("y", designs, "exact")["variance"]
variances = pd.DataFrame(variances).T.rename_axis(index="n", columns=None)
show(variances.round(1))

# %%
excess = 100 * (variances.div(variances["Murthy"], axis=0) - 1).drop(columns="Murthy")
ax = plt.subplots(figsize=(7, 3.5), layout="constrained")[1]
excess.plot(ax=ax, style=["o-", "s--"], color=["#0072B2", "#E69F00"], xticks=excess.index)
labels = ax.set(title="Variance above that of Murthy's estimator", ylabel="%")

# %% [markdown]
# Murthy's estimator is a sum over n! orders, and Pathak thought it too cumbersome to use. Here it
# is one integral, and a sample of 200 is no trouble.

# %%
belgium = pds.datasets.belgium()
large = belgium.svy.select(Stage(scheme="inverse", size="Tot03", n=200), rng=1)
show(large.svy.total("TaxableIncome") / 1e6)
show(large.svy.total("TaxableIncome", estimator="murthy") / 1e6)
print(f"True total: {belgium['TaxableIncome'].sum() / 1e6:,.0f}")
