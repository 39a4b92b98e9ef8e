"""Scores under the whole of a fitted model."""

from pybjme._control import Control
from pybjme._engine.passes import Iterate
from pybjme._engine.sample import Sample
from pybjme._engine.scoring import SCORING_NODES, Scores, score
from pybjme._kernels.layout import Floats
from pybjme._styles.careless import CarelessClasses, class_likelihoods, mixed_scores


def posterior_scores(
    sample: Sample, iterate: Iterate, classes: CarelessClasses | None, control: Control
) -> tuple[Scores, Floats | None]:
    """Posterior means and standard deviations, and the probabilities of being careless."""
    scores = score(sample, iterate, SCORING_NODES)[1]
    if classes is None:
        return scores, None
    likelihoods = class_likelihoods(sample, iterate.parameters, control)[1]
    careless = sample.by_respondent(1 - classes.memberships(likelihoods)[0])
    prior = iterate.parameters.prior
    return mixed_scores(scores, careless, prior.means[0], prior.covariance.diagonal()), careless
