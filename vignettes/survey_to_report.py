"""Vignette: from a survey export to a report."""

# %% [markdown]
# # From a survey export to a report
#
# A staff survey asked 15 questions about working life. How many things does it measure, which
# question measures which, and how do new staff score?
#
# The data are **simulated** ([by this script](data/make_survey_export.py)), in the layout of a
# Qualtrics export: three header rows, metadata columns, and answers as words. To follow along, run
# [survey_to_report.py](survey_to_report.py) in this folder.
#
# ## Read the file as it is

# %%
import tempfile
import warnings
from pathlib import Path

import pybjme
from pybjme import plots

with warnings.catch_warnings(record=True) as caught:
    pybjme.read_responses("data/survey_export.csv")
print(caught[0].message)

# %% [markdown]
# "Does not apply" has no place on a scale of agreement, so it is read as missing, with a warning.
# We confirm that, and check what was read and what was left out.

# %%
responses = pybjme.read_responses("data/survey_export.csv", missing="Does not apply")
print(responses.summary())

# %% [markdown]
# ## Choose the number of factors
#
# Given a range, `fit` counts the major factors by the gaps between the eigenvalues. Here parallel
# analysis and BIC agree that there are three.

# %% The eigenvalues, parallel analysis and BIC by number of factors
fit = pybjme.fit(responses, range(1, 6))
plots.factor_choice(fit)

# %% [markdown]
# ## Interpret
#
# There is no rotation to choose and no cut-off for small loadings: a blank is a loading that was
# estimated as exactly zero. Reverse-worded questions need no recoding, and load negatively.

# %% The standardised loadings, with the questions' text
plots.loadings(fit, labels=True)

# %% [markdown]
# The questions fall into engagement, exhaustion and support from others, and a few belong to two of
# these. Before using the scores, see how reliable they are and how the factors correlate. The SRMR
# is the typical size of the correlations between items that the model leaves unexplained.

# %%
print(fit.factor_correlations.join(fit.reliability).round(2))
print(f"\nSRMR {fit.srmr:.3f}")

# %% [markdown]
# Category curves show whether each answer is the likeliest one somewhere along the factor.

# %% The probability of each answer to one question
plots.category_curves(fit, "Q2_2")

# %% [markdown]
# ## Send a report and keep the model
#
# The report is a single HTML file with the tables, the plots and a methods paragraph.

# %%
folder = Path(tempfile.mkdtemp())
fit.report(folder / "report.html")
fit.save(folder / "model.bjme")

# %% [markdown]
# ## Score new people
#
# The saved model remembers the order of the answers and that "Does not apply" is missing, so a
# later export needs no options. Each factor has mean 0 and variance 1 in the first survey.

# %%
model = pybjme.load(folder / "model.bjme")
print(model.score("data/new_staff.csv", se=True).round(2))

# %% [markdown]
# ## The same without Python
#
# ```sh
# pybjme fit data/survey_export.csv --missing "Does not apply" --factors 1-5 --out results
# pybjme score results data/new_staff.csv --se
# ```
