"""Vignette: the bfi by gender."""

# %% [markdown]
# # Do women and men differ on the Big Five?
#
# A difference in mean answers can come from the trait, or from an item that means something else
# to one group. We separate the two in the bfi: 25 personality items from the International
# Personality Item Pool, answered by 2,800 people in William Revelle's SAPA project. We give neither
# the items' scales nor any anchor items.
#
# The data come from R's psychTools, so [bfi_by_gender.py](bfi_by_gender.py) needs R, that package
# and rpy2 (see [Install](../docs/install.md)). [Compare groups](../docs/groups.md) has the method.

# %%
import textwrap

import matplotlib.pyplot as plt
import pandas as pd

import pybjme
from pybjme import plots

try:
    bfi = pybjme.r.load_data("bfi", package="psychTools")
    text = pybjme.r.load_data("bfi.dictionary", package="psychTools")["Item"].astype(str)[:25]
except (ImportError, pybjme.r.RError) as error:
    raise SystemExit(f"This vignette needs R, psychTools and rpy2. {error}") from None
bfi["gender"] = bfi["gender"].map({1: "men", 2: "women"})
responses = pybjme.read_responses(bfi, items="A1:O5", groups="gender", labels=text.to_dict())

# %% [markdown]
# ## With all items held equal
#
# `dif=False` is the conventional model: the groups differ in their factors and in nothing else. We
# name each factor after the scale of its strongest item. The means are the women's, in standard
# deviations of the men.

# %%
SCALES = {
    "A": "Agreeableness",
    "C": "Conscientiousness",
    "E": "Extraversion",
    "N": "Neuroticism",
    "O": "Openness",
}


def scales(fit):
    """Each factor's name."""
    return fit.standardized_loadings.abs().idxmax().str[0].map(SCALES)


def women(fit):
    """The women's means with their standard errors, by scale."""
    means, errors = fit.group_means.loc["women"], fit.group_means_se.loc["women"]
    return (means.map("{:.2f}".format) + errors.map(" ({:.2f})".format)).rename(scales(fit))


equal = pybjme.fit(responses, 5, dif=False)
print(women(equal).to_string())

# %% [markdown]
# ## Letting items differ
#
# By default any item may have differential item functioning (DIF), and the fit keeps the effects
# that the data support. An effect size is in points of the six-point answer scale.


# %%
def effects(fit):
    """The DIF table with the items' text."""
    table = fit.dif.set_index("item")[["parameter", "estimate", "se", "effect_size"]]
    return table.assign(text=text).round(2).to_string()


free = pybjme.fit(responses, 5)
print(effects(free))
print(f"\nBIC is {equal.bic - free.bic:.0f} lower than with all items equal.\n")
print(*map(textwrap.fill, free.warnings), sep="\n")

# %% [markdown]
# Some items clearly differ, but the warning matters. Most of the neuroticism items are flagged, all
# in one direction. Either women endorse these more readily than men who are just as neurotic, or
# women are more neurotic and the remaining items are the ones that differ. The answers alone say
# little about which is so.
#
# ## Settling it with anchors
#
# That takes a judgement about the items. Suppose that we take anger, irritation and mood swings to
# mean the same to both groups.

# %%
anchored = pybjme.fit(responses, 5, anchors="N1:N3")
print(effects(anchored))

# %% The effect sizes of the items with DIF, and the expected answer to "Panic easily"
_, (left, right) = plt.subplots(1, 2, figsize=(10, 3.2), layout="constrained")
plots.dif(anchored, left)
plots.group_curves(anchored, "N5", right)

# %% [markdown]
# "Panic easily" has a large effect in both fits: at the same level of neuroticism, women agree
# with it more than men do.
#
# ## What depends on the choice

# %%
fits = {"all items equal": equal, "no anchors": free, "N1 to N3 as anchors": anchored}
table = pd.DataFrame({name: women(fit) for name, fit in fits.items()})
table.loc["BIC"] = [f"{fit.bic:,.0f}" for fit in fits.values()]
print(table.to_string())

# %% The women's factor means with 95 % intervals, with N1 to N3 as anchors
_ = plots.group_means(anchored).set_yticklabels(scales(anchored))

# %% [markdown]
# In all three models women are more agreeable and more conscientious than men, and less open. The
# difference in neuroticism depends on which items are taken to be equal, far more than its standard
# error suggests. A paper should report that, and give its reasons for any anchors.
