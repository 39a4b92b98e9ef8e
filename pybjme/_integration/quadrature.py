"""Adaptive Gauss-Hermite quadrature, with as many nodes as the wanted accuracy needs."""

from collections.abc import Iterator

import numpy as np

from pybjme._control import Control
from pybjme._engine.blocks import RespondentBlock
from pybjme._engine.sample import LocalSample, Sample
from pybjme._engine.subsample import draw
from pybjme._integration.posterior import Posterior
from pybjme._integration.rules import QuadratureRule, product_rule
from pybjme._kernels.layout import Floats
from pybjme._model.parameters import Parameters

# Nodes a factor. The likelihood of three is that of the Gaussian, as they cannot see a skew.
_LADDER = (4, 5, 7, 9, 13, 19, 27, 39, 61)
_MOST_NODES = 20_000


def nodes_per_factor(sample: Sample, parameters: Parameters, error: float, control: Control) -> int:
    """The fewest at which a respondent's log-likelihood is, on average, within `error`."""
    # The trial pools the groups, and the first one's model does for all.
    rows, parameters = draw(sample, control.trial_answers), parameters.of_group(0)
    return sample.on_rows(rows, _climb_ladder, parameters, error)


def quadrature(posterior: Posterior, per_factor: int) -> Floats:
    """Each respondent's marginal log-likelihood, without the families' constants; shape (n,)."""
    return np.concatenate(
        [own.log_likelihoods(rule) for own, rule in on_grid(posterior, per_factor)]
    )


def on_grid(posterior: Posterior, per_factor: int) -> Iterator[tuple[Posterior, QuadratureRule]]:
    """Some respondents at a time, with their product rule."""
    n_dense = posterior.parameters.n_dense
    rule = product_rule(posterior.block, n_dense, per_factor)
    for piece in [posterior] if posterior.is_plain else posterior.in_pieces(len(rule.weights)):
        yield piece, rule


def _climb_ladder(sample: LocalSample, parameters: Parameters, error: float) -> int:
    ladder = [n for n in _LADDER if n**parameters.n_dense <= _MOST_NODES]
    states, _ = sample.map(_settle, None, parameters)
    weights = np.concatenate(
        [Posterior(b, s, parameters).weights for b, s in zip(sample.blocks, states, strict=True)]
    )
    previous = None
    for step, per_factor in enumerate(ladder):
        found = np.concatenate(sample.add_up(_quadrature, states, parameters, per_factor))
        if previous is not None:
            change = weights * (found - previous) / weights.sum()
            # The mean change, with twice its standard error in this trial sample.
            if (
                abs(change.sum()) + 2 * np.linalg.norm(change / np.sqrt(np.maximum(weights, 1)))
                < error
            ):
                return ladder[step - 1]
        previous = found
    return ladder[-1]


def _settle(block: RespondentBlock, _: None, parameters: Parameters) -> tuple[Floats, int]:
    return Posterior.settled(block, None, parameters).state, 0


def _quadrature(
    block: RespondentBlock, state: Floats, parameters: Parameters, per_factor: int
) -> tuple[None, list[Floats]]:
    return None, [quadrature(Posterior(block, state, parameters), per_factor)]
