"""Vignette: from a real questionnaire to the tables of a paper."""

# %% [markdown]
# # From a questionnaire to a paper
#
# 2,800 people rated themselves on 25 personality items, five for each of the Big Five. We ask what
# a reviewer would ask. How many factors are there? Do response styles matter? Does the model fit?
# How reliable are the scales, and would another sample give the same loadings? We end with the
# tables for the paper.
#
# The data are `bfi` from William Revelle's R package psychTools. They were collected by the SAPA
# project, with items from the International Personality Item Pool. To load them,
# [questionnaire_to_paper.py](questionnaire_to_paper.py) needs R, psychTools and rpy2 (see
# [R](../docs/r.md#from-python)). [Getting started in R](../docs/start-r.md) takes the same steps
# without Python.
#
# ## Read the answers
#
# We leave the missing answers missing, and we do not reverse any item.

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
responses = pybjme.read_responses(bfi, items="A1:O5", labels=text.to_dict())
print(responses.summary())

# %% [markdown]
# ## How many factors?

# %% The eigenvalues, parallel analysis and BIC by number of factors
plain = pybjme.fit(responses, "auto")
evidence = plain.factor_choice[["n_factors", "eigenvalue", "parallel", "gap", "bic", "chosen"]]
print(evidence.round(2).round({"bic": 0}).to_string(index=False))
plots.factor_choice(plain)

# %% [markdown]
# The first gap between eigenvalues is wide whenever factors correlate, so it counts for little. Of
# the others the widest follows the fifth factor, and pybjme chooses five. BIC goes on falling, as
# it usually does in a large sample, because it also rewards minor factors.
# [How many factors?](../docs/number-of-factors.md) says what to do when the evidence is less clear.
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
