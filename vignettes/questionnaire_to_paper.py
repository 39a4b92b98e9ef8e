"""Vignette: from a real questionnaire to the tables of a paper."""

# %% [markdown]
# # From a questionnaire to a paper
#
# 2,800 people rated themselves on 25 personality items, five for each of the Big Five. We ask what
# a reviewer would ask. How many factors are there? Do response styles matter? Does the model fit?
# How reliable are the scales? Does the model hold in other respondents, and could the scales be
# shorter? We end with the tables for the paper.
#
# The data are `bfi` from William Revelle's R package psychTools. They were collected by the SAPA
# project, with items from the International Personality Item Pool. To load them,
# [questionnaire_to_paper.py](questionnaire_to_paper.py) needs R, psychTools and rpy2 (see
# [Install](../docs/install.md)). [Find a structure](../docs/structure.md) starts the same way
# without Python.
#
# ## Read the answers
#
# We leave the missing answers missing, and we do not reverse any item. We explore in every other
# respondent, and keep the rest for testing what we find.

# %%
import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
import pandas as pd

import pybjme
from pybjme import plots

try:
    bfi = pybjme.r.load_data("bfi", "psychTools")
except (ImportError, pybjme.r.RError) as error:
    raise SystemExit(f"This vignette needs R, psychTools and rpy2. {error}") from None
text = pybjme.r.load_data("bfi.dictionary", "psychTools").loc["A1":"O5", "Item"]
responses = pybjme.read_responses(bfi[::2], items="A1:O5", labels=text.to_dict())
others = bfi.loc[:, "A1":"O5"][1::2]
print(responses.summary())

# %% [markdown]
# ## How many factors?

# %% How the factors split, from one upward
plain = pybjme.fit(responses, "auto")
print(f"{plain.n_factors} factors")
plots.factor_tree(plain)

# %% [markdown]
# Each row is the solution with one more factor, and each factor is labelled by its top items. In
# the fifth row every scale has a factor of its own, and pybjme chooses that one.
# [How many factors?](../docs/number-of-factors.md) explains the evidence, and says what to do when
# it is less clear.
#
# ## Do response styles matter?
#
# These answers were given online, where some people agree with everything and some do not read.
# Every scale but Neuroticism has reverse-worded items, so both styles can be told from the traits.
# We fit the model that allows for them, and compare.

# %% The respondents' acquiescence, and their probabilities of being careless
fit = pybjme.fit(responses, 5, response_styles=True)
print(f"Acquiescence slope: {fit.acquiescence_slope:.2f}")
print(f"Probably careless: {(fit.careless > 0.5).mean():.1%}")
print(f"BIC: {plain.bic:,.0f} without the styles, and {fit.bic:,.0f} with them")

_, (left, right) = plt.subplots(1, 2, figsize=(9, 3.2), layout="constrained")
plots.acquiescence(fit, left)
plots.careless(fit, right)

# %% [markdown]
# BIC clearly prefers the model with styles, so we keep it. Nobody is removed: each respondent
# counts as far as they are likely to have been attentive.
#
# ## What do the factors measure?

# %% The standardised loadings, with the items' text
plots.loadings(fit, labels=True)

# %% [markdown]
# A blank is an exact zero. An item's name begins with the initial of the scale that it was written
# for, so we can name each factor after its strongest item, and count the items that belong there.

# %%
traits = ["Agreeableness", "Conscientiousness", "Extraversion", "Neuroticism", "Openness"]
trait_of = {trait[0]: trait for trait in traits}
sizes = fit.standardized_loadings.abs()
names = {factor: trait_of[item[0]] for factor, item in sizes.idxmax().items()}
at_home = sum(names[factor] == trait_of[item[0]] for item, factor in sizes.idxmax(axis=1).items())
print(names)
print(f"{at_home} of {len(sizes)} items load most on their own scale")

# %% [markdown]
# ## Does the model fit?

# %%
indices = pd.DataFrame({"Without styles": plain.fit_indices, "With styles": fit.fit_indices}).T
print(indices.round(3).to_string())

# %% [markdown]
# With this many respondents C2 rejects both models, as it would nearly any. The indices describe
# how large the misfit is, and all of them improve when the styles are allowed for. The next two
# tables show where the remaining misfit lies, with the worst cases first.

# %%
print(fit.item_fit.head(3).round(3), end="\n\n")
pairs = fit.local_dependence.head(3)
print(pairs[["item_1", "item_2", "correlation", "p_adjusted"]].round(3).to_string(index=False))
print("", *text[[pairs["item_1"].iloc[0], pairs["item_2"].iloc[0]]], sep="\n")

# %% [markdown]
# No item departs significantly from its curve. Some pairs share more than the factors explain, and
# the wording of the first pair shows why: both items are about mood.
#
# ## Do some items share more than their trait?
#
# `facets=True` looks for such sets of items, and gives each a minor factor of its own.

