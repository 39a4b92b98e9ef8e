"""What was done, in words for a paper's methods section."""

from collections.abc import Iterator
from typing import Any

from pybjme._report import groups
from pybjme._result.fit import FitTables, results_of
from pybjme._result.record import Record, Selection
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


def methods(fit: FitTables, version: str) -> str:
    """One paragraph, true of this fit's estimator and settings."""
    record = results_of(fit).record
    kinds, n_respondents = record.parameters.kinds, int(record.scores.answered.sum())
    weighted = ", with case weights," if record.settings.get("weights") else ""
    sentences = [
        f"A {kinds.title} model with {count(fit.n_factors, 'factor')} was fitted to the answers "
        f"of {count(n_respondents, 'respondent')} to {count(len(kinds.types), 'item')}{weighted} "
        f"in pybjme {version}.",
    ]
    if len(kinds.members) > 1:
        parts = (
            f"{count(len(own), 'item')} had the {f.title} model" for f, own in kinds.members.items()
        )
        sentences.append(f"Of these, {' and '.join(parts)}.")
    sentences.append("Missing answers, if any, were left out of the likelihood and not imputed.")
    sentences += _number_of_factors(record)
    if record.settings.get("pattern"):
        sentences.append("A given pattern said which loadings were zero, free or penalised.")
    sentences += _extensions(record)
    selection = record.selection
    sentences += _joint(record) if selection is None else _refined(record, selection)
    sentences += groups.methods(record)
    sentences += _assessment(results_of(fit).post.known)
    return " ".join(sentences)


def _assessment(known: dict[str, Any]) -> Iterator[str]:
    if "fit_indices" in known and not known["fit_indices"].obstacle:
        yield "The RMSEA, CFI and TLI rest on the limited-information statistic C2."
    if "stability" in known:
        yield (
            f"Stability was judged in {len(known['stability'].congruences):,} bootstrap resamples "
            "with weights of zero or two, in each of which the model was fitted again."
        )


def _number_of_factors(record: Record) -> Iterator[str]:
    if record.factor_choice is None:
        return
    if record.settings.get("factor_criterion", "bic") == "bic":
        compared = ", ".join(map(str, record.factor_choice["n_factors"]))
        yield f"The number of factors was chosen by BIC from {compared}."
    else:
        yield (
            "The number of factors was chosen by the ratios of successive eigenvalues of the "
            "reduced polychoric correlation matrix."
        )


def _extensions(record: Record) -> Iterator[str]:
    if record.table.has_general:
        yield "The first factor was a general one, started by the Schmid-Leiman transformation."
    if record.parameters.has_acquiescence:
        yield (
            "Acquiescence was modelled as a further, uncorrelated factor with one slope for all "
            "items (Maydeu-Olivares and Coffman, 2006)."
        )
    if record.careless:
        yield (
            "Careless responding was modelled by latent classes that answer at random or with one "
            "answer throughout; no respondent was removed."
        )


def _joint(record: Record) -> Iterator[str]:
    how = "given"
    if record.curve is not None:
        how = "chosen by five-fold cross-validation over cells"
        if record.method == "published":
            how += " on a random half of the sample that was then set aside"
    yield "The estimator was sparse Bayesian joint modal estimation (Hijikata, Oka and Okada)."
    yield f"The rate of the loadings' Laplace prior, λ = {record.penalty:,.4g}, was {how}."
    origin = _COVARIANCE.get(record.settings.get("factor_cov", ""))
    is_plain = record.covariance_is_fixed or not record.settings.get("pattern")
    if origin and len(record.factors) > 1 and is_plain:
        yield f"The prior's factor correlations were {origin}."
    if record.method == "published":
        yield "The published gradient and proximal gradient algorithm was used."
    yield "Factor scores are posterior modes; the scale of the slopes depends on λ."


def _refined(record: Record, selection: Selection) -> Iterator[str]:
    is_several = len(record.factors) > 1
    if selection.orientation == "rotation" and is_several:
        yield (
            "Minimum-residual factors of the polychoric correlations were rotated, with Kaiser's "
            "normalisation, to the least smoothed sum of the square roots of the absolute loadings."
        )
    elif selection.orientation == "penalty" and is_several:
        yield "The factors were turned to a sparse orientation by a reweighted L1 penalty."
    if selection.orientation != "pattern":
        floor = f" or were under {selection.min_loading:g} in the standardised metric"
        yield (
            "Penalised loadings were set to zero if they failed a BIC-type test"
            f"{floor if selection.min_loading else ''}."
        )
        if selection.min_loading and record.settings.get("min_loading") == "auto":
            yield (
                "That floor was derived from the model error, a root mean square residual "
                f"correlation of {selection.model_error:.3f} beyond sampling error."
            )
    yield "The free parameters were estimated by marginal maximum likelihood, without a penalty."
    if record.covariance_is_fixed and is_several:
        yield f"The factor correlations were {_COVARIANCE[record.settings['factor_cov']]}."
    if selection.is_anchored:
        yield "Only the factor correlations had a prior, centred on those of the rotation."
    yield "Standard errors are conditional on the zeros. Factor scores are posterior means."
