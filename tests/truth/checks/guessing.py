"""Checks of the lower asymptotes."""

import numpy as np
from numpy.testing import assert_allclose

from truth.reference import checks


@checks("guessing", "guessing_se", "guessing_prior_share")
def the_asymptotes_tables_hold_their_parameters(ref):
    fit, sample, table = ref.fit, ref.sample, ref.model.table
    if not (sample.item_types == "3pl").any():
        assert (fit.guessing, fit.guessing_se, fit.guessing_prior_share) == (None, None, None)
        return
    rows = table[table.parameter == "guessing"]
    is_estimated = (sample.item_types == "3pl") & sample.fixed_guessing.isna()
    is_estimated &= ~is_estimated.index.isin([] if sample.bank is None else sample.bank.index)
    assert rows.item.tolist() == is_estimated.index[is_estimated].tolist()
    assert_allclose(fit.guessing, ref.model.groups[0].asymptotes)
    assert_allclose(fit.guessing_se[is_estimated], rows.se)
    assert not fit.guessing_se[~is_estimated].any()

    # The prior's precision, over the precision that the prior and the answers give together.
    precisions = ref.guessing_prior[1][rows.index] / ref.design_effect
    assert_allclose(fit.guessing_prior_share[is_estimated], np.minimum(precisions * rows.se**2, 1))
    assert fit.guessing_prior_share[~is_estimated].isna().all()
    if ref.is_true_model:  # all were simulated at 0.2
        assert ((rows.estimate - 0.2).abs() < 5 * rows.se * np.sqrt(ref.case.design_effect)).all()