# %%
faceted = pybjme.fit(responses, 5, response_styles=True, facets=True)
sets = faceted.facets.assign(text=lambda table: table["item"].map(text))
print(sets[["facet", "item", "text", "standardized"]].round(2).to_string(index=False))
print(f"CFI: {fit.fit_indices.cfi:.3f} without facets, and {faceted.fit_indices.cfi:.3f} with them")

# %% [markdown]
# The sets are plausible: two items about anger, three about exactness and three about others'
# feelings. The model fits better with them. They are small, so we go on with the simpler model, and
# test both below. [Facets](../docs/facets.md) says when they matter more.
#
# ## How reliable are the scales?
#
# Omega is the reliability of a plain sum of a scale's answers, and the marginal reliability is that
# of the factor scores. Both are averages, and the plot shows where on a trait the items measure
# well.

# %% The information about one factor, and the standard error of its scores
reliability = pd.DataFrame({"Omega": fit.omega["omega"], "Marginal": fit.reliability})
print(reliability.rename(index=names).round(2))
plots.information(fit, next(factor for factor in names if names[factor] == "Agreeableness"))

# %% [markdown]
# Most people describe themselves as agreeable, so these items tell the less agreeable apart much
# better than the very agreeable.
#
# ## Would another sample give the same loadings?
#
# `stability` resamples the respondents, and each time turns the factors and chooses the zeros
# again.

# %% The share of the resamples in which each loading is not zero
stability = fit.stability(n_resamples=200)
print(stability.congruence.rename(names).round(3).to_string(), end="\n\n")
print(stability.doubtful.replace({"factor": names}).round(2).to_string(index=False))
plots.stability(fit)

# %% [markdown]
# A congruence of 0.95 or more is usually read as the same factor, and all five reach it. The
# loadings in doubt are all small cross-loadings or zeros, so the paper should not interpret those.
#
# ## Does the model hold in other respondents?
#
# We now fit three fixed models to the half that we kept back. The first has only each item's
# main loading, the second all the loadings that we found, and the third the facets as well.

# %%
main = sizes.idxmax(axis=1).map(names)
keys = {trait: list(main.index[main == trait]) for trait in traits}
found = {"pattern": fit.loadings != 0, "response_styles": True}
confirmed = {
    "main loadings": pybjme.fit(others, model=keys, response_styles=True),
    "cross-loadings": pybjme.fit(others, 5, **found),
    "facets": pybjme.fit(others, 5, **found, facets=faceted.facets),
}
indices = pd.DataFrame({name: own.fit_indices for name, own in confirmed.items()}).T
comparison = pybjme.compare_fits(*confirmed.values()).set_axis(indices.index)
tests = comparison[["bic", "lr_chi_square", "lr_df", "lr_p_value"]]
print(tests.join(indices[["rmsea", "cfi"]]).round(3).to_string(na_rep=""))

# %% [markdown]
# Each row is tested against the one above it. The cross-loadings and the facets both hold up in
# respondents who had no part in choosing them, with indices close to those of the first half.
#
# ## Could the scales be shorter?
#
# `short_form` chooses the items whose sum best stands for each scale. We choose three a scale in
# the first half, and check them in the second.

# %%
form = pybjme.fit(responses, model=keys).short_form(3)
whole = confirmed["main loadings"].sum_scores()
short = pybjme.fit(others, model=form.keys).sum_scores()
expected = form.lengths.query("chosen").set_index("factor")["correlation"]
kept = {
    "items": {trait: " ".join(items) for trait, items in form.items_by_factor.items()},
    "expected r": expected,
    "r in the others": short.corrwith(whole),
}
print(pd.DataFrame(kept).round(2).to_string())

# %% [markdown]
# The short sums correlate with the whole scales about as well as `short_form` expected.
#
# ## The tables for the paper
#
# Table 1 has the standardised loadings and the communalities.

# %%
loadings = fit.standardized_loadings.rename(columns=names)[traits].rename(columns=lambda t: t[0])
table_1 = loadings.where(loadings != 0).assign(h2=fit.communalities).rename(index=text)
print(table_1.round(2).to_string(na_rep=""))

# %% [markdown]
# Table 2 has the reliabilities, the congruences and the factor correlations. Table 3 is the
# comparison of the two models' fit above.

# %%
table_2 = reliability.assign(Congruence=stability.congruence).join(fit.factor_correlations)
table_2 = table_2.rename(index=names, columns={f: name[0] for f, name in names.items()})
print(table_2.loc[traits, ["Omega", "Marginal", "Congruence", *trait_of]].round(2).to_string())

# %% [markdown]
# The report holds such tables in APA style, ready to paste into Word, and a methods paragraph that
# describes this very fit. [What do I report?](../docs/reporting.md) is a checklist for the text.

# %%
folder = Path(tempfile.mkdtemp())
fit.report(folder / "report.html")
table_1.to_csv(folder / "table_1.csv")
