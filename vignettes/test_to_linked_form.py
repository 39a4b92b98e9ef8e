"""Vignette: from a multiple-choice test's raw options to a second form on its scale."""

# %% [markdown]
# # From a multiple-choice test to a linked second form
#
# Last year's candidates sat form A, and this year's sat form B. Each form has 30 items with four
# options, and 12 items are in both. Is the key right, did this year's candidates do better, and
# what number right on form B is worth last year's pass mark?
#
# The items and the candidates are all simulated, so we can hold each result against the truth.
#
# ## The simulated test
#
# With your own answers and key, you can skip this section. Form B is the harder form, and its 2,000
# candidates are abler by 0.4 standard deviations. Candidates guess, and a dash marks an omitted
# item. In form A's key, the entry for `q7` is wrong.

# %%
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from scipy.special import expit

import pybjme
from pybjme import plots

rng = np.random.default_rng(1)
truth = pd.DataFrame(index=[f"q{j}" for j in range(1, 49)])
truth["a"] = rng.uniform(1.0, 2.2, 48)
truth["b1"] = rng.normal(np.repeat([-0.2, 0.2, 0.6], [18, 12, 18]), 0.8)
truth["c"] = rng.uniform(0.15, 0.30, 48)
truth["key"] = rng.choice(list("ABCD"), 48)
items_a, items_b = truth.index[:30], truth.index[18:]


def sit(items: pd.Index, ability: np.ndarray) -> pd.DataFrame:
    """The options that candidates of these abilities choose."""
    chosen = {}
    for item, (a, b, c, right) in truth.loc[items].iterrows():
        is_right = rng.random(len(ability)) < c + (1 - c) * expit(a * (ability - b))
        others = [option for option in "ABCD-" if option != right]
        wrong = rng.choice(others, len(ability), p=rng.dirichlet([12, 12, 12, 2]))
        chosen[item] = np.where(is_right, right, wrong)
    return pd.DataFrame(chosen)


ability_a, ability_b = rng.normal(0, 1, 2000), rng.normal(0.4, 1.1, 2000)
form_a, form_b = sit(items_a, ability_a), sit(items_b, ability_b)
key_a = truth.key[items_a].to_dict() | {"q7": "A"}
key_b = truth.key[items_b].to_dict()
print(form_a.iloc[:4, :15].to_string())

# %% [markdown]
# ## Check the key
#
# `fit` takes the options as they are, and scores them by the key. `omitted` makes a dash count as
# wrong. The fit's warnings appear as it runs, and it also keeps them.

# %%
first = pybjme.fit(form_a, 1, key=key_a, omitted="-")
print(*first.warnings, sep="\n")

# %% [markdown]
# One item is in doubt. `distractors` tells who chose each of its options, and the plot sets it
# beside a sound item.

# %% The options of the miskeyed item and of a sound one, from low scorers to high ones
print(first.distractors.query("item == 'q7'").round(2).to_string(index=False))
_, axes = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
plots.distractors(first, "q7", ax=axes[0])
plots.distractors(first, "q8", ax=axes[1])

# %% [markdown]
# The abler the candidates, the more of them choose D, and the fewer the keyed A. The figures can
# only raise the doubt: with a real test, read the item before you change its key. Here D is the
# true answer.

# %%
key_a["q7"] = "D"
plain = pybjme.fit(form_a, 1, key=key_a, omitted="-")
print(*plain.warnings, sep="\n")

# %% [markdown]
# ## Allow for guessing
#
# No key is in doubt now, but the fit has noticed the guessing. `item_type="3pl"` gives each item a
# lower asymptote `c` beside its slope `a` and its difficulty `b1`.

# %%
fit_a = pybjme.fit(form_a, 1, key=key_a, omitted="-", item_type="3pl")
tables = {"estimate": fit_a.item_parameters, "se": fit_a.item_parameters_se}
print(pd.concat(tables | {"truth": truth[["a", "b1", "c"]]}, axis=1).head().round(2).to_string())

# %% The slopes and difficulties against the truth, with and without guessing in the model
_, axes = plt.subplots(1, 2, figsize=(9, 4), layout="constrained")
for ax, column, name in zip(axes, ["a", "b1"], ["slope", "difficulty"], strict=True):
    true = truth.loc[items_a, column]
    ax.plot(true, fit_a.item_parameters[column], "o", label="with guessing")
    ax.plot(true, plain.item_parameters[column], "x", label="without")
    ax.axline((1, 1), slope=1, color="grey", linewidth=1)
    ax.set(xlabel=f"True {name}", ylabel=f"Estimated {name}")
