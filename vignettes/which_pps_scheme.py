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
from pydesign.schemes import HartleyRao, Systematic

show = getattr(builtins, "display", print)
ames = pds.datasets.ames()


def pps(scheme, size="x", n=2, **options):
    return SurveyDesign(Stage(scheme=scheme, size=size, n=n, **options))


# %% [markdown]
# ## Drawing by hand: Rao's Table 1 and Liu's Table 3
#
# Lay the units' sizes end to end, choose a random start, and take the units at n equal steps from
# it. Hartley and Rao's scheme is this, after a shuffle. Liu draws three of eight units, with a step
# of 100 and a start of 58, and gets units 2, 4 and 8.


# %%
def systematic(frame, start, n=3):
    step = frame["x"].sum() / n
    sample = frame.svy.select(pps(Systematic(start=start / step), n=n))
    points = pd.Series([f"{start + k * step:.1f}" for k in range(n)], index=sample.index)
    return frame.assign(running=frame["x"].cumsum(), drawn_at=points).fillna("")


show(systematic(pds.datasets.eight_units(), start=58).set_index("unit"))

# %% [markdown]
# Rao draws three of twenty blocks of Ames, Iowa, from a start of 45. Here `y` is the number of
# households, and `x` an estimate of it by eye.

# %%
show(systematic(ames, start=45).set_index("block"))

# %% [markdown]
# He has blocks 4, 10 and 15. He cuts the step of 394/3 to 131, which puts his third point at 307,
# the very end of block 15. With the exact step it falls just inside block 16.
#
# ## Rao's Table 6
#
# These are the true variances for samples of two of those blocks.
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
# His Table 7 asks how good Hartley and Rao's series are. Against the exact value above, order 2
# is out by under a thousandth.

# %%
show(ames.svy.compare("y", {f"order {k}": pps(HartleyRao(k)) for k in (1, 2)}, "series"))

# %% [markdown]
# ## Liu's Table 1
#
# Two units drawn one after the other, by size, are not included in proportion to size: the small
# ones come up too often. Yates and Grundy revise the sizes until they are. Liu prints two steps of
# that iteration, and `revised_sizes` takes it to the end.

# %%
four = pds.datasets.yates_grundy().set_index("unit")
sizes = {
    "unrevised": four["p"],
    "Liu's step 1": [0.084, 0.180, 0.293, 0.443],
    "Liu's step 2": [0.081, 0.173, 0.283, 0.463],
    "converged": pds.revised_sizes(four["p"], 2, "yates_grundy"),
}
sizes = pd.DataFrame(sizes)
show(sizes.round(3))

# %% [markdown]
# These are the chances of inclusion that each column gives. Only the last meets the target of 0.2,
# 0.4, 0.6 and 0.8.

# %%
show(sizes.apply(lambda size: pds.joint_probabilities(size, 2, "successive").diagonal()).round(3))

# %% [markdown]
# ## Liu's Table 6
#
# These are the variances for three populations on those four units. For Yates and Grundy's scheme
# Liu prints .323, .269 and .057, from sizes that had not converged. The rest agree with his.

# %%
names = [
    "with_replacement",
    "rao_hartley_cochran",
    "hartley_rao",
    "yates_grundy",
    "des_raj_optimal",
]
designs = {name: pps(name, "p") for name in names}
show(pd.DataFrame({y: four.svy.compare(y, designs)["variance"] for y in "ABC"}).round(3))

# %% [markdown]
# No scheme wins everywhere. Des Raj's pairs are chosen for a y that is a straight line in size, and
# they are best for A and B. For C they have three times the variance of Hartley and Rao's scheme,
# which is the worst of the four without replacement for A and B. They also never draw some pairs,
# so their variance cannot be estimated without bias.
#
# ## Every scheme at once
#
# Here are samples of four Ames blocks. The best dozen designs are within 6% of each other.

# %%
ranking = ames.svy.compare("y", size="x", n=4, rng=1)
show(ranking)
ax = ranking.plot()

# %% [markdown]
# ## Random groups against Sampford
#
# Keeping two of three random groups, again and again, extends Durbin's scheme to n = 4, 8, … By
# its series it never loses to Sampford's. On the 284 Swedish municipalities it gains less than a
# thousandth of one percent.

# %%
designs = {name: pps(name, "S82", 8) for name in ("sampford", "random_groups")}
show(pds.datasets.mu284().svy.compare("SS82", designs))

# %% [markdown]
# So choose by what else a scheme offers. Sampford's takes any sizes and any n, has exact joint
# probabilities, and never gives a negative Yates–Grundy variance. That is why it is the default.
