"""`python -m pybjme._compile` compiles ahead of time what a default analysis needs."""

import pybjme

if __name__ == "__main__":
    fit = pybjme.fit(pybjme.simulate(500, 12, 2).responses, 2, progress=False)
    for name in ("loadings_se", "log_likelihood", "srmr", "fit_indices"):
        getattr(fit, name)