axes[0].legend()
plt.show()

# %% [markdown]
# Without guessing in the model, the slopes are too flat and most items look too easy. With it, the
# estimates lie near the truth, the difficulties more closely than the slopes.
# `fit_a.report("form_a.html")` writes the whole item analysis as one page.
#
# ## Make a bank, and link form B to it
#
# A bank keeps form A's items with their key, and no candidates. `bank.save` writes it to a file for
# next year. Form B is fitted by itself, which gives its own candidates a mean of 0 and a standard
# deviation of 1. The link then finds the change of scale from the items that are in both.

# %%
bank = pybjme.item_bank(fit_a)
fit_b = pybjme.fit(form_b, 1, key=key_b, omitted="-", item_type="3pl")
link = pybjme.item_bank(fit_b).link(bank)
print(link)

# %% [markdown]
# The intercept and the slope are this year's mean and standard deviation on last year's scale. They
# hold only if the common items work as they did, which an item that has leaked does not. A fit with
# `fixed` tests that, and is a second way to the same scale.

# %%
anchored = pybjme.fit(form_b, fixed=bank, key=key_b, omitted="-", item_type="3pl")
print(f"{len(anchored.drift)} of {len(anchored.fixed_items)} common items have drifted")

on_scale_a = (ability_b - ability_a.mean()) / ability_a.std()
this_year = {
    "link": [link.intercept, link.slope],
    "fixed": anchored.population.loc["F1", ["mean", "sd"]].to_list(),
    "truth": [on_scale_a.mean(), on_scale_a.std()],
}
print(pd.DataFrame(this_year, index=["mean", "sd"]).round(2))

# %% [markdown]
# The two ways agree. They rest on the same answers to the same 12 items, so they also share their
# sampling error, which here makes the standard deviation somewhat too small.
#
# ## Both years on one scale
#
# `link.bank` has all of form B's items on form A's scale. Both banks score the raw options. We
# report on a scale on which last year's ability has a mean of 500 and a standard deviation of 100.

# %%
scale = (500, 100)
years = {
    "last year, form A": (form_a, key_a, bank, ability_a),
    "this year, form B": (form_b, key_b, link.bank, ability_b),
}
means = {
    year: {
        "number right": form.eq(pd.Series(key)).sum(axis=1).mean(),
        "score": its_bank.score(form, scale=scale)["F1"].mean(),
        "truth": 500 + 100 * ability.mean(),
    }
    for year, (form, key, its_bank, ability) in years.items()
}
print(pd.DataFrame(means).T.round(1))

# %% [markdown]
# By the number right this year's candidates look no better, because their form was harder. The
# scores show the gain. They show a little less than all of it, as each is drawn toward last year's
# mean, so take the difference between the years from the link.
#
# ## Carry the pass mark over
#
# `score_table` gives the score for each number right. Last year 18 right answers were a pass.

# %% The score for each number right on the two forms
table_a, table_b = bank.score_table(scale=scale), link.bank.score_table(scale=scale)
pass_score = table_a.score[18]
pass_mark = (table_b.score - pass_score).abs().idxmin()
print(f"18 right on form A is a score of {pass_score:.0f}.")
print(f"The nearest on form B is {pass_mark} right, with {table_b.score[pass_mark]:.0f}.")

ax = pd.DataFrame({"form A": table_a.score, "form B": table_b.score}).plot(style=["o-", "s-"])
ax.axhline(pass_score, color="grey", linewidth=1, label="pass")
ax.set(xlabel="Number right", ylabel="Score on the common scale")
ax.legend()
plt.show()

# %% [markdown]
# The pass score falls between two marks on form B, and we took the nearer. Is that fair? In a
# simulation, this year's candidates can sit last year's form as well.

# %%
right_a = sit(items_a, ability_b).eq(pd.Series(key_a)).sum(axis=1)
right_b = form_b.eq(pd.Series(key_b)).sum(axis=1)
print(f"Form A, 18 or more: {(right_a >= 18).mean():.0%} pass")
print(f"Form B, {pass_mark} or more: {(right_b >= pass_mark).mean():.0%} pass")
print(f"Form B, 18 or more: {(right_b >= 18).mean():.0%} pass")

# %% [markdown]
# With the linked mark about as many pass on either form. The old mark would have failed many
# candidates for having sat the harder one.
#
# [Analyse a test](../docs/multiple-choice.md), [Guessing](../docs/multiple-choice.md#guessing),
# [Linking](../docs/linking.md#linking) and [Fixed items](../docs/linking.md#fixed-items) give the
# methods and their limits.
