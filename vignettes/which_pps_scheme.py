# %% [markdown]
# # Which PPS scheme?
#
# Rao (1961) and Liu (1967) compared schemes by hand, for samples of two. `compare` works out the
# same true variances, for any scheme and any n.

# %%
import builtins

import pandas as pd

import pydesign as pds
from pydesign import Stage, SurveyDesign
from pydesign.schemes import HartleyRao

show = getattr(builtins, "display", print)
ames = pds.datasets.ames()


def pps(scheme, size="x", n=2, **options):
    return SurveyDesign(Stage(scheme=scheme, size=size, n=n, **options))


# %% [markdown]
# ## Rao's Table 6
#
# Twenty blocks of Ames, Iowa: `y` is the number of households, and `x` an estimate of it by eye.
# The printed values differ a little, in part because Rao rounded probabilities to three decimals.

# %%
rows = {
    "simple random": (pps("srs"), 16_219),
    "ratio estimate": (pps("srs", estimator="ratio"), 3280),
    "Lahiri": (pps("midzuno", estimator="ratio"), 3579),
    "Horvitz and Thompson's second": (pps("ht_quadratic"), 3075),
    "Des Raj": (pps("successive", estimator="des_raj"), 3055),
    "with replacement": (pps("with_replacement"), 3241),
    "Hartley and Rao": (pps("hartley_rao"), 3007),
}
table = ames.svy.compare("y", {name: design for name, (design, _) in rows.items()}, "exact")
table["printed"] = [printed for _, printed in rows.values()]
show(table)

# %% [markdown]
# Using the sizes at all cuts the variance to about a fifth. How they are used matters far less.
#
# His Table 7 asks how good Hartley and Rao's series are. Against the exact 3,010.3 above, order 2
# is out by under a thousandth.

# %%
show(ames.svy.compare("y", {f"order {k}": pps(HartleyRao(k)) for k in (1, 2)}, "series"))

# %% [markdown]
# ## Liu's Table 6
#
# With four units, sampling without replacement gains much more. Liu prints .323 and .269 for Yates
# and Grundy's scheme, from revised sizes that had not converged.

# %%
four = pds.datasets.yates_grundy()
names = [
    "with_replacement",
    "rao_hartley_cochran",
    "hartley_rao",
    "yates_grundy",
    "des_raj_optimal",
]
designs = {name: pps(name, "p") for name in names}
show(pd.DataFrame({y: four.svy.compare(y, designs)["variance"] for y in "AB"}).round(3))

# %% [markdown]
# Des Raj's optimal pairs win, but never draw some pairs at all, so their variance cannot be
# estimated without bias.
#
# ## Every scheme at once

# %%
ranking = ames.svy.compare("y", size="x", n=4, rng=1)
show(ranking)
ax = ranking.plot()

# %% [markdown]
# ## Random groups against Sampford
#
# Keeping two of three random groups, again and again, extends Durbin's scheme to n = 4, 8, … By
# its series it never loses to Sampford's. On the 284 Swedish municipalities the gain is tiny.

# %%
sweden = pds.datasets.mu284()
for n in (4, 8):
    designs = {f"{name}, n = {n}": pps(name, "S82", n) for name in ("sampford", "random_groups")}
    show(sweden.svy.compare("SS82", designs, rng=1))

# %% [markdown]
# So choose by what else a scheme offers. Sampford's takes any sizes and any n, has exact joint
# probabilities, and never gives a negative Yates–Grundy variance. That is why it is the default.
