"""From where a solver ended to the `Record` of a fit: its estimates, scores and warnings."""

from dataclasses import replace
from typing import Any

import numpy as np

from pybjme._assessment.reliability import score_reliabilities
from pybjme._engine.scoring import Scores, score_variances
from pybjme._errors import warn
from pybjme._fitting.choices import about_choices
from pybjme._fitting.covariates import about_covariates
from pybjme._fitting.diagnosis import Finding, about_fit
from pybjme._fitting.facets import about_facets
from pybjme._fitting.groups import about_groups
from pybjme._fitting.heaps import about_heaps
from pybjme._fitting.item_checks import about_items
from pybjme._fitting.named import about_named
from pybjme._fitting.survey import about_rough_errors, about_survey
from pybjme._joint.tuning import ValidationCurve
from pybjme._model.factors import canonical_order, facet_traits, match_columns, matched_loadings
from pybjme._model.parameters import Parameters
from pybjme._model.table import ParameterTable
from pybjme._naming import facet_names
from pybjme._responses import Responses
from pybjme._result.record import Record
from pybjme._wording import Message


def make_record(
    responses: Responses,
    parameters: Parameters,
    scores: Scores,
    table: ParameterTable,
    curve: ValidationCurve | None,
    about_data: list[Finding],
    aloud: bool = True,
    is_pilot: bool = False,
    like: Parameters | None = None,
    **fields: Any,
) -> Record:
    """Build the record of a fit, with its factors in order, its reliabilities and its warnings.

    The factors' order and signs are the canonical ones, or in an exploratory fit are matched to the
    fit `like`. The scores, the groups' means and the cross-validation `curve` follow them.

    `about_data` are warnings that were found before. Only if `aloud` are the warnings issued, and
    the survey, the single items and heaps at the scales' ends checked. A fit that `is_pilot` to
    another gets none about its own estimates. The other `fields` go to `Record`.
    """
    order, signs = canonical_order(parameters, table, bool(fields.get("facets")))
    if like is not None and table.is_exploratory and table.fixed_covariance is None:
        order, signs = match_columns(parameters.loadings, like.loadings)
    parameters, table = parameters.reordered(order, signs), table.reordered(order, signs)
    if not fields.get("facets"):
        fields["facets"] = facet_names([fields["factors"][k] for k in facet_traits(parameters)])
    if grouping := fields.get("grouping"):
        equal_means = grouping.equal_means[:, order] * signs
        unlinked = grouping.unlinked[:, order]
        fields["grouping"] = grouping._replace(equal_means=equal_means, unlinked=unlinked)
    means = scores.means[:, order] * signs.astype(scores.means.dtype) + 0  # turns −0.0 into 0.0
    scores = Scores(means, scores.errors[:, order], scores.answered)
    if curve is not None:
        path = [matched_loadings(loadings, parameters.loadings) for loadings in curve.path]
        curve = replace(curve, path=np.array(path))
    if fields["method"] != "refined":
        variances = score_variances(scores, responses.weights)[0]
        fields["factor_units"] = np.sqrt(variances / parameters.covariance.diagonal())
    record = Record(
        codebook=responses.codebook,
        parameters=parameters,
        table=table,
        index=responses.index,
        scores=scores,
        reliability=score_reliabilities(scores, responses.weights)[: parameters.n_traits],
        curve=curve,
        notes=responses.notes,
        **fields,
    )
    findings = [*about_data, *([] if is_pilot else about_fit(record))]
    findings += about_facets(record) + about_groups(record)
    findings += about_covariates(record) + about_named(record) + about_rough_errors(record)
    if aloud:
        findings += about_survey(responses, table.n_terms, record.control)
        findings += about_items(responses, record) + about_choices(responses, record)
        findings += about_heaps(responses, record)
        for finding in findings:
            warn(*finding)
    return replace(record, warnings=(*responses.warnings, *(Message(text) for text, _ in findings)))
