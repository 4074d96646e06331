# %% [markdown]
# # A poll book
#
# A poll book sets every question against the same few groupings, and marks the differences that are
# more than noise. We poll 900 California schools in the year 2000. Their answers come from the
# state's records, and only the refusals are made up.

# %%
import builtins

import numpy as np

import pydesign as pds

show = getattr(builtins, "display", print)

# %% [markdown]
# ## The poll
#
# The answers are codes, as in a pollster's file. Middle and high schools are oversampled, so that
# their columns have bases large enough to read, and the weights are raked to the state's counts.

# %%
schools = pds.datasets.apipop()
schools["level"] = schools["stype"].map({"E": 1, "M": 2, "H": 3})
schools["poverty"] = 1 + np.digitize(schools["meals"], [25, 75])
schools["change"] = 1 + np.digitize(schools["api00"] - schools["api99"], [0, 25, 50])
targets = ["sch.wide", "comp.imp", "awards"]
schools[targets] = schools[targets] == "Yes"

poll = schools.svy.select(pds.Stage(strata="level", n={1: 500, 2: 200, 3: 200}), rng=1)
poll = poll.svy.rake({column: schools[column].value_counts() for column in ["level", "poverty"]})
poll.loc[np.random.default_rng(1).random(len(poll)) < 0.04, "change"] = 9

# %% [markdown]
# `missing=` takes the refusals out of a question's base. From an SPSS or Stata file, `pds.read`
# would bring the labels with it.

# %%
poll = poll.svy.label(
    {
        "level": "School",
        "poverty": "Subsidised meals",
        "change": "How did your score change?",
        "sch.wide": "Met the school-wide target",
        "comp.imp": "Met the comparable target",
        "awards": "Eligible for an award",
        "ell": "English learners in 100 students",
    },
    values={
        "level": {1: "Elementary", 2: "Middle", 3: "High"},
        "poverty": {1: "Under 25%", 2: "25–74%", 3: "75% or more"},
        "change": {1: "Fell", 2: "Up 0–24", 3: "Up 25–49", 4: "Up 50 or more", 9: "Refused"},
    },
    missing=["Refused"],
)

# %% [markdown]
# ## The banner
#
# Here are a question with one answer, a set of which several may apply, and a number. A *net* adds
# a row for several answers together.

# %%
questions = ["change", {"Which of these apply?": targets}, "ell"]
nets = {"change": {"Net: up 25 or more": [3, 4]}}
banner = poll.svy.banner(questions, by=["level", "poverty"], nets=nets)
show(banner)

# %% [markdown]
# A letter names a column that is significantly lower. So "A B" beside the high schools whose score
# fell says that this was commoner there than in elementary (A) and in middle schools (B). Each
# letter is a test of its own at 5%, so a long book will have some by chance.

# %%
shares = poll.svy.proportion("change", by=pds.each("level", "poverty"), margins=True)
chart = shares.plot(kind="stacked", percent=True)

# %% [markdown]
# ## Thin columns
#
# `where=` asks a question of some schools only. Among high schools the bases are small, and are
# marked. The smallest is not tested at all.

# %%
high = poll.svy.banner("change", by="poverty", where="level == 'High'", nets=nets)
show(high)

# %% [markdown]
# ## The book
#
# The workbook has a sheet for each table and figure, and one on the methods. Its figures are
# numbers, with the letters in cells of their own.

# %%
path = pds.report("California's schools in 2000", banner, chart, high, path="poll_book.xlsx")
print(f"Wrote {path.name} in the current folder")
