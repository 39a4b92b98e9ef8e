"""The table of the models of measurement invariance, with their tests."""

import numpy as np
import pandas as pd

from pybjme._assessment.fit_indices import ModelTest
from pybjme._assessment.invariance import MODELS
from pybjme._assessment.nesting import likelihood_ratio
from pybjme._integration.likelihood import largest_gain_error
from pybjme._kernels.layout import Floats
from pybjme._result.record import Record
from pybjme._wording import in_a_row


def why_untested(table: pd.DataFrame) -> str:
    """Sentences for a reader on the tests that the table of `Fit.invariance` lacks, or no text."""
    sentences = []
    if failed := list(table.index[table.log_likelihood.isna()]):
        models, their = ("models", "their") if failed[1:] else ("model", "its")
        sentences.append(
            f"The {in_a_row(failed)} {models} of invariance did not converge, so {their} figures "
            f"and the tests that involve {'them' if failed[1:] else 'it'} are missing."
        )
    is_lower = table.log_likelihood.diff().notna() & table.lr_chi_square.isna()
    sentences += [
        f"The test of {model} invariance is missing, because the larger of its two models did not "
        "reach its maximum."
        for model in table.index[is_lower]
    ]
    return " ".join(sentences)


def invariance_table(saved: dict[str, Floats], record: Record) -> pd.DataFrame:
    """The table of `Fit.invariance`: each model's fit, and its test against the row above.

    `saved["figures"]` has a row for each of the configural, metric, scalar and any partial model.
    Its columns are the log-likelihood, the number of parameters, the SRMR, the first five fields of
    a `ModelTest` and, in a survey, the sum of the parameters' design effects, by which the
    likelihood ratio tests are scaled.
    """
    figures = saved["figures"]
    log_likelihoods, n_parameters, srmr = figures[:, :3].T
    index = pd.Index(MODELS[: len(figures)], name="model")
    table = pd.DataFrame({"log_likelihood": log_likelihoods, "n_parameters": n_parameters}, index)
    table = table.astype({"n_parameters": int})
    table["bic"] = table.n_parameters * np.log(record.size) - 2 * table.log_likelihood
    tests = [ModelTest(*row[3:8]).indices() for row in figures.tolist()]
    table = table.join(pd.DataFrame(tests, index)).assign(srmr=srmr)

    changes = table.diff()
    # The partial model is the larger of its pair, and the others are the smaller.
    signs = np.where(index == "partial", 1, -1)
    gains = signs * changes.log_likelihood
    df = signs * changes.n_parameters
    design_effects = figures[:, 8] if figures.shape[1] > 8 else np.full(len(table), np.nan)
    added_effects = signs * np.diff(design_effects, prepend=np.nan)
    typical_effects = design_effects / n_parameters
    gain_error = largest_gain_error(record.parameters, record.size, record.control)
    chi_square, p_values = likelihood_ratio(gains, gain_error, df, added_effects, typical_effects)
    return table.assign(
        log_likelihood=table.log_likelihood * record.design_effect,
        lr_chi_square=chi_square,
        lr_df=df,
        lr_p_value=p_values,
        delta_cfi=changes.cfi,
        delta_rmsea=changes.rmsea,
    )


def about_invariance(table: pd.DataFrame) -> list[str]:
    """The warnings that say why figures in the table of `Fit.invariance` are NaN, if any are."""
    messages = []
    if reason := why_untested(table):
        messages.append(
            f"{reason} Merge any small groups. Very steep items can also be the cause, above all "
            "with guessing: they may nearly repeat each other, or need a factor of their own."
        )
    has_converged = table.log_likelihood.notna()
    if table.c2[has_converged].isna().any():
        messages.append("Some fit indices of these models are NaN, as the data allow no C2.")
    return messages
