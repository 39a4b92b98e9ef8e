"""Vignette: the Big Five in the SPI."""

# %% [markdown]
# # The Big Five in the SAPA Personality Inventory
#
# Told only that there are five factors, does sparse estimation find the scales that the items were
# written for? Hijikata, Oka and Okada ask this of 4,000 people's answers to 70 items of the SPI
# (Condon, 2018). We repeat their analysis, set pybjme's default beside it, and go on to the
# inventory's 27 facets.
#
# The data come from R's psychTools, so [big_five.py](big_five.py) needs R, that package and rpy2
# (see [Install](../docs/install.md)).

# %%
import matplotlib.pyplot as plt
import pandas as pd

import pybjme
from pybjme import metrics, plots

try:
    spi = pybjme.datasets.load_spi()
except (ImportError, pybjme.r.RError) as error:
    raise SystemExit(f"This vignette needs R, psychTools and rpy2. {error}") from None
print(spi.key.sum())

# %% [markdown]
# ## The paper's analysis
#
# The paper tunes the penalty on one half of the respondents, finds λ = 38, and fits the other half.
# We take its λ and a random half; `penalty="cv"` would run the whole protocol.

# %%
half = spi.responses.sample(frac=0.5, random_state=0)
published = pybjme.fit_published(half, 5, penalty=38)

# %% [markdown]
# ## The default fit beside it
#
# `fit` uses all respondents, needs no penalty, and ends on the marginal
# likelihood. The paper judges a solution by the correlation of its slopes with the design key, and
# by their mean size on and off the design.


# %%
def against_key(fit, key):
    """The paper's three figures, and the items whose largest loading is on their own scale."""
    sizes = metrics.align(fit.loadings, key).abs()
    on_design = key.to_numpy() == 1
    return {
        "point-biserial": metrics.point_biserial(fit.loadings, key),
        "mean |slope| on the design": sizes.to_numpy()[on_design].mean(),
        "mean |slope| off it": sizes.to_numpy()[~on_design].mean(),
        "items on their scale": (sizes.idxmax(axis=1) == key.idxmax(axis=1)).sum(),
    }


default = pybjme.fit(spi.responses, 5)
table = pd.DataFrame(
    {"fit_published": against_key(published, spi.key), "fit": against_key(default, spi.key)}
)
table.insert(0, "printed in the paper", [0.83, 1.82, 0.22, None])
print(table.to_string(float_format="{:.3g}".format, na_rep=""))

# %% [markdown]
# The sizes are not comparable across the two estimators: those of a joint mode depend on λ, whereas
# the default's belong to factors of unit variance, as in mirt. The pattern is comparable. Here is
# the default's, with one row for each item.

# %% The design key of the SPI beside the estimated loadings save_as="../docs/images/heatmap.png"
_, ax = plt.subplots(figsize=(7.5, 4.2), dpi=120, layout="constrained")
plots.loadings(default, ax, key=spi.key)

# %% [markdown]
# Personality items have many cross-loadings. The default keeps those that stand out from both
# sampling error and model error, and the largest say something about the items:

# %%
loadings = metrics.align(default.standardized_loadings, spi.key)
cross = loadings.where(spi.key == 0).rename(index=spi.labels).stack()
print(cross.sort_values(key=abs, ascending=False).head(5).round(2).to_string())

# %% [markdown]
# `min_loading` sets the floor under which a loading becomes zero. A higher floor gives a simpler
# table that fits less well, as BIC and the residual correlations show, and 0 keeps every
# significant loading.

# %%
for floor in (0, "auto", 0.2):
    fit = pybjme.fit(spi.responses, 5, min_loading=floor)
    kept = (fit.loadings != 0).to_numpy().sum()
    print(f"floor {fit.min_loading:.2f}: {kept} loadings, BIC {fit.bic:,.0f}, SRMR {fit.srmr:.3f}")

# %% [markdown]
# ## The 27 facets
#
# All 135 items were also written to form 27 narrow scales of five items each. The call is the same.

# %% The 27 facets' key beside the estimated loadings
inventory = pybjme.datasets.load_spi(facets=True)
facets = pybjme.fit(inventory.responses, 27)
found = against_key(facets, inventory.key)["items on their scale"]
print(f"{found} of {len(inventory.key)} items load most on their own facet")

_, ax = plt.subplots(figsize=(10, 7), layout="constrained")
plots.loadings(facets, ax, key=inventory.key)

# %% [markdown]
# ## Traits and facets together
#
# The Big Five scales are themselves made of those narrow ones. `facets=True` finds them without
# the key, and keeps five traits. The model then fits, and the reliabilities are lower, because what
# the items of one facet share no longer counts as the trait.

# %% The Big Five with their facets save_as="../docs/images/facets.png"
both = pybjme.fit(spi.responses, 5, facets=True)
for name, fit in {"without facets": default, "with facets": both}.items():
    print(f"{name}: CFI {fit.fit_indices.cfi:.3f}, mean reliability {fit.reliability.mean():.2f}")
plots.facets(both)
