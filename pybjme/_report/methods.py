"""What was done, in words for a paper's methods section."""

from pybjme._result.fit import Fit, results_of
from pybjme._wording import count

REFERENCE = (
    "Hijikata, K., Oka, M., and Okada, K. Sparse Bayesian joint modal estimation for exploratory "
    "item factor analysis."
)

_PLUG_IN = (
    "taken from a minimum-residual factor analysis of the polychoric correlations with oblimin "
    "rotation"
)
_COVARIANCE = {
    "polychoric": _PLUG_IN,
    "psych": f"{_PLUG_IN} in R's psych",
    "identity": "fixed at zero",
    "matrix": "fixed at given values",
}


def methods(fit: Fit, version: str) -> str:
    """One paragraph, true of this fit's estimator and settings."""
    record, settings = results_of(fit).record, results_of(fit).record.settings
    n_respondents = int(record.scores.answered.sum())
    sentences = [
        f"A {record.parameters.kinds.title} model with {count(fit.n_factors, 'factor')} was fitted "
        f"to the answers of {count(n_respondents, 'respondent')} "
        f"to {count(len(record.codebook.items), 'item')}"
        f"{', with case weights,' if settings.get('weights') else ''} by sparse Bayesian joint "
        f"modal estimation (Hijikata, Oka and Okada) in pybjme {version}.",
        "Missing answers, if any, were left out of the likelihood and not imputed.",
    ]
    members = record.parameters.kinds.members
    if len(members) > 1:
        parts = (
            f"{count(len(own), 'item')} had the {kind.title} model" for kind, own in members.items()
        )
        sentences.append(f"Of these, {' and '.join(parts)}.")
    if record.factor_choice is not None:
        compared = ", ".join(map(str, record.factor_choice["n_factors"]))
        sentences.append(f"The number of factors was chosen by BIC from {compared}.")
    if settings.get("pattern"):
        sentences.append("A given pattern said which loadings were zero, free or penalised.")
    how = "given"
    if record.curve is not None:
        how = "chosen by five-fold cross-validation over cells"
        if fit.method == "published":
            how += " on a random half of the sample that was then set aside"
    sentences.append(f"The rate of the loadings' Laplace prior, λ = {fit.penalty:,.4g}, was {how}.")
    origin = _COVARIANCE.get(settings.get("factor_cov", ""))
    if origin and fit.n_factors > 1 and (record.covariance_is_fixed or not settings.get("pattern")):
        sentences.append(f"The prior's factor correlations were {origin}.")
    if fit.method == "refined":
        estimated = fit.n_factors > 1 and not record.covariance_is_fixed
        sentences.append(
            "The solution was then refined on a variational approximation to the marginal "
            "likelihood, with penalised loadings kept or set to zero by a BIC-type criterion"
            + (f" and a threshold of {least:g}" if (least := settings.get("min_loading")) else "")
            + f", and the rest{' and the factor correlations' * estimated} re-estimated without "
            "the Laplace prior. Standard errors are conditional on the chosen zeros. Factor scores "
            "are posterior means."
        )
    else:
        if fit.method == "published":
            sentences.append("The published gradient and proximal gradient algorithm was used.")
        sentences.append("Factor scores are posterior modes; the scale of the slopes depends on λ.")
    return " ".join(sentences)
