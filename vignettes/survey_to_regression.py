"""Vignette: from a weighted and clustered sample to a latent regression."""

# %% [markdown]
# # From a sample of schools to a latent regression
#
# Do pupils from poorer homes feel less at home in school, and do girls worry more? A survey drew
# 40 schools in each of three regions, and 20 pupils in each school. Seven pupils in ten live in the
# city, so the city's pupils have the largest weights.
#
# The answers are [simulated](data/make_school_survey.py), so we know the truth. One standard
# deviation of socio-economic status raises belonging by 0.30 standard deviations and lowers anxiety
# by 0.15. Girls are 0.50 more anxious than boys, and do not differ in belonging.

# %%
import numpy as np
import pandas as pd

import pybjme
from pybjme import plots

data = pd.read_csv("data/school_survey.csv")
print(data.iloc[:3, :9].to_string())

# %% [markdown]
# ## What do the items measure?
#
# We name the design once, and use it in every fit. The choice of the zeros and the test of fit then
# count the pupils for what they are worth.

# %%
design = {"sampling_weights": "weight", "clusters": "school", "strata": "region"}
explored = pybjme.fit(data, "auto", items="belong1:worry6", **design)
print(explored.summary(model_fit=True))

# %% [markdown]
# There are two factors, as designed, and two items of each are worded in the other direction.
#
# ## Regress the traits
#
# `covariates` makes the factors' means depend on other columns. Each effect is in standard
# deviations of the trait.

# %% The effects of status and sex, with 95 % intervals
keys = {"belonging": "belong*", "anxiety": "worry*"}
fit = pybjme.fit(data, model=keys, covariates="status + sex", **design)
print(fit.regression.round(3).to_string(index=False))
plots.regression(fit)

# %% [markdown]
# ## What would the usual shortcuts have given?
#
# One shortcut ignores the design. The other regresses factor scores, here with the right weights.

# %%
simple = pybjme.fit(data, model=keys, covariates="status + sex")
scores = pybjme.fit(data, model=keys, **design).scores
terms = np.c_[np.ones(len(data)), data.status, data.sex == "girl"]
roots = np.sqrt(data[["weight"]].to_numpy())
of_scores = np.linalg.lstsq(terms * roots, scores * roots)[0][1:]

table = fit.regression.set_index(["factor", "term"])[["estimate", "se"]]
table.insert(0, "truth", [0.30, 0.0, -0.15, 0.50])
table["se without the design"] = simple.regression.se.to_numpy()
table["from scores"] = of_scores.T.ravel()
print(table.round(3).to_string())

# %% [markdown]
# Without the design the standard errors are too small, most of all for status, in which whole
# schools differ. Scores are shrunk toward the mean, and so are the effects that come from them.
#
# ## How many pupils are very anxious?
#
# A share above a cut needs the trait's whole distribution, which scores make too narrow. Plausible
# values have the right spread. We compute the share in each of ten draws, and average the shares.

# %%
draws = fit.plausible_values(10)["anxiety"].unstack(0)
shares = np.average(draws > 1.5, axis=0, weights=data.weight)
of_scores = np.average(scores["anxiety"] > 1.5, weights=data.weight)
print(f"Over 1.5: {shares.mean():.1%} by plausible values, and {of_scores:.1%} by scores")

# %% [markdown]
# In the population about 6.7 % are above that cut. [Surveys](../docs/surveys.md) and
# [Covariates](../docs/regressions.md#covariates) give the methods and their limits.
